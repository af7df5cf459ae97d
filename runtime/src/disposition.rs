//! What this process does with a signal.

use std::{mem, ptr};

/// Whether the signal is set to be ignored, as `nohup` sets SIGHUP. A daemon must not catch such a
/// signal, and must not block it either: a signalfd would then see it.
pub fn is_ignored(signal: i32) -> bool {
    // SAFETY: zeroes are a valid action, and without a new one the call only fills in the old.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
