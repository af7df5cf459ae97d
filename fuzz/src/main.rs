//! libFuzzer, on the target that `PENSTOCK_FUZZ_TARGET` names. Without one, it lists them.
//!
//! The target's seeds are first written to the folder that `PENSTOCK_FUZZ_SEEDS` names, if any.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use fastrand::Rng;
use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};
use penstock_fuzz::{TARGETS, Target, mutate};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("PENSTOCK_FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        let names = Vec::from_iter(TARGETS.iter().map(|target| target.name)).join(", ");
        eprintln!("there is no target {name:?}; choose from {names}");
        process::exit(2);
    })
});

static SEEDS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| (TARGET.seeds)());

fn write_seeds() {
    let (seeds, folder) = (&*SEEDS, env::var_os("PENSTOCK_FUZZ_SEEDS"));
    let Some(folder) = folder else { return };
    for (number, seed) in seeds.iter().enumerate() {
        let file = Path::new(&folder).join(format!("seed-{number}"));
        if let Err(error) = fs::write(&file, seed) {
            eprintln!("cannot write {}: {error}", file.display());
            process::exit(2);
        }
    }
    TARGET.assert_accepts(seeds);
}

fuzz_target!(init: write_seeds(), |input: &[u8]| {
    let _ = (TARGET.run)(input);
});

fuzz_mutator!(|buffer: &mut [u8], len: usize, max_len: usize, seed: u32| {
    let mut random = Rng::with_seed(seed.into());
    if random.bool() {
        return fuzzer_mutate(buffer, len, max_len);
    }
    let mut input = buffer[..len].to_vec();
    mutate(&mut input, &SEEDS[random.usize(..SEEDS.len())], &mut random);
    input.truncate(max_len);
    buffer[..input.len()].copy_from_slice(&input);
    input.len()
});
