//! Mounts that end with their test, and data to put in them.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Cluster, is_alive, penstock, succeed, wait_for};

pub const MIB: usize = 1 << 20;

pub struct Mount {
    /// Outside the build folder, where other users can reach it.
    point: TempDir,
    pub pid: Pid,
}

impl Mount {
    pub fn new(cluster: &Cluster) -> Self {
        let point = TempDir::new().unwrap();
        let pid = mount(cluster, point.path());
        Self { point, pid }
    }

    /// With a key that reaches files only through capabilities.
    pub fn by_user_key(cluster: &Cluster) -> Self {
        let (point, key) = (TempDir::new().unwrap(), cluster.scratch("node.key"));
        let add = ["auth", "add", "node", "--dataset", "main", "--any-user", "--allow-root"];
        succeed(cluster.command(&add).arg("--out").arg(&key));
        let pid = mount_with(cluster, point.path(), Some(&key));
        Self { point, pid }
    }

    pub fn root(&self) -> &Path {
        self.point.path()
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// Runs a script in the mount, and returns its output.
    pub fn sh(&self, script: &str) -> String {
        succeed(&mut self.shell(script))
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(self.root());
        shell
    }

    /// `penstock layout WORDS`, run in the mount with no configuration.
    pub fn layout(&self, words: &str) -> Command {
        let mut command = penstock(&["layout"]);
        command.args(words.split(' ')).current_dir(self.root());
        command
    }

    pub fn lay_out(&self, directory: &str, flags: &str) {
        succeed(&mut self.layout(&format!("set {directory} {flags}")));
    }

    pub fn layout_of(&self, name: &str) -> Value {
        serde_json::from_str(&succeed(&mut self.layout(&format!("get {name} --json")))).unwrap()
    }

    pub fn is_mounted(&self) -> bool {
        let table = fs::read_to_string("/proc/self/mounts").unwrap();
        table.contains(self.root().to_str().unwrap())
    }

    /// A child that another test has forked holds this process's files until it starts its program.
    pub fn unmount(&self) {
        let umount = || penstock(&["umount"]).arg(self.root()).output().unwrap();
        wait_for("the unmount", || umount().status.success().then_some(()));
    }

    pub fn end_with(&self, signal: Signal) {
        kill_process(self.pid, signal).unwrap();
        self.await_exit();
    }

    pub fn await_exit(&self) {
        wait_for("the mount's exit", || (!is_alive(self.pid)).then_some(()));
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // By force, since a failed test may have left the cluster down and files open.
        if is_alive(self.pid) {
            self.end_with(Signal::KILL);
        }
        let _ = penstock(&["umount"]).arg(self.root()).output();
    }
}

/// Returns the process that serves the mount.
pub fn mount(cluster: &Cluster, point: &Path) -> Pid {
    mount_with(cluster, point, None)
}

fn mount_with(cluster: &Cluster, point: &Path, key: Option<&Path>) -> Pid {
    let key = key.map(|key| ("PENSTOCK_KEY", key));
    let log = cluster.dir().join("log/mount.log");
    succeed(cluster.command(&["mount", "--log-file"]).args([&log, point]).envs(key));
    let mut pid = [0; 16];
    let bytes = rustix::fs::getxattr(point, "system.penstock.pid", &mut pid).unwrap();
    Pid::from_raw(str::from_utf8(&pid[..bytes]).unwrap().parse().unwrap()).unwrap()
}

/// The mounts come first, so that they end first.
pub struct Rig {
    pub a: Mount,
    pub b: Mount,
    pub cluster: Cluster,
}

impl Rig {
    pub fn start() -> Self {
        Self::with(&[])
    }

    /// With the namespace in three districts, each on its own proxy.
    pub fn divided() -> Self {
        Self::with(&["--proxies", "3"])
    }

    /// Makes `directory`, in a new 2+1 pool.
    pub fn add_coded(&self, directory: &str) {
        self.cluster.run(&["pool", "create", "coded", "--erasure", "2+1"]);
        fs::create_dir(self.a.at(directory)).unwrap();
        self.a.lay_out(directory, "--pool coded");
    }

    pub fn with(flags: &[&str]) -> Self {
        let cluster = Cluster::start(flags);
        Self { a: Mount::new(&cluster), b: Mount::by_user_key(&cluster), cluster }
    }
}

/// Bytes that differ by seed, and in which no offset looks like another nearby.
pub fn pattern(seed: u64, bytes: usize) -> Vec<u8> {
    let mut period = vec![0; bytes.min(100_003)];
    fastrand::Rng::with_seed(seed).fill(&mut period);
    let mut data = period.repeat(bytes.div_ceil(period.len().max(1)));
    data.truncate(bytes);
    data
}

pub fn open_to_write(path: &Path) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    options.open(path).unwrap()
}

#[track_caller]
pub fn assert_holds(path: &Path, expected: &[u8]) {
    let found = fs::read(path).unwrap();
    assert_eq!(found.len(), expected.len(), "the size of {path:?}");
    if found != expected {
        let first = found.iter().zip(expected).position(|(a, b)| a != b);
        panic!("{path:?} differs from byte {first:?} on");
    }
}

#[track_caller]
pub fn assert_fails<T>(outcome: io::Result<T>, errno: Errno) {
    let found = outcome.err().and_then(|error| Errno::from_io_error(&error));
    assert_eq!(found, Some(errno));
}
