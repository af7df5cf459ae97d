//! One page of the index. It is searched as it is stored.

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_runtime::PAGE_BYTES;

use super::key;
use crate::store::medium::Run;

/// The level and the lengths of the two vectors.
const HEADER_BYTES: usize = 9;
const BOUNDS_BYTES: usize = 4;
pub const CAPACITY_BYTES: usize = PAGE_BYTES - HEADER_BYTES;

/// Points at a page and vouches for it, so a lost or misplaced write shows as damage.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Link {
    pub page: u64,
    pub checksum: u32,
}

impl Link {
    pub fn run(&self) -> Run {
        self.page..self.page + 1
    }
}

/// Entries in order of key. A leaf's are values; a branch's are links, each under the lowest key
/// that it leads to.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Node {
    /// Zero for a leaf.
    pub level: u8,
    /// Where in `bytes` each key ends, then its value.
    bounds: Vec<u16>,
    bytes: Vec<u8>,
}

impl Node {
    pub fn new(level: u8) -> Self {
        Self { level, ..Self::default() }
    }

    /// Whether one that was read from the disk can be searched. Values are checked as they are used.
    pub fn is_sound(&self) -> bool {
        let keys = || (0..self.len()).map(|index| self.key(index));
        self.bounds.len().is_multiple_of(2)
            && self.bounds.is_sorted()
            && self.bounds.last().is_some_and(|&end| usize::from(end) == self.bytes.len())
            && keys().all(|key| key.len() <= key::LONGEST_BYTES)
            && keys().is_sorted_by(|key, next| key < next)
    }

    /// Whether `child` belongs under this entry. If all do, no walk can go round or back.
    pub fn is_parent_of(&self, index: usize, child: &Self) -> bool {
        self.level.checked_sub(1) == Some(child.level)
            && self.key(index) == child.key(0)
            && (index + 1 == self.len() || child.key(child.len() - 1) < self.key(index + 1))
    }

    pub fn len(&self) -> usize {
        self.bounds.len() / 2
    }

    /// What the first `count` entries take of a page.
    pub fn bytes_of(&self, count: usize) -> usize {
        self.start(2 * count) + count * BOUNDS_BYTES
    }

    pub fn used_bytes(&self) -> usize {
        self.bytes_of(self.len())
    }

    pub fn key(&self, index: usize) -> &[u8] {
        self.field(2 * index)
    }

    pub fn value(&self, index: usize) -> &[u8] {
        self.field(2 * index + 1)
    }

    /// How many keys at the front are `low`.
    pub fn count_while(&self, low: impl Fn(&[u8]) -> bool) -> usize {
        let (mut start, mut end) = (0, self.len());
        while start < end {
            let middle = start.midpoint(end);
            if low(self.key(middle)) {
                start = middle + 1;
            } else {
                end = middle;
            }
        }
        start
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        for field in [key, value] {
            self.bytes.extend_from_slice(field);
            self.bounds.push(self.bytes.len() as u16);
        }
    }

    /// Takes the first `count` entries away, as a node of their own.
    pub fn take_front(&mut self, count: usize) -> Self {
        let cut = self.start(2 * count);
        let front = Self {
            level: self.level,
            bounds: self.bounds[..2 * count].to_vec(),
            bytes: self.bytes[..cut].to_vec(),
        };
        self.bounds.drain(..2 * count);
        self.bytes.drain(..cut);
        self.bounds.iter_mut().for_each(|end| *end -= cut as u16);
        front
    }

    fn start(&self, field: usize) -> usize {
        let before = field.checked_sub(1);
        before.map_or(0, |before| self.bounds[before].into())
    }

    fn field(&self, field: usize) -> &[u8] {
        &self.bytes[self.start(field)..self.bounds[field].into()]
    }
}
