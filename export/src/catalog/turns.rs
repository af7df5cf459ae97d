//! A lock for each of any number of things, in bounded room: some things share one.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Mutex, MutexGuard};

use super::lock;

const LOCKS: usize = 1024;

pub struct Turns {
    locks: Box<[Mutex<()>]>,
    hasher: RandomState,
}

impl Default for Turns {
    fn default() -> Self {
        Self { locks: (0..LOCKS).map(|_| Mutex::default()).collect(), hasher: RandomState::new() }
    }
}

impl Turns {
    /// Hold one at a time.
    pub fn take(&self, thing: impl Hash) -> MutexGuard<'_, ()> {
        lock(&self.locks[self.hasher.hash_one(thing) as usize % LOCKS])
    }
}
