//! A transaction as the log stores it.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::store::extent::Extent;
use crate::store::index::MAX_INLINE_BYTES;
use crate::store::medium::{PAGE, Run, holds, length, pages_for};
use crate::store::transaction::{MAX_KEY_BYTES, MAX_OBJECT_BYTES, MAX_VALUE_BYTES};

/// An index entry, other than the caller's bytes in it.
const ENTRY_BYTES: usize = 56;
/// What a byte of index entries is promised: nodes may be half empty, and need branches.
const INDEX_GROWTH: u64 = 4;

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Record {
    pub objects: Vec<(Vec<u8>, Vec<Step>)>,
    pub home: Home,
}

/// Where the data of a record's writes is: in their order, each from the start of a page.
#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Home {
    /// In the record's own batch.
    Log = 0,
    /// In these pages, which were durable before the record was written.
    Runs(Vec<Run>) = 1,
}

#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Step {
    Stamp([u8; 16]) = 0,
    Write { offset: u64, len: u32, checksums: Vec<u32> } = 1,
    Punch(Range<u64>) = 2,
    Truncate { size: u64 } = 3,
    Remove = 4,
    Set { space: u8, key: Vec<u8>, value: Vec<u8> } = 5,
    Unset { space: u8, key: Vec<u8> } = 6,
    UnsetRange { space: u8, from: Vec<u8>, until: Option<Vec<u8>> } = 7,
    Grow { size: u64 } = 8,
    Stage = 9,
    // The extents of a stage that the same record removes.
    Adopt(Vec<Extent>) = 10,
}

impl Step {
    fn is_sound(&self, data: &Run) -> bool {
        match self {
            Self::Write { offset, len, checksums } => {
                *offset <= MAX_OBJECT_BYTES - u64::from(*len)
                    && checksums.len() as u64 == pages_for(*len as usize)
            }
            Self::Punch(span) => span.start <= span.end && span.end <= MAX_OBJECT_BYTES,
            Self::Truncate { size } | Self::Grow { size } => *size <= MAX_OBJECT_BYTES,
            Self::Set { key, value, .. } => {
                key.len() <= MAX_KEY_BYTES && value.len() <= MAX_VALUE_BYTES
            }
            Self::Unset { key, .. } => key.len() <= MAX_KEY_BYTES,
            Self::Adopt(extents) => extents.iter().all(|extent| extent.is_sound(data)),
            Self::Stamp(_) | Self::Remove | Self::UnsetRange { .. } | Self::Stage => true,
        }
    }
}

impl Record {
    /// Whether a transaction could have made it, in a store with this `data` area.
    pub fn is_sound(&self, data: &Run) -> bool {
        let is_in_data = |run: &Run| holds(data, run.start, run.end.saturating_sub(run.start));
        self.objects.iter().all(|(name, steps)| name.len() <= MAX_KEY_BYTES && !steps.is_empty())
            && self.steps().all(|step| step.is_sound(data))
            && match &self.home {
                Home::Log => true,
                Home::Runs(runs) => {
                    runs.iter().all(is_in_data)
                        && runs.iter().map(length).sum::<u64>() == self.data_pages()
                }
            }
    }

    pub fn has_data_in_log(&self) -> bool {
        matches!(self.home, Home::Log)
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.objects.iter().flat_map(|(_, steps)| steps)
    }

    /// The length and checksums of each write.
    pub fn writes(&self) -> impl Iterator<Item = (usize, &[u32])> {
        self.steps().filter_map(|step| match step {
            Step::Write { len, checksums, .. } => Some((*len as usize, &checksums[..])),
            _ => None,
        })
    }

    pub fn data_pages(&self) -> u64 {
        self.writes().map(|(len, _)| pages_for(len)).sum()
    }

    /// The most that the record can take of the store, until a checkpoint shows what it does take.
    pub fn promise_bytes(&self) -> u64 {
        let (mut pages, mut entry_bytes) = (self.data_pages(), 0);
        for (name, steps) in &self.objects {
            if !matches!(steps.last(), Some(Step::Remove)) {
                entry_bytes += ENTRY_BYTES + name.len();
            }
        }
        for step in self.steps() {
            match step {
                // Each page may be an extent of its own, and the write may split an older one.
                Step::Write { checksums, .. } => entry_bytes += ENTRY_BYTES * (checksums.len() + 1),
                // Each may split an older extent too.
                Step::Adopt(extents) => {
                    let checksums = extents.iter().map(|extent| size_of_val(&extent.checksums[..]));
                    entry_bytes += 2 * ENTRY_BYTES * extents.len() + checksums.sum::<usize>();
                }
                Step::Punch(_) => entry_bytes += ENTRY_BYTES,
                Step::Set { key, value, .. } if key.len() + value.len() <= MAX_INLINE_BYTES => {
                    entry_bytes += ENTRY_BYTES + key.len() + value.len();
                }
                Step::Set { key, value, .. } => {
                    pages += pages_for(value.len());
                    entry_bytes += ENTRY_BYTES + key.len() + value.len() / 256;
                }
                _ => {}
            }
        }
        pages * PAGE + entry_bytes as u64 * INDEX_GROWTH
    }
}
