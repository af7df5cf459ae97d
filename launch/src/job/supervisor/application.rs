//! The user's command, and every process that it starts on this node.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};

use nix::sys::signal::{self, Signal::SIGTERM};
use rustix::process::{Pid, Signal, WaitOptions, getpid, set_child_subreaper, waitpid};
use rustix::thread::CpuSet;

use crate::job::Environment;
use crate::job::signals::Caught;
use crate::process::{Process, Tether};

pub(super) struct Application {
    process: Child,
    /// This process's other children.
    launches: Vec<Pid>,
    pub has_had_sigterm: bool,
}

impl Application {
    pub fn start(
        words: &[OsString],
        environment: &Environment,
        cpus: Option<CpuSet>,
        launches: Vec<Pid>,
    ) -> io::Result<Self> {
        // A shell may end at a signal and leave its children writing. They then become ours.
        set_child_subreaper(Some(getpid()))?;
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).envs(environment.0.iter().cloned());
        let tether = Tether { parting: Signal::TERM, heeded: &[], ignored: &[], cpus };
        Ok(Self { process: tether.spawn(&mut command)?, launches, has_had_sigterm: false })
    }

    /// As a shell gives it, once the command has ended.
    pub fn status(&mut self) -> Option<u8> {
        let status = self.process.try_wait().ok()??;
        status.code().or(status.signal().map(|signal| 128 + signal)).map(|code| code as u8)
    }

    pub fn pass_on(&mut self, caught: Caught) {
        if caught.signal == signal::SIGCHLD {
            return self.reap_orphans();
        }
        self.has_had_sigterm |= caught.signal == SIGTERM;
        // A second SIGINT would make srun give up its step.
        if !caught.is_from_terminal && self.status().is_none() {
            let _ =
                signal::kill(nix::unistd::Pid::from_raw(self.process.id() as i32), caught.signal);
        }
    }

    pub fn signal_all(&self, signal: Signal) {
        for process in self.processes() {
            let _ = process.signal(signal);
        }
    }

    pub fn is_all_gone(&mut self) -> bool {
        self.status().is_some() && self.processes().into_iter().all(Process::is_gone)
    }

    fn reap_orphans(&self) {
        let own = Pid::from_child(&self.process);
        for process in self.processes().into_iter().filter(|it| it.pid != own && it.is_gone()) {
            let _ = waitpid(Some(process.pid), WaitOptions::NOHANG);
        }
    }

    fn processes(&self) -> Vec<Process> {
        Process::descendants(&self.launches)
    }
}
