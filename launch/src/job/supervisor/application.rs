//! The user's command, and every process that it starts on this node.
//!
//! `own` is always the children that the supervisor has for its own ends.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};

use nix::sys::signal::{self, Signal::SIGTERM};
use rustix::process::{Pid, Signal, WaitOptions, getpid, set_child_subreaper, waitpid};
use rustix::thread::CpuSet;

use crate::job::Environment;
use crate::job::environment::JOB_VARIABLE;
use crate::job::signals::Caught;
use crate::process::{Process, Tether};

pub(super) struct Application {
    process: Child,
    /// What a script had started before it became this process by `exec`.
    strangers: Vec<Process>,
    /// An entry of the command's environment that theirs lack.
    mark: String,
    pub has_had_sigterm: bool,
}

impl Application {
    pub fn start(
        words: &[OsString],
        environment: &Environment,
        cpus: Option<CpuSet>,
        own: &[Pid],
    ) -> io::Result<Self> {
        // A shell may end at a signal and leave its children writing. They then become ours.
        set_child_subreaper(Some(getpid()))?;
        let strangers = Process::descendants(|child| !own.contains(&child.pid));
        let job = environment.0.iter().filter(|(name, _)| name == JOB_VARIABLE);
        let mark = job.map(|(name, value)| format!("{name}={value}")).collect();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).envs(environment.0.iter().cloned());
        let tether = Tether { parting: Signal::TERM, heeded: &[], ignored: &[], cpus };
        Ok(Self { process: tether.spawn(&mut command)?, strangers, mark, has_had_sigterm: false })
    }

    /// As a shell gives it, once the command has ended.
    pub fn status(&mut self) -> Option<u8> {
        let status = self.process.try_wait().ok()??;
        status.code().or(status.signal().map(|signal| 128 + signal)).map(|code| code as u8)
    }

    pub fn pass_on(&mut self, caught: Caught, own: &[Pid]) {
        if caught.signal == signal::SIGCHLD {
            return self.reap_orphans(own);
        }
        self.has_had_sigterm |= caught.signal == SIGTERM;
        // A second SIGINT would make srun give up its step.
        if !caught.is_from_terminal && self.status().is_none() {
            let _ =
                signal::kill(nix::unistd::Pid::from_raw(self.process.id() as i32), caught.signal);
        }
    }

    pub fn signal_all(&self, signal: Signal, own: &[Pid]) {
        for process in self.processes(own) {
            let _ = process.signal(signal);
        }
    }

    pub fn is_all_gone(&mut self, own: &[Pid]) -> bool {
        self.status().is_some() && self.processes(own).into_iter().all(Process::is_gone)
    }

    fn reap_orphans(&self, own: &[Pid]) {
        let command = Pid::from_child(&self.process);
        let others =
            Process::descendants(|child| child.pid != command && !own.contains(&child.pid));
        for process in others.into_iter().filter(|it| it.is_gone()) {
            let _ = waitpid(Some(process.pid), WaitOptions::NOHANG);
        }
    }

    /// The strangers' orphans come to this process too, so with strangers about, an orphan counts
    /// only if it has the mark.
    fn processes(&self, own: &[Pid]) -> Vec<Process> {
        Process::descendants(|child| {
            let is_spared = own.contains(&child.pid) || self.strangers.contains(&child);
            let is_command = child.pid == Pid::from_child(&self.process);
            !is_spared && (is_command || self.strangers.is_empty() || child.began_with(&self.mark))
        })
    }
}
