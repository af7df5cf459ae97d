//! Which descriptors are busy enough to be worth a look. It is a hint, and may be stale.
//!
//! This is all that most calls of most programs meet. A file that gets few calls is quicker through
//! the kernel than it would be to set up.

use std::os::fd::RawFd;
use std::sync::atomic::{AtomicI16, Ordering::Relaxed};

use penstock_lane::MAX_WRITE_BYTES;

use crate::settings::{self, Straight};

const DESCRIPTORS: usize = 1 << 16;
/// In calls.
const WARM: i16 = 32;
const FOREIGN: i16 = -4096;

static HEAT: [AtomicI16; DESCRIPTORS] = [const { AtomicI16::new(0) }; DESCRIPTORS];

fn of(fd: RawFd) -> Option<&'static AtomicI16> {
    HEAT.get(usize::try_from(fd).ok()?)
}

/// Counts a call.
pub fn is_warm(fd: RawFd, bytes: usize) -> bool {
    let Some(heat) = of(fd) else { return false };
    let before = heat.load(Relaxed);
    if before >= WARM {
        return true;
    }
    let is_urgent = bytes > MAX_WRITE_BYTES || settings::straight() == Straight::Always;
    let after = before + if is_urgent { WARM } else { 1 };
    heat.store(after, Relaxed);
    after >= WARM
}

/// The descriptor is not on a Penstock mount. It is looked at again, since it may be replaced.
pub fn mark_foreign(fd: RawFd) {
    set(fd, FOREIGN);
}

pub fn reset(fd: RawFd) {
    set(fd, 0);
}

fn set(fd: RawFd, value: i16) {
    if let Some(heat) = of(fd).filter(|heat| heat.load(Relaxed) != value) {
        heat.store(value, Relaxed);
    }
}
