//! Which part copies what. Every part works it out alone, from what all nodes see alike.

use std::ops::Range;
use std::str::FromStr;

use xxhash_rust::xxh3::xxh3_64;

use crate::status::Status;
use crate::walk::Entry;

/// A file that is longer than this is *large*, and is cut into ranges of this length.
pub const RANGE_BYTES: u64 = 32 << 20;

pub fn is_large(status: &Status) -> bool {
    status.kind.is_file() && status.size > RANGE_BYTES
}

/// One of the processes that share a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub(crate) index: u32,
    pub(crate) count: u32,
}

impl Part {
    pub(crate) const ONLY: Self = Self { index: 0, count: 1 };

    /// The index counts from zero.
    pub fn new(index: u32, count: u32) -> Option<Self> {
        (index < count).then_some(Self { index, count })
    }

    /// Whether a file that is not large falls to this part.
    pub(crate) fn takes(self, entry: &Entry) -> bool {
        self.turn(entry) == 0
    }

    /// This part's ranges of a large file.
    pub(crate) fn ranges(self, entry: &Entry) -> impl Iterator<Item = Range<u64>> + use<> {
        let size = entry.status.size;
        (self.turn(entry)..size.div_ceil(RANGE_BYTES))
            .step_by(self.count as usize)
            .map(move |index| index * RANGE_BYTES..size.min((index + 1) * RANGE_BYTES))
    }

    /// How many parts come before this one when the file is dealt out.
    fn turn(self, entry: &Entry) -> u64 {
        let Status { links, id, .. } = entry.status;
        let lot = if links > 1 { xxh3_64(&id.inode.to_le_bytes()) } else { entry.key };
        let count = u64::from(self.count);
        (u64::from(self.index) + count - lot % count) % count
    }
}

impl FromStr for Part {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.split_once('/')
            .and_then(|(index, count)| Self::new(index.parse().ok()?, count.parse().ok()?))
            .ok_or("write I/N, with I from 0 to N-1, as in 0/4")
    }
}
