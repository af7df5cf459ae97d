//! Which processes have written through an open file, and so must flush it when they close it.
//!
//! A child closes its parent's descriptors when it starts a program. Were that a flush, starting
//! any program would wait for the cluster: even the one that is to bring the cluster back.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fuser::LockOwner;

const MAX_NAMED: usize = 16;

pub struct Writers {
    /// The kernel names a process by its table of descriptors. `None` stands for every process.
    named: Mutex<Option<Vec<LockOwner>>>,
    anonymous: Anonymous,
}

/// Whether a file has been written through the page cache. All its openings share this, since the
/// kernel writes pages back through any of them, and in nobody's name.
pub type Anonymous = Arc<AtomicBool>;

impl Writers {
    pub fn new(anonymous: Anonymous) -> Self {
        Self { named: Mutex::new(Some(Vec::new())), anonymous }
    }

    pub fn add(&self, writer: Option<LockOwner>) {
        let Some(writer) = writer else { return self.anonymous.store(true, SeqCst) };
        let mut writers = self.lock();
        match &mut *writers {
            Some(named) if named.contains(&writer) => {}
            Some(named) if named.len() < MAX_NAMED => named.push(writer),
            _ => *writers = None,
        }
    }

    pub fn may_include(&self, process: LockOwner) -> bool {
        self.anonymous.load(SeqCst) || self.lock().as_ref().is_none_or(|it| it.contains(&process))
    }

    pub fn are_several(&self) -> bool {
        self.lock().as_ref().is_none_or(|named| named.len() > 1)
    }

    fn lock(&self) -> MutexGuard<'_, Option<Vec<LockOwner>>> {
        self.named.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
