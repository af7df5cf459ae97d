//! An agent's children: how they start, what is said of their deaths, and how they end.
//!
//! Slurm signals every process of a step at once, and the application needs its storage until it has
//! ended. So the children ignore such signals, and their agent ends them in the right order.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{self, ChildStdout, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::Signal::{SIGHUP, SIGTERM};
use penstock_cluster::KEY_VARIABLE;
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::CpuSet;

use crate::Error;
use crate::job::brief::Brief;
use crate::job::plan::Task;
use crate::job::rendezvous::Rendezvous;
use crate::job::signals::FOR_THE_APPLICATION;
use crate::job::{cores, dataset, program};
use crate::process::{Tether, wait_until};

/// For a dataset's proxy to give its districts back.
pub(super) const HAND_BACK_LIMIT: Duration = Duration::from_secs(5);
const KILL_LIMIT: Duration = Duration::from_secs(5);

const SHIELDED: Tether =
    Tether { parting: Signal::KILL, heeded: &[], ignored: FOR_THE_APPLICATION, cpus: None };

pub(super) struct Nursery {
    program: PathBuf,
    brief: Brief,
    folder: Rendezvous,
    node: String,
    /// Those set aside for the daemons and the mount.
    cpus: Option<CpuSet>,
}

/// Dropping it kills the process.
pub(super) struct Child {
    name: String,
    process: process::Child,
    /// Asks it to end.
    parting: Signal,
    log: PathBuf,
    /// Where its lines begin in its log.
    log_start: u64,
}

impl Nursery {
    pub fn new(brief: &Brief, folder: &Rendezvous, node: &str) -> Result<Self, Error> {
        let cores = brief.cores.filter(|_| brief.is_io_node(node));
        Ok(Self {
            program: program()?,
            brief: brief.clone(),
            folder: folder.clone(),
            node: node.into(),
            cpus: cores.map(|count| cores::set_aside(count, folder, node)).transpose()?,
        })
    }

    /// This binary, aimed at the job's cluster.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.arg("--config").arg(&self.brief.config).env(KEY_VARIABLE, &self.brief.key);
        command.current_dir("/").stdin(Stdio::null()).stdout(Stdio::null());
        command
    }

    pub fn start(&self, task: Task) -> Result<Child, Error> {
        let (mut command, mut tether) = (self.command(), Tether { cpus: self.cpus, ..SHIELDED });
        match task {
            Task::Monitor(id) => _ = command.args(["monitor", "--id", &id.to_string()]),
            Task::Osd(id) => _ = command.args(["osd", "--id", &id.to_string()]),
            Task::Proxy(id) => _ = command.args(["proxy", "--id", &id.to_string()]),
            Task::DatasetProxy(address) => {
                command.args(["proxy", "--dataset"]).args(&self.brief.dataset);
                command.arg("--listen").arg(address.to_string());
                command.env(KEY_VARIABLE, dataset::proxy_key(&self.folder));
                // It may go early, since the cluster's own proxies take over.
                (tether.parting, tether.heeded) = (Signal::TERM, &[SIGTERM]);
            }
            Task::Mount | Task::StagingMount => {
                command.args(["mount", "--foreground"]).arg(self.brief.point_of(task, &self.node));
                command.args(self.brief.read_only.then_some("--read-only"));
                if let Some(name) = &self.brief.dataset {
                    command.args(["--filesystem", name]);
                }
                (tether.parting, tether.heeded) = (Signal::HUP, &[SIGHUP]);
            }
        }
        self.spawn(&task.to_string(), &mut command, tether)
    }

    /// One that runs while the ranks do not, and so on any core.
    pub fn start_helper(&self, name: &str, command: &mut Command) -> Result<Child, Error> {
        self.spawn(name, command, SHIELDED)
    }

    fn spawn(&self, name: &str, command: &mut Command, tether: Tether) -> Result<Child, Error> {
        let log = self.brief.log_file(&self.node, name);
        let opened = || {
            log.parent().map_or(Ok(()), fs::create_dir_all)?;
            let file = File::options().create(true).append(true).open(&log)?;
            Ok((file.metadata()?.len(), file))
        };
        let (log_start, file) = opened().map_err(Error::at("write", &log))?;
        let process =
            tether.spawn(command.stderr(file)).map_err(Error::doing(format!("start {name}")))?;
        Ok(Child { name: name.into(), process, parting: tether.parting, log, log_start })
    }
}

impl Child {
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.process)
    }

    pub fn take_output(&mut self) -> Option<ChildStdout> {
        self.process.stdout.take()
    }

    /// How it has ended, if it has.
    pub fn death(&mut self) -> Option<Error> {
        let status = self.process.try_wait().ok()??;
        Some(self.error(format!("has ended ({status})")))
    }

    /// Asks it to end, and waits for it to do so with success.
    pub fn stop(mut self, limit: Duration) -> Result<(), Error> {
        if !self.has_ended() {
            let _ = kill_process(self.pid(), self.parting);
        }
        self.finish(limit)
    }

    /// Waits for it to end with success.
    pub fn finish(mut self, limit: Duration) -> Result<(), Error> {
        wait_until(limit, || self.has_ended());
        match self.process.try_wait() {
            Ok(Some(status)) if status.success() => Ok(()),
            Ok(Some(status)) => Err(self.error(format!("has failed ({status})"))),
            Ok(None) | Err(_) => Err(self.error(format!("has not ended after {limit:?}"))),
        }
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    pub fn error(&self, fate: String) -> Error {
        let last_lines = crate::log::tail(&self.log, self.log_start);
        Error::Daemon { daemon: self.name.clone(), fate, log: self.log.clone(), last_lines }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
        wait_until(KILL_LIMIT, || self.has_ended());
    }
}
