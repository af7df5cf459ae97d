//! Processes that outlive their launcher, and are told apart from later ones with the same pid.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use nix::sys::signal::{self, SigHandler, SigSet};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal, setsid};
use rustix::thread::{CpuSet, sched_setaffinity};

const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// How long a process may take over each signal to end it.
const EXIT_LIMIT: Duration = Duration::from_secs(30);
/// In the flags of `/proc/PID/stat`.
const PF_EXITING: u64 = 0x4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process {
    pub pid: Pid,
    /// Clock ticks from the machine's boot to the process's start.
    pub start_ticks: u64,
}

/// Some fields of `/proc/PID/stat`.
struct Stat {
    is_zombie: bool,
    parent: u64,
    flags: u64,
    threads: u64,
    start_ticks: u64,
}

impl Stat {
    fn of(pid: Pid) -> Option<Self> {
        let bytes = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let text = String::from_utf8_lossy(&bytes);
        // The second field is a name in brackets, which may itself hold spaces and brackets.
        let fields: Vec<_> = text.rsplit_once(')')?.1.split_whitespace().collect();
        let field = |number: usize| fields.get(number - 3)?.parse().ok();
        Some(Self {
            is_zombie: fields.first()? == &"Z",
            parent: field(4)?,
            flags: field(9)?,
            threads: field(20)?,
            start_ticks: field(22)?,
        })
    }
}

impl Process {
    /// Whichever process has this pid now.
    pub fn find(pid: i32) -> Option<Self> {
        let pid = Pid::from_raw(pid.max(0))?;
        Some(Self { pid, start_ticks: Stat::of(pid)?.start_ticks })
    }

    /// The children of this process that `counts` picks, and all below them, zombies too.
    pub fn descendants(counts: impl Fn(Self) -> bool) -> Vec<Self> {
        let mut children = BTreeMap::<u64, Vec<Self>>::new();
        let names = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids =
            names.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
        for pid in pids {
            if let Some(Stat { parent, start_ticks, .. }) = Stat::of(pid) {
                children.entry(parent).or_default().push(Self { pid, start_ticks });
            }
        }
        let mut found = children.remove(&std::process::id().into()).unwrap_or_default();
        found.retain(|&child| counts(child));
        let mut next = 0;
        while let Some(process) = found.get(next) {
            found.extend(children.remove(&(process.pid.as_raw_pid() as u64)).unwrap_or_default());
            next += 1;
        }
        found
    }

    /// Whether its first environment had this `NAME=VALUE`.
    pub fn began_with(self, entry: &str) -> bool {
        let entries = fs::read(format!("/proc/{}/environ", self.pid)).unwrap_or_default();
        entries.split(|&byte| byte == 0).any(|found| found == entry.as_bytes())
    }

    /// `None` once every thread has ended.
    fn stat(self) -> Option<Stat> {
        Stat::of(self.pid).filter(|stat| {
            stat.start_ticks == self.start_ticks && !(stat.is_zombie && stat.threads <= 1)
        })
    }

    pub fn is_gone(self) -> bool {
        self.stat().is_none()
    }

    /// Whether it is there, and not on its way out, as it is just after a `kill`.
    pub fn is_running(self) -> bool {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let pending = status.lines().filter_map(|line| line.strip_prefix("ShdPnd:"));
        let fatal = [Signal::KILL, Signal::TERM].map(|signal| 1 << (signal.as_raw() - 1));
        let is_doomed = pending
            .filter_map(|mask| u64::from_str_radix(mask.trim(), 16).ok())
            .any(|mask| fatal.iter().any(|signal| mask & signal != 0));
        !is_doomed && self.stat().is_some_and(|stat| stat.flags & PF_EXITING == 0)
    }

    /// Asks it to end, without waiting. A stopped process has to be continued to hear it.
    pub fn terminate(self) -> io::Result<()> {
        self.signal(Signal::TERM)?;
        self.signal(Signal::CONT)
    }

    /// Returns once it is gone, by force if need be.
    pub fn end(self) -> io::Result<()> {
        self.terminate()?;
        if !wait_until(EXIT_LIMIT, || self.is_gone()) {
            self.signal(Signal::KILL)?;
        }
        if wait_until(EXIT_LIMIT, || self.is_gone()) {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "process {} survives SIGKILL; a device may be hanging",
            self.pid
        )))
    }

    pub fn signal(self, signal: Signal) -> io::Result<()> {
        if self.is_gone() {
            return Ok(());
        }
        match kill_process(self.pid, signal) {
            Err(Errno::SRCH) => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}

/// Starts the command in a session of its own, with no descriptor but its standard three: a pipe or
/// a lock of the caller's would otherwise stay open for as long as the daemon runs.
#[allow(unsafe_code)]
pub(crate) fn spawn_detached(command: &mut Command) -> io::Result<Child> {
    // SAFETY: the closure makes two system calls that take no pointers, and neither allocates nor
    // locks, so it is fit to run between fork and exec.
    unsafe {
        command.pre_exec(|| {
            // Kernels before 5.11 refuse this, and there the descriptors are inherited.
            libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
            Ok(setsid().map(drop)?)
        });
    }
    command.spawn()
}

/// How a child that must not outlive this process begins. It begins with no signal blocked.
#[derive(Clone, Copy)]
pub(crate) struct Tether {
    /// What it is sent when the thread that started it ends.
    pub parting: Signal,
    pub heeded: &'static [signal::Signal],
    pub ignored: &'static [signal::Signal],
    pub cpus: Option<CpuSet>,
}

impl Tether {
    #[allow(unsafe_code)]
    pub fn spawn(self, command: &mut Command) -> io::Result<Child> {
        // SAFETY: the closure makes only system calls, and neither allocates nor locks, so it is fit
        // to run between fork and exec. The dispositions that it sets run no code.
        unsafe {
            command.pre_exec(move || {
                for &heeded in self.heeded {
                    signal::signal(heeded, SigHandler::SigDfl)?;
                }
                for &ignored in self.ignored {
                    signal::signal(ignored, SigHandler::SigIgn)?;
                }
                SigSet::empty().thread_set_mask()?;
                if let Some(cpus) = &self.cpus {
                    sched_setaffinity(None, cpus)?;
                }
                Ok(set_parent_process_death_signal(Some(self.parting))?)
            });
        }
        command.spawn()
    }
}

/// Says whether the condition came to hold within the limit.
pub(crate) fn wait_until(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !holds() {
        if start.elapsed() > limit {
            return false;
        }
        thread::sleep(POLL_INTERVAL);
    }
    true
}
