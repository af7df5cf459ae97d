//! An export whose daemons run as an ordinary user, even when the tests run as root.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use penstock_client::{Client, Config};
use rustix::process::geteuid;
use tempfile::TempDir;

use crate::harness::{Cluster, binary, osd_total, succeed, wait_for};
use crate::mounts::Mount;

const NOBODY: u32 = 65_534;

/// In the order that they must end in.
pub struct Rig {
    pub a: Mount,
    pub b: Mount,
    pub cluster: Cluster,
    pub home: Home,
}

/// The user's folder: `tree`, and beside it `outside`, the cluster's files and the binary.
pub struct Home(TempDir);

impl Home {
    pub fn new() -> Self {
        // Where any user can reach it, and on a disk.
        let home = Self(TempDir::new_in("/var/tmp").unwrap());
        fs::set_permissions(home.0.path(), fs::Permissions::from_mode(0o755)).unwrap();
        if geteuid().is_root() {
            std::os::unix::fs::chown(home.0.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        if fs::hard_link(binary(), home.at("penstock")).is_err() {
            fs::copy(binary(), home.at("penstock")).unwrap();
        }
        home.sh("mkdir tree outside cluster; echo secret > outside/secret");
        home
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(self.0.path()).env("LC_ALL", "C");
        if geteuid().is_root() {
            shell.uid(NOBODY).gid(NOBODY);
        }
        shell
    }

    /// Runs a script here as the user, behind the export's back.
    pub fn sh(&self, script: &str) -> String {
        succeed(&mut self.shell(script))
    }

    pub fn up(&self, flags: &str) -> Cluster {
        let cluster = Cluster::unborn();
        symlink(self.at("cluster"), cluster.dir()).unwrap();
        self.sh(&format!("./penstock dev up cluster --export tree --transport tcp {flags}"));
        cluster
    }
}

impl Rig {
    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(flags: &str) -> Self {
        let home = Home::new();
        let cluster = home.up(flags);
        Self { a: Mount::new(&cluster), b: Mount::new(&cluster), cluster, home }
    }

    pub fn backing(&self, name: &str) -> PathBuf {
        self.home.at("tree").join(name)
    }

    /// Starts the daemons that are not running.
    pub fn restart(&self) {
        self.home.sh("./penstock dev up cluster");
    }

    pub fn config(&self) -> Config {
        Config::load(&self.cluster.config()).unwrap()
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.config()).unwrap()
    }

    /// Waits for the data servers to report so much in all.
    pub fn await_count(&self, counter: &str, total: usize) -> serde_json::Value {
        self.cluster.wait_for_status(counter, |status| osd_total(status, counter) >= total as u64)
    }

    /// The kernel tells a mount of a last close only after that has returned.
    pub fn await_names(&self, expected: &[&str]) {
        wait_for("the tree's names", || (names_in(&self.backing("")) == expected).then_some(()));
    }
}

pub fn names_in(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}
