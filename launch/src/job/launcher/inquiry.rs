//! A question to the scheduler, which may be slow to answer or never do so.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::process::{Child, Command, Stdio};
use std::task::Poll;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::Pid;

use crate::process::{spawn_detached, wait_until};

/// Slurm's default `MessageTimeout`.
const ANSWER_LIMIT: Duration = Duration::from_secs(10);
const KILL_LIMIT: Duration = Duration::from_millis(100);
const MAX_ANSWER_BYTES: u64 = 1 << 20;

/// It is a child process, so SIGCHLD says when to look. Dropping it kills the process.
pub(in crate::job) struct Inquiry {
    process: Child,
    /// Unlike a pipe, it needs no reader meanwhile.
    output: File,
    /// When it is given up.
    pub due: Instant,
}

impl Inquiry {
    pub fn start(mut command: Command) -> io::Result<Self> {
        let output = File::from(memfd_create("answer", MemfdFlags::CLOEXEC)?);
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(Stdio::null());
        let process = spawn_detached(&mut command)?;
        Ok(Self { process, output, due: Instant::now() + ANSWER_LIMIT })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.process)
    }

    /// What it has printed, or `None` if it has failed or is overdue.
    pub fn poll(&mut self) -> Poll<Option<String>> {
        match self.process.try_wait() {
            Ok(None) if Instant::now() < self.due => Poll::Pending,
            Ok(Some(status)) if status.success() => Poll::Ready(self.read().ok()),
            _ => Poll::Ready(None),
        }
    }

    pub fn wait(mut self) -> Option<String> {
        wait_until(ANSWER_LIMIT, || self.has_ended());
        let Poll::Ready(answer) = self.poll() else { return None };
        answer
    }

    fn read(&mut self) -> io::Result<String> {
        let mut bytes = Vec::new();
        self.output.rewind()?;
        (&self.output).take(MAX_ANSWER_BYTES).read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into())
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }
}

impl Drop for Inquiry {
    fn drop(&mut self) {
        let _ = self.process.kill();
        wait_until(KILL_LIMIT, || self.has_ended());
    }
}
