//! What both daemons do to their process.

use std::io;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use penstock_runtime::is_ignored;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The descriptor becomes readable on SIGINT or SIGTERM, unless the process was started to ignore
/// them. Call it before making any thread.
pub fn catch_signals() -> io::Result<SignalFd> {
    let heeded = [Signal::SIGINT, Signal::SIGTERM].into_iter().filter(|&it| !is_ignored(it as i32));
    let signals = SigSet::from_iter(heeded);
    signals.thread_block()?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

/// Lets the process open as many files as it may, and says how many that is.
pub fn raise_file_limit() -> io::Result<usize> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    Ok(maximum.map_or(usize::MAX, |files| files as usize))
}
