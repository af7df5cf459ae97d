//! The shared libraries, and C programs to use them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::harness::Cluster;
use crate::rig::Mount;

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Cargo keeps them beside this program, and fresh, since its package depends on their crates.
pub fn folder() -> PathBuf {
    let manifest = fs::read_to_string(project("Cargo.toml")).unwrap();
    let (_, wanted) = manifest.split_once("[dev-dependencies]").unwrap();
    let wanted = wanted.split("\n[").next().unwrap();
    let folder = env::current_exe().unwrap().parent().unwrap().to_owned();
    for (name, file) in [("preload", "libpenstock_preload.so"), ("c-api", "libpenstock.so")] {
        assert!(wanted.contains(&format!("penstock-{name}")), "{file} may be stale");
        assert!(folder.join(file).exists(), "{file} is not in {folder:?}");
    }
    folder
}

/// The variables that put a program under the preload library.
pub fn preload(cluster: &Cluster, straight: &str) -> [(&'static str, PathBuf); 4] {
    [
        ("LD_PRELOAD", folder().join("libpenstock_preload.so")),
        ("PENSTOCK_CONFIG", cluster.config()),
        ("PENSTOCK_PRELOAD_STRAIGHT", straight.into()),
        ("PENSTOCK_PRELOAD_VERBOSE", "1".into()),
    ]
}

pub fn compiler(program: &Path) -> Command {
    let mut cc = Command::new("cc");
    cc.args(["-Wall", "-Wextra", "-Werror", "-o"]).arg(program);
    cc
}

impl Mount {
    /// One of the counts of bytes that have taken each way.
    pub fn traffic(&self, name: &str) -> u64 {
        let mut counts = [0; 256];
        let bytes = rustix::fs::getxattr(self.root(), "system.penstock.traffic", &mut counts);
        count_in(str::from_utf8(&counts[..bytes.unwrap()]).unwrap(), name)
    }
}

pub fn count_in(counts: &str, name: &str) -> u64 {
    let mut words = counts.split_whitespace();
    words.find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok()).unwrap()
}
