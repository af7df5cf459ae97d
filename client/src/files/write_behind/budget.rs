//! The memory that unwritten data may take, across all the files of a client.
//!
//! A write is never refused room: it is the writer's next step that waits. So a writer copies once
//! and holds nothing while it waits, and the limit is passed by one write for each writer at most.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use event_listener::{Event, EventListener};
use penstock_runtime::{Buffer, PAGE_BYTES, Pool};

/// The pool hands out buffers of this size and more in multiples of it.
const LARGE_BYTES: usize = 256 << 10;

/// Whether a writer may go on at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Backlog {
    WithinLimit,
    /// The write was taken, but the writer must wait for room before it makes another.
    OverLimit,
}

pub struct Budget {
    pool: Pool,
    /// Less than the pool, so that the writes that pass it still find room there.
    limit_bytes: usize,
    /// Staged or in flight.
    held_bytes: AtomicUsize,
    /// Staged. Nothing gives these back until they are sent.
    unsent_bytes: AtomicUsize,
    copied_bytes: AtomicU64,
    /// Counts the times that every file was asked to send all it has.
    sweeps: AtomicU64,
    swept: Event,
    freed: Event,
}

impl Budget {
    pub fn new(pool: Pool) -> Arc<Self> {
        Arc::new(Self {
            limit_bytes: pool.bytes() / 4 * 3,
            pool,
            held_bytes: AtomicUsize::new(0),
            unsent_bytes: AtomicUsize::new(0),
            copied_bytes: AtomicU64::new(0),
            sweeps: AtomicU64::new(0),
            swept: Event::new(),
            freed: Event::new(),
        })
    }

    /// The most room to take for bytes that have yet to be written.
    pub fn max_spare_bytes(&self) -> usize {
        self.limit_bytes / 16
    }

    /// Call it after each write. Sweeping at half the limit keeps partly filled buffers from
    /// using it up, so whoever is told to wait is waiting for operations that are under way.
    pub fn assess(&self) -> Backlog {
        if self.unsent_bytes.load(SeqCst) > self.limit_bytes / 2 {
            self.sweeps.fetch_add(1, SeqCst);
            self.swept.notify(usize::MAX);
        }
        if self.held_bytes.load(SeqCst) > self.limit_bytes {
            Backlog::OverLimit
        } else {
            Backlog::WithinLimit
        }
    }

    pub async fn room(&self) {
        loop {
            let freed = self.freed.listen();
            if self.held_bytes.load(SeqCst) <= self.limit_bytes {
                return;
            }
            freed.await;
        }
    }

    pub fn note_copy(&self, bytes: usize) {
        self.copied_bytes.fetch_add(bytes as u64, SeqCst);
    }

    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes.load(SeqCst)
    }

    pub fn sweeps(&self) -> u64 {
        self.sweeps.load(SeqCst)
    }

    pub fn next_sweep(&self) -> EventListener {
        self.swept.listen()
    }
}

/// One batch's share of the budget, given back on drop.
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
    unsent_bytes: usize,
}

impl Charge {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, bytes: 0, unsent_bytes: 0 }
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// At least `bytes`, in whole pages.
    pub fn allocate(&mut self, bytes: usize) -> Memory {
        let unit = if bytes < LARGE_BYTES { PAGE_BYTES } else { LARGE_BYTES };
        let bytes = bytes.next_multiple_of(unit);
        self.bytes += bytes;
        self.unsent_bytes += bytes;
        self.budget.held_bytes.fetch_add(bytes, SeqCst);
        self.budget.unsent_bytes.fetch_add(bytes, SeqCst);
        match self.budget.pool.try_allocate(bytes) {
            Some(buffer) => Memory::Pool(buffer),
            None => Memory::Heap(vec![0; bytes]),
        }
    }

    pub fn mark_sent(&mut self) {
        let bytes = std::mem::take(&mut self.unsent_bytes);
        self.budget.unsent_bytes.fetch_sub(bytes, SeqCst);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.mark_sent();
        let held_bytes = self.budget.held_bytes.fetch_sub(self.bytes, SeqCst) - self.bytes;
        if held_bytes <= self.budget.limit_bytes {
            self.budget.freed.notify(usize::MAX);
        }
    }
}

pub enum Memory {
    Pool(Buffer),
    /// For when many writers pass the limit together, or the pool's free pages are scattered.
    Heap(Vec<u8>),
    /// The writer's own, in a batch that is sent without being staged.
    Lent(Bytes),
}

impl Memory {
    pub fn bytes(&mut self) -> &mut [u8] {
        match self {
            Self::Pool(buffer) => buffer,
            Self::Heap(bytes) => bytes,
            Self::Lent(_) => unreachable!("only a staged batch is written to"),
        }
    }

    pub fn freeze(self) -> Bytes {
        match self {
            Self::Pool(buffer) => buffer.freeze(),
            Self::Heap(bytes) => bytes.into(),
            Self::Lent(bytes) => bytes,
        }
    }
}
