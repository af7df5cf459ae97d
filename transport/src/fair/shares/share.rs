//! What is held. Unlike the rest of the ledger, this is reached from any thread.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{iter, mem};

use bytes::Bytes;
use event_listener::Event;

use crate::Payload;

/// Bytes that are given back on drop.
pub struct Share {
    tally: Arc<Tally>,
    bytes: usize,
}

/// What one party holds.
pub struct Tally {
    pub party: u64,
    held_bytes: AtomicUsize,
    group: Option<Arc<Tally>>,
    returns: Arc<Returns>,
}

/// How those who wait hear of shares that come back.
#[derive(Default)]
pub struct Returns {
    pub are_awaited: AtomicBool,
    pub event: Event,
    parties: Mutex<Vec<u64>>,
}

impl Share {
    pub(super) fn new(tally: &Arc<Tally>, bytes: usize) -> Self {
        for tally in tally.lineage() {
            tally.held_bytes.fetch_add(bytes, SeqCst);
        }
        Self { tally: tally.clone(), bytes }
    }

    /// The same payload, which keeps the share until its last byte has been sent.
    pub fn attach_to(self, payload: Payload) -> Payload {
        let mut segments = payload.into_segments();
        let last = segments.pop().map(|last| self.attach(last));
        segments.into_iter().chain(last).collect()
    }

    pub(super) fn attach(self, data: Bytes) -> Bytes {
        struct Paid {
            data: Bytes,
            _share: Share,
        }
        impl AsRef<[u8]> for Paid {
            fn as_ref(&self) -> &[u8] {
                &self.data
            }
        }
        Bytes::from_owner(Paid { data, _share: self })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        for tally in self.tally.lineage() {
            tally.held_bytes.fetch_sub(self.bytes, SeqCst);
        }
        let returns = &self.tally.returns;
        if returns.are_awaited.load(SeqCst) {
            returns.parties().extend(self.tally.lineage().map(|tally| tally.party));
            returns.event.notify(1);
        }
    }
}

impl Tally {
    pub fn new(party: u64, group: Option<Arc<Self>>, returns: Arc<Returns>) -> Arc<Self> {
        Arc::new(Self { party, held_bytes: AtomicUsize::new(0), group, returns })
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(SeqCst)
    }

    fn lineage(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |tally| tally.group.as_deref())
    }
}

impl Returns {
    /// The parties that have come to hold less since the last call, while anyone waited.
    pub fn take_parties(&self) -> Vec<u64> {
        mem::take(&mut *self.parties())
    }

    fn parties(&self) -> MutexGuard<'_, Vec<u64>> {
        self.parties.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
