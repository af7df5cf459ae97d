//! What is kept for one descriptor.
//!
//! It may outlive the descriptor, but its lanes do not: the mount ends them at any `close`.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use penstock_lane::{Facts, Lane, Purpose, Request};
use rustix::io::Errno;
use rustix::process::{Pid, Resource, getpid, getrlimit};

use crate::descriptor::FileId;
use crate::reading::Reader;
use crate::writing::Writer;

const MAX_SKIPPED_CALLS: u32 = 1024;

pub struct Slot {
    pub fd: RawFd,
    file: FileId,
    /// A child of `vfork` shares this memory, and the mount must hear of its writes apart.
    process: Pid,
    /// Calls that other descriptors have made for the slot since this one last used it.
    contested_calls: u32,
    pub reader: Reader,
    pub writer: Writer,
}

impl Slot {
    pub fn new(fd: RawFd, file: FileId) -> Self {
        let (reader, writer) = Default::default();
        Self { fd, file, process: getpid(), contested_calls: 0, reader, writer }
    }

    /// Makes the slot this descriptor's, unless another has used it lately.
    pub fn claim(&mut self, fd: RawFd, file: FileId) -> Option<&mut Self> {
        if self.fd != fd && self.contested_calls < MAX_SKIPPED_CALLS {
            self.contested_calls += 1;
            return None;
        }
        if (self.fd, self.file, self.process) != (fd, file, getpid()) {
            *self = Self::new(fd, file);
        }
        self.contested_calls = 0;
        Some(self)
    }
}

/// A lane, and the terms on which the mount last opened it.
#[derive(Default)]
pub struct Lease {
    lane: Option<Lane>,
    facts: Option<Facts>,
}

impl Lease {
    pub fn is_attached(&self) -> bool {
        self.lane.is_some()
    }

    pub fn is_open(&self) -> bool {
        self.facts.is_some() && self.lane.as_ref().is_some_and(Lane::is_open)
    }

    /// Even if the lane has been stopped since.
    pub fn granted(&mut self) -> Option<(&mut Lane, Facts)> {
        self.lane.as_mut().zip(self.facts)
    }

    pub fn attach(&mut self, file: BorrowedFd, purpose: Purpose) -> Option<()> {
        if has_size_limit() {
            return None;
        }
        let (lane, memory) = Lane::create().ok()?;
        let descriptor = file.as_raw_fd();
        Request::Attach { memory: memory.as_raw_fd(), descriptor, purpose }.send(file).ok()?;
        *self = Self { lane: Some(lane), facts: None };
        Some(())
    }

    pub fn renew(&mut self, file: BorrowedFd) -> Option<Facts> {
        let answer = Request::Renew { lane: self.lane.as_ref()?.id() }.send(file);
        self.facts = answer.ok();
        if matches!(answer, Err(Errno::STALE)) {
            self.lane = None;
        }
        self.facts
    }

    /// Until the next renewal.
    pub fn give_up(&mut self) {
        self.facts = None;
    }
}

/// Only the kernel can enforce one, and making a lane could pass it.
pub fn has_size_limit() -> bool {
    getrlimit(Resource::Fsize).current.is_some()
}

/// Keeps a descriptor that is refused from asking at every call.
#[derive(Default)]
pub struct Backoff {
    period_calls: u32,
    left_calls: u32,
}

impl Backoff {
    /// Counts a call.
    pub fn is_over(&mut self) -> bool {
        let is_over = self.left_calls == 0;
        self.left_calls = self.left_calls.saturating_sub(1);
        is_over
    }

    pub fn note<T>(&mut self, outcome: Option<T>) -> Option<T> {
        self.period_calls = match outcome {
            Some(_) => 0,
            None => (2 * self.period_calls).clamp(1, MAX_SKIPPED_CALLS),
        };
        self.left_calls = self.period_calls;
        outcome
    }
}
