//! The group table: a summary of each bitmap, which is all that stays in memory.
//!
//! The table and each bitmap have two slots. A checkpoint writes only to those that the one
//! before it does not use.

use borsh::{BorshDeserialize, BorshSerialize};

use super::bitmap::{Bitmap, GROUP_PAGES};
use crate::store::anchor::Anchor;
use crate::store::error::{Part, Result};
use crate::store::medium::{Medium, Run, checksum, damaged, encode, length};
use crate::store::superblock::Layout;

#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub struct Summary {
    /// If every page is free, the bitmap is not read, and may never have been written.
    pub free_pages: u16,
    pub longest_free_run: u16,
    pub slot: u8,
    pub checksum: u32,
}

#[derive(Clone)]
pub struct Groups {
    layout: Layout,
    pub summaries: Vec<Summary>,
}

impl Groups {
    pub fn table_bytes(groups: u64) -> usize {
        size_of::<u32>() + groups as usize * encode(&Summary::default()).len()
    }

    pub fn blank(layout: &Layout) -> Self {
        let summary = |start| {
            let pages = GROUP_PAGES.min(layout.data.end - start) as u16;
            Summary { free_pages: pages, longest_free_run: pages, ..Summary::default() }
        };
        let starts = layout.data.clone().step_by(GROUP_PAGES as usize);
        Self { layout: layout.clone(), summaries: starts.map(summary).collect() }
    }

    pub async fn load(medium: &Medium, layout: &Layout, anchor: &Anchor) -> Result<Self> {
        let mut groups = Self::blank(layout);
        let page = groups.table_page(anchor.generation);
        let len = Self::table_bytes(groups.summaries.len() as u64);
        let table = medium.load(page, len).await?;
        let is_sound = |(summary, blank): (&Summary, &Summary)| {
            summary.slot < 2
                && (summary.longest_free_run..=blank.free_pages).contains(&summary.free_pages)
        };
        groups.summaries = borsh::from_slice::<Vec<Summary>>(&table)
            .ok()
            .filter(|_| checksum(&table) == anchor.table_checksum)
            .filter(|summaries| summaries.iter().zip(&groups.summaries).all(is_sound))
            .ok_or(damaged(Part::FreeSpace, page))?;
        Ok(groups)
    }

    /// Writes the table, and returns its checksum.
    pub async fn save(&self, medium: &Medium, generation: u64) -> Result<u32> {
        let table = encode(&self.summaries);
        medium.save(self.table_page(generation), &table).await?;
        Ok(checksum(&table))
    }

    pub fn free_pages(&self) -> u64 {
        let free = self.summaries.iter().map(|summary| summary.free_pages);
        free.map(u64::from).sum()
    }

    pub fn group_of(&self, page: u64) -> usize {
        ((page - self.layout.data.start) / GROUP_PAGES) as usize
    }

    pub fn pages_of(&self, group: usize) -> Run {
        let start = self.layout.data.start + group as u64 * GROUP_PAGES;
        start..self.layout.data.end.min(start + GROUP_PAGES)
    }

    pub async fn load_bitmap(&self, medium: &Medium, group: usize) -> Result<Bitmap> {
        let (summary, pages) = (self.summaries[group], length(&self.pages_of(group)));
        if u64::from(summary.free_pages) == pages {
            return Ok(Bitmap::blank(pages));
        }
        let page = self.bitmap_page(group, summary.slot);
        let bytes = medium.read(page..page + 1).await?;
        let bitmap = Bitmap::from_page(&bytes);
        if checksum(&bytes) != summary.checksum || !bitmap.is_used_from(pages) {
            return Err(damaged(Part::FreeSpace, page));
        }
        Ok(bitmap)
    }

    /// Takes `bitmap` as the group's, and returns the page to write it to, with its bytes.
    pub fn adopt_bitmap(&mut self, group: usize, slot: u8, bitmap: &Bitmap) -> (u64, Vec<u8>) {
        let bytes = bitmap.to_page();
        let mut summary = Summary { slot, checksum: checksum(&bytes), ..Summary::default() };
        for run in bitmap.free_runs() {
            summary.free_pages += length(&run) as u16;
            summary.longest_free_run = summary.longest_free_run.max(length(&run) as u16);
        }
        self.summaries[group] = summary;
        (self.bitmap_page(group, slot), bytes)
    }

    fn table_page(&self, generation: u64) -> u64 {
        self.layout.tables.start + generation % 2 * (length(&self.layout.tables) / 2)
    }

    fn bitmap_page(&self, group: usize, slot: u8) -> u64 {
        self.layout.bitmaps.start + 2 * group as u64 + u64::from(slot)
    }
}
