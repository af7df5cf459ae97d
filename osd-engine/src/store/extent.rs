//! Where an object's bytes are.
//!
//! Each write starts on a page of its own, whatever its offset in the object, and keeps the
//! client's checksums. A later write narrows an extent and never touches its pages:
//!
//! ```text
//! pages    |----------------|----------------|-----------.....|
//! extent    <- skip -><---------- len ---------->
//!                                             <- last ->         (bytes that its checksum covers)
//! ```

use std::collections::BTreeMap;
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_runtime::PAGE_BYTES;

use super::error::{Part, Result};
use super::medium::{PAGE, Run, checksum, damaged, holds, length};
use super::transaction::MAX_OBJECT_BYTES;

/// Keeps an extent's entry in the index small.
pub const MAX_EXTENT_PAGES: usize = 64;

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Extent {
    /// Where it starts in the object.
    pub offset: u64,
    pub len: u32,
    pub page: u64,
    pub skip: u16,
    pub last_page_bytes: u16,
    pub checksums: Vec<u32>,
}

impl Extent {
    /// The whole of `len` bytes that were written from the start of `page` on.
    pub fn new(offset: u64, len: usize, page: u64, checksums: &[u32]) -> Self {
        Self {
            offset,
            len: len as u32,
            page,
            skip: 0,
            last_page_bytes: ((len - 1) % PAGE_BYTES + 1) as u16,
            checksums: checksums.to_vec(),
        }
    }

    /// Whether one that was read from the disk is as drawn above, and lies in the `data` area.
    pub fn is_sound(&self, data: &Run) -> bool {
        let (pages, last_page_bytes) = (self.checksums.len(), usize::from(self.last_page_bytes));
        let in_last_page = self.window().end.checked_sub(pages.saturating_sub(1) * PAGE_BYTES);
        self.len > 0
            && self.offset <= MAX_OBJECT_BYTES - u64::from(self.len)
            && pages <= MAX_EXTENT_PAGES
            && holds(data, self.page, pages as u64)
            && usize::from(self.skip) < PAGE_BYTES
            && last_page_bytes <= PAGE_BYTES
            && in_last_page.is_some_and(|bytes| (1..=last_page_bytes).contains(&bytes))
    }

    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

    pub fn span(&self) -> Range<u64> {
        self.offset..self.end()
    }

    pub fn pages(&self) -> Run {
        self.page..self.page + self.checksums.len() as u64
    }

    /// Where its bytes are within its pages.
    pub fn window(&self) -> Range<usize> {
        usize::from(self.skip)..usize::from(self.skip) + self.len as usize
    }

    /// The part that lies in `span` of the object.
    pub fn clip(&self, span: &Range<u64>) -> Option<Self> {
        let span = span.start.max(self.offset)..span.end.min(self.end());
        if span.is_empty() {
            return None;
        }
        let start = span.start - self.offset + u64::from(self.skip);
        let pages = (start / PAGE) as usize..(start + length(&span)).div_ceil(PAGE) as usize;
        Some(Self {
            offset: span.start,
            len: length(&span) as u32,
            page: self.page + start / PAGE,
            skip: (start % PAGE) as u16,
            last_page_bytes: self.checked_bytes(pages.end - 1) as u16,
            checksums: self.checksums[pages].to_vec(),
        })
    }

    /// One extent for each page.
    pub fn by_page(&self) -> impl Iterator<Item = Self> {
        (0..self.checksums.len() as u64).filter_map(|index| {
            let end = self.offset + (index + 1) * PAGE - u64::from(self.skip);
            self.clip(&(end.saturating_sub(PAGE)..end))
        })
    }

    /// Whether `next` carries on from here, both in the object and on the disk.
    pub fn leads_to(&self, next: &Self) -> bool {
        self.end() == next.offset
            && self.pages().end == next.page
            && self.window().end.is_multiple_of(PAGE_BYTES)
            && next.skip == 0
    }

    /// Checks the extent's pages, with which `pages` starts.
    pub fn verify(&self, pages: &[u8]) -> Result<()> {
        for (index, &expected) in self.checksums.iter().enumerate() {
            if checksum(&pages[index * PAGE_BYTES..][..self.checked_bytes(index)]) != expected {
                return Err(damaged(Part::Data, self.page + index as u64));
            }
        }
        Ok(())
    }

    fn checked_bytes(&self, index: usize) -> usize {
        if index + 1 == self.checksums.len() { self.last_page_bytes.into() } else { PAGE_BYTES }
    }
}

/// Extents that do not overlap, by where they end.
#[derive(Clone, Default)]
pub struct ExtentMap(BTreeMap<u64, Extent>);

impl ExtentMap {
    pub fn iter(&self) -> impl Iterator<Item = &Extent> {
        self.0.values()
    }

    pub fn into_extents(self) -> Vec<Extent> {
        self.0.into_values().collect()
    }

    pub fn ending_at(&self, end: u64) -> Option<&Extent> {
        self.0.get(&end)
    }

    pub fn overlapping(&self, span: Range<u64>) -> impl Iterator<Item = &Extent> {
        let later = self.0.range(span.start + 1..).map(|(_, extent)| extent);
        later.take_while(move |extent| extent.offset < span.end)
    }

    pub fn clipped(&self, span: &Range<u64>) -> impl Iterator<Item = Extent> {
        let overlapping = self.overlapping(span.clone());
        overlapping.filter_map(|extent| extent.clip(span))
    }

    /// Makes a hole of a span that is not empty.
    pub fn carve(&mut self, span: &Range<u64>) {
        let ends: Vec<_> = self.overlapping(span.clone()).map(Extent::end).collect();
        for end in ends {
            let extent = self.0.remove(&end).expect("it was just seen");
            let rest = [0..span.start, span.end..u64::MAX].map(|side| extent.clip(&side));
            for part in rest.into_iter().flatten() {
                self.0.insert(part.end(), part);
            }
        }
    }

    /// Puts `extent` over whatever is there.
    pub fn insert(&mut self, extent: Extent) {
        self.carve(&extent.span());
        self.0.insert(extent.end(), extent);
    }

    /// Like `insert`, but lengthens the extent before it where that is possible.
    pub fn join(&mut self, extent: Extent) {
        let before = self.0.get(&extent.offset).filter(|before| {
            before.leads_to(&extent)
                && before.checksums.len() + extent.checksums.len() <= MAX_EXTENT_PAGES
        });
        self.insert(match before {
            Some(before) => Extent {
                len: before.len + extent.len,
                last_page_bytes: extent.last_page_bytes,
                checksums: [&before.checksums[..], &extent.checksums].concat(),
                ..*before
            },
            None => extent,
        });
    }
}
