//! What a district holds in memory: dirty pairs, laid over a cache of the tables.

use std::collections::BTreeMap;
use std::ops::Range;

use super::cache::{Cache, overhead_bytes};
use super::journal::BatchNumber;
use super::{Changes, Key};

pub struct Dirty {
    pub value: Option<Vec<u8>>,
    pub batch: BatchNumber,
}

#[derive(Default)]
pub struct Memory {
    pub dirty: BTreeMap<Key, Dirty>,
    dirty_bytes: usize,
    pub cache: Cache,
}

impl Dirty {
    fn value_bytes(&self) -> usize {
        self.value.as_ref().map_or(0, Vec::len)
    }
}

impl Memory {
    pub fn dirty_bytes(&self) -> usize {
        self.dirty_bytes
    }

    pub fn soil(&mut self, batch: BatchNumber, changes: Changes) {
        for (key, value) in changes {
            let (key_bytes, new) = (overhead_bytes(&key), Dirty { value, batch });
            self.dirty_bytes += key_bytes + new.value_bytes();
            if let Some(old) = self.dirty.insert(key, new) {
                self.dirty_bytes -= key_bytes + old.value_bytes();
            }
        }
    }

    /// The rest of `keys` from the first that is not cached, if no pair comes before that.
    pub fn uncached_before_any_pair(&self, mut keys: Range<Key>) -> Option<Range<Key>> {
        while !keys.is_empty() {
            let Some(page) = self.cache.page_of(&keys.start) else { return Some(keys) };
            let covered = &keys.start..(&keys.end).min(&page.end);
            let mut stored = page.pairs.range::<Key, _>(covered.clone());
            if self.dirty.range::<Key, _>(covered).any(|(_, dirty)| dirty.value.is_some())
                || stored.any(|(key, _)| !self.dirty.contains_key(key))
            {
                break;
            }
            keys.start = page.end.clone();
        }
        None
    }

    pub fn dirty_pairs(&self) -> Changes {
        let pairs = self.dirty.iter();
        pairs.map(|(key, dirty)| (key.clone(), dirty.value.clone())).collect()
    }

    /// The tables now hold `changes`: all that was dirty at the end of the batch `last`.
    pub fn clean(&mut self, last: BatchNumber, changes: Changes) {
        for (key, value) in changes {
            self.cache.update(key, value);
        }
        for (key, dirty) in self.dirty.extract_if(.., |_, dirty| dirty.batch <= last) {
            self.dirty_bytes -= overhead_bytes(&key) + dirty.value_bytes();
        }
    }

    /// A dirty pair counts twice, for its copy on the way to the journal or a table.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.cache.shrink_to(bytes.saturating_sub(2 * self.dirty_bytes));
    }
}

#[cfg(test)]
mod tests {
    use penstock_p9p::District;

    use super::*;
    use crate::database::cache::Page;

    #[test]
    fn a_scan_is_fetched_onwards_only_past_pairs_that_have_been_removed() {
        let key = |rest: u8| Key { rest: vec![rest], ..Key::first_of(District::FIRST, 1) };
        let mut memory = Memory::default();
        for start in [0, 10] {
            memory.cache.insert(key(start), Page::new([(key(start), vec![1])], key(start + 10)));
        }
        let mut after = |changed, value, end| {
            memory.soil(BatchNumber(1), [(key(changed), value)].into());
            memory.uncached_before_any_pair(key(0)..key(end))
        };
        assert_eq!(after(0, None, 99), None);
        assert_eq!(after(10, None, 99), Some(key(20)..key(99)));
        assert_eq!(after(10, None, 20), None);
        assert_eq!(after(15, Some(vec![1]), 99), None);
    }
}
