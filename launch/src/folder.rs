//! The folder of a local cluster: its configuration, logs and pid files.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use penstock_cluster::{Config, ConfigError};

use crate::Error;
use crate::member::Member;
use crate::process::Process;

pub(crate) const CONFIG_FILE: &str = "cluster.toml";

/// While it exists, any other launcher of this folder waits.
pub(crate) struct Folder {
    pub path: PathBuf,
    lock: File,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self, Error> {
        let locked = || {
            fs::create_dir_all(path.join("run"))?;
            fs::create_dir_all(path.join("log"))?;
            let lock = File::create(path.join("run/lock"))?;
            lock.lock()?;
            Ok(Self { path: path.canonicalize()?, lock })
        };
        locked().map_err(Error::at("keep a cluster in", path))
    }

    pub fn config_file(&self) -> PathBuf {
        self.path.join(CONFIG_FILE)
    }

    /// With the cluster's own key, whatever `PENSTOCK_KEY` names.
    pub fn config(&self) -> Result<Config, ConfigError> {
        let mut config = Config::load(&self.config_file())?;
        config.security.client_key = None;
        Ok(config)
    }

    /// The file appears whole or not at all, and survives a power cut as the data does.
    pub fn write_config(&self, text: &str) -> Result<(), Error> {
        let written = || {
            let draft = self.path.join("run").join(CONFIG_FILE);
            let mut file = File::create(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(draft, self.config_file())?;
            File::open(&self.path)?.sync_all()
        };
        written().map_err(Error::at("write", &self.config_file()))
    }

    pub fn log_file(&self, member: Member) -> PathBuf {
        self.path.join(format!("log/{member}.log"))
    }

    /// The members that have a pid file, in the order that they start in.
    pub fn recorded_members(&self) -> Result<Vec<Member>, Error> {
        let run = self.path.join("run");
        let entries = fs::read_dir(&run).map_err(Error::at("list", &run))?;
        let mut members: Vec<_> = entries
            .filter_map(|entry| {
                Member::named(entry.ok()?.file_name().to_str()?.strip_suffix(".pid")?)
            })
            .collect();
        members.sort();
        Ok(members)
    }

    pub fn record(&self, member: Member, process: Process) -> Result<(), Error> {
        let pid_file = self.run_file(member, "pid");
        self.identity(process)
            .and_then(|identity| fs::write(self.run_file(member, "identity"), identity))
            .and_then(|()| fs::write(&pid_file, format!("{}\n", process.pid)))
            .map_err(Error::at("write", &pid_file))
    }

    /// The process in the member's pid file, if it is the very one that was started from here.
    pub fn process(&self, member: Member) -> Option<Process> {
        let read = |extension| fs::read_to_string(self.run_file(member, extension)).ok();
        let process = Process::find(read("pid")?.trim().parse().ok()?)?;
        (self.identity(process).ok()? == read("identity")?).then_some(process)
    }

    /// Ends the member's process, if it has one, and removes its pid file.
    pub fn stop(&self, member: Member) -> Result<(), Error> {
        if let Some(process) = self.process(member) {
            process.end().map_err(Error::doing(format!("stop {member}")))?;
        }
        for file in ["pid", "identity"].map(|extension| self.run_file(member, extension)) {
            match fs::remove_file(&file) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => outcome.map_err(Error::at("remove", &file))?,
            }
        }
        Ok(())
    }

    /// No other process has it, after a reboot or otherwise. The lock's inode ties it to this
    /// folder, so that a copy of the folder has no power over the original's daemons.
    fn identity(&self, process: Process) -> io::Result<String> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        Ok(format!(
            "{} {} {} {boot}",
            process.pid,
            process.start_ticks,
            self.lock.metadata()?.ino()
        ))
    }

    fn run_file(&self, member: Member, extension: &str) -> PathBuf {
        self.path.join(format!("run/{member}.{extension}"))
    }
}
