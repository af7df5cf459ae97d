//! Which pages of one group are in use: a page of bits, lowest first.

use std::iter;
use std::ops::Range;

use penstock_runtime::PAGE_BYTES;

/// 128 MiB.
pub const GROUP_PAGES: u64 = 8 * PAGE_BYTES as u64;
const WORD_BITS: u64 = u64::BITS as u64;

pub struct Bitmap(Vec<u64>);

#[derive(Clone, Copy)]
pub enum Mark {
    Free,
    Used,
}

impl Bitmap {
    /// A group of `pages`, all free.
    pub fn blank(pages: u64) -> Self {
        let mut bitmap = Self(vec![0; (GROUP_PAGES / WORD_BITS) as usize]);
        bitmap.mark(pages..GROUP_PAGES, Mark::Used);
        bitmap
    }

    pub fn from_page(page: &[u8]) -> Self {
        let (words, _) = page.as_chunks();
        Self(words.iter().copied().map(u64::from_le_bytes).collect())
    }

    pub fn to_page(&self) -> Vec<u8> {
        let words: Vec<_> = self.0.iter().map(|word| word.to_le_bytes()).collect();
        words.into_flattened()
    }

    pub fn mark(&mut self, mut bits: Range<u64>, mark: Mark) {
        while !bits.is_empty() {
            let shift = bits.start % WORD_BITS;
            let count = (WORD_BITS - shift).min(bits.end - bits.start);
            let mask = (u64::MAX >> (WORD_BITS - count)) << shift;
            let word = &mut self.0[(bits.start / WORD_BITS) as usize];
            match mark {
                Mark::Free => *word &= !mask,
                Mark::Used => *word |= mask,
            }
            bits.start += count;
        }
    }

    pub fn is_used_from(&self, bit: u64) -> bool {
        self.find(bit, Mark::Free).is_none()
    }

    pub fn free_runs(&self) -> impl Iterator<Item = Range<u64>> {
        let mut end = 0;
        iter::from_fn(move || {
            let start = self.find(end, Mark::Free)?;
            end = self.find(start, Mark::Used).unwrap_or(GROUP_PAGES);
            Some(start..end)
        })
    }

    fn find(&self, mut from: u64, mark: Mark) -> Option<u64> {
        while let Some(&word) = self.0.get((from / WORD_BITS) as usize) {
            let matching = match mark {
                Mark::Free => !word,
                Mark::Used => word,
            };
            match matching >> (from % WORD_BITS) {
                0 => from = (from + 1).next_multiple_of(WORD_BITS),
                bits => return Some(from + u64::from(bits.trailing_zeros())),
            }
        }
        None
    }
}
