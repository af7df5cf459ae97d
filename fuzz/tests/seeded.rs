//! Every target on its seeds, on seeded mutations of them, and on the inputs that once broke it.

use std::path::{Path, PathBuf};
use std::{env, fs, panic};

use fastrand::Rng;
use penstock_fuzz::{TARGETS, Target, mutate};

macro_rules! tests {
    ($($name:ident: $cases:literal,)*) => {
        $(#[test]
        fn $name() {
            check(stringify!($name), $cases);
        })*

        #[test]
        fn every_target_has_a_test() {
            let tested = [$(stringify!($name)),*];
            for target in TARGETS {
                assert!(tested.contains(&target.name), "{}", target.name);
            }
        }
    };
}

// With the number of mutations to try, which keeps each target to about half a second.
tests! {
    liop: 40,
    liop_reply: 1000,
    p9p: 30,
    p9p_reply: 2000,
    plain_9p: 20,
    handshake: 60,
    greeting: 60,
    seal: 200,
    ticket: 200,
    capability: 1000,
    key_file: 200,
    tcp: 300,
    rdma: 2000,
    map: 300,
    increment: 300,
    orders: 60,
    monitor: 20,
    replication: 30,
    journal: 3,
    superblock: 50,
    log: 50,
    index: 50,
    crush: 200,
    config: 100,
    ior: 200,
    nodes: 300,
    words: 2000,
}

fn check(name: &str, cases: u64) {
    let target = TARGETS.iter().find(|target| target.name == name).unwrap();
    let seeds = (target.seeds)();
    target.assert_accepts(&seeds);
    for file in files_in(&findings().join(target.name)) {
        let name = file.file_name().unwrap().to_string_lossy();
        run(target, &name, &fs::read(&file).unwrap());
    }
    for case in 0..cases {
        let mut random = Rng::with_seed(case);
        let mut input = random.choice(&seeds).unwrap().clone();
        for _ in 0..random.u8(1..=4) {
            mutate(&mut input, random.choice(&seeds).unwrap(), &mut random);
        }
        run(target, &format!("case-{case}"), &input);
    }
}

fn run(target: &Target, name: &str, input: &[u8]) {
    if panic::catch_unwind(|| (target.run)(input)).is_err() {
        let file = env::temp_dir().join(format!("penstock-fuzz-{}-{name}", target.name));
        fs::write(&file, input).unwrap();
        panic!("run `tools/fuzz {} {}` to see it again", target.name, file.display());
    }
}

fn findings() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("findings")
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.exists().then(|| fs::read_dir(folder).unwrap());
    let mut files = Vec::from_iter(entries.into_iter().flatten().map(|it| it.unwrap().path()));
    files.sort();
    files
}

#[test]
fn every_finding_has_a_target_to_replay_it() {
    let folders = files_in(&findings());
    assert!(!folders.is_empty());
    for folder in folders {
        assert!(TARGETS.iter().any(|target| folder.ends_with(target.name)), "{folder:?}");
    }
}

#[test]
fn an_allocation_over_the_cap_fails() {
    assert!(Vec::<u8>::new().try_reserve(1 << 20).is_ok());
    assert!(Vec::<u8>::new().try_reserve(1 << 27).is_err());
}
