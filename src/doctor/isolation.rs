//! Each trial runs in a process of its own, so that a driver that crashes or a mount that hangs
//! costs one finding, and so that what one trial pins does not count against another.

use std::env;
use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process_group, set_parent_process_death_signal};

use super::Check;
use super::finding::Finding;
use crate::output;

const TRIALS_AT_ONCE: usize = 32;
/// How long a trial that has been ended gets to die, and its folder to be removed.
const CLEARING_LIMIT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Trial {
    pub check: Check,
    pub folders: Vec<PathBuf>,
}

/// The trial's own end: it prints the findings for the doctor to read.
pub fn serve(examine: impl FnOnce() -> Result<Vec<Finding>>) -> Result<ExitCode> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    output::verbatim(serde_json::to_string(&examine()?)?)?;
    Ok(ExitCode::SUCCESS)
}

pub fn run_all(
    trials: &[Trial],
    config: Option<&Path>,
    limit: Duration,
) -> Vec<(Check, Vec<Finding>)> {
    let run = |trial: &Trial| {
        let (own, config) = (trial.clone(), config.map(Path::to_owned));
        let findings = within(limit + CLEARING_LIMIT, move || own.run(config.as_deref(), limit));
        (trial.check, findings.unwrap_or_else(|| vec![Finding::unanswered(trial.subject(), limit)]))
    };
    let together = |some: &[Trial]| {
        thread::scope(|threads| {
            let running: Vec<_> = some.iter().map(|trial| threads.spawn(|| run(trial))).collect();
            running
                .into_iter()
                .map(|thread| thread.join().expect("no trial panics"))
                .collect::<Vec<_>>()
        })
    };
    trials.chunks(TRIALS_AT_ONCE).flat_map(together).collect()
}

/// Gives up on `work` at the limit, and leaves its thread behind.
pub fn within<T: Send + 'static>(
    limit: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (done, outcome) = mpsc::channel();
    thread::spawn(move || done.send(work()));
    outcome.recv_timeout(limit).ok()
}

impl Trial {
    fn subject(&self) -> String {
        match (self.check, &self.folders[..]) {
            (Check::DirectIo, [folder]) => folder.display().to_string(),
            _ => "the check".into(),
        }
    }

    fn run(mut self, config: Option<&Path>, limit: Duration) -> Vec<Finding> {
        // It is ours, so that it is removed even if the trial has to be ended.
        let mount_point = (self.check == Check::Fuse).then(tempfile::tempdir).and_then(Result::ok);
        self.folders.extend(mount_point.iter().map(|point| point.path().into()));
        let outcome = self.start_and_hear(config, limit);
        if let Some(point) = mount_point {
            let _ = penstock_mount::clear_dead(point.path());
        }
        outcome.unwrap_or_else(|error| {
            let cure = "mend that and try again; `dmesg` tells of crashes and of a lack of memory";
            vec![Finding::failed(self.subject(), format!("it could not be made: {error}"), cure)]
        })
    }

    fn start_and_hear(&self, config: Option<&Path>, limit: Duration) -> io::Result<Vec<Finding>> {
        let (mut said, writer) = io::pipe()?;
        let mut child =
            self.command(config, limit)?.stdout(writer.try_clone()?).stderr(writer).spawn()?;
        let heard = within(limit, move || {
            let mut bytes = Vec::new();
            said.read_to_end(&mut bytes).map(|_| String::from_utf8_lossy(&bytes).into_owned())
        });
        let Some(heard) = heard.transpose()? else {
            kill_process_group(Pid::from_child(&child), Signal::KILL)?;
            child.wait()?;
            return Ok(vec![Finding::unanswered(self.subject(), limit)]);
        };
        let status = child.wait()?;
        // The RDMA libraries print complaints of their own.
        let findings = heard.lines().find_map(|line| serde_json::from_str(line).ok());
        findings.ok_or_else(|| io::Error::other(format!("{} ({status})", heard.trim())))
    }

    fn command(&self, config: Option<&Path>, limit: Duration) -> io::Result<Command> {
        let mut command = Command::new(env::current_exe()?);
        command.args(["doctor", "--log", "off", "--trial", &self.check.to_string()]);
        command.args(["--timeout", &limit.as_secs().to_string(), "--"]).args(&self.folders);
        command.env_remove("PENSTOCK_CONFIG").envs(config.map(|file| ("PENSTOCK_CONFIG", file)));
        command.stdin(Stdio::null()).process_group(0);
        Ok(command)
    }
}
