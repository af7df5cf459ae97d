//! Every target on its seeds, on seeded mutations of them, and on the inputs that once broke it.

use std::path::{Path, PathBuf};
use std::{env, fs, panic};

use fastrand::Rng;

use crate::{TARGETS, Target, mutate};

/// Each target has a test that calls this, so that they run side by side.
pub fn check(target: &Target) {
    let seeds = (target.seeds)();
    target.assert_accepts(&seeds);
    for file in files_in(&findings().join(target.name)) {
        let name = file.file_name().unwrap().to_string_lossy();
        run(target, &name, &fs::read(&file).unwrap());
    }
    for case in 0..target.test_cases {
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
