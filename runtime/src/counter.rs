//! Named tallies of what a shard has done.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, PoisonError};

use crate::shard;

/// A tally that each shard keeps for itself. Declare one as a constant beside the code it counts.
#[derive(Clone, Copy, Debug)]
pub struct Counter(pub &'static str);

impl Counter {
    /// Bytes of payload that the processor moved from one buffer to another.
    pub const PAYLOAD_BYTES_COPIED: Self = Self("payload_bytes_copied");

    /// For a name that only the hardware can tell, such as a port's. The process keeps each for ever.
    pub fn named(name: &str) -> Self {
        static NAMES: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
        let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
        let name = names.get(name).copied().unwrap_or_else(|| name.to_owned().leak());
        names.insert(name);
        Self(name)
    }

    pub fn add(self, amount: usize) {
        shard::with(|shard| {
            *shard.counters.borrow_mut().entry(self.0).or_default() += amount as u64;
        });
    }

    pub fn get(self) -> u64 {
        shard::with(|shard| shard.counters.borrow().get(self.0).copied().unwrap_or(0))
    }
}

/// Every counter that this shard has touched.
pub fn counters() -> BTreeMap<&'static str, u64> {
    shard::with(|shard| shard.counters.borrow().clone())
}
