//! Signals as events.

use std::thread;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::Error;

/// Those that a user or Slurm may send to every process of a job, meaning only the application.
pub(super) const FOR_THE_APPLICATION: &[Signal] =
    &[Signal::SIGINT, Signal::SIGQUIT, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGTERM];

#[derive(Clone, Copy, Debug)]
pub(super) struct Caught {
    pub signal: Signal,
    /// If so, the whole foreground process group has had it.
    pub is_from_terminal: bool,
}

/// From now on those, SIGHUP and SIGCHLD go to `deliver`. Call it before starting any thread.
pub(super) fn catch(deliver: impl Fn(Caught) + Send + 'static) -> Result<(), Error> {
    let mut signals: SigSet = FOR_THE_APPLICATION.iter().copied().collect();
    signals.add(Signal::SIGCHLD);
    if !penstock_runtime::is_ignored(libc::SIGHUP) {
        signals.add(Signal::SIGHUP);
    }
    let descriptor = signals
        .thread_block()
        .and_then(|()| SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC))
        .map_err(|errno| Error::doing("catch signals")(errno.into()))?;
    thread::spawn(move || {
        loop {
            if let Ok(Some(info)) = descriptor.read_signal()
                && let Ok(signal) = Signal::try_from(info.ssi_signo as i32)
            {
                deliver(Caught { signal, is_from_terminal: info.ssi_code == libc::SI_KERNEL });
            }
        }
    });
    Ok(())
}
