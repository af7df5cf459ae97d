//! The record that makes a checkpoint the current one. It is kept twice.

use borsh::{BorshDeserialize, BorshSerialize};

use super::error::{Part, Result};
use super::index::{Link, ObjectId};
use super::medium::{MAX_COUNT, Medium, damaged, length};
use super::superblock::{Superblock, seal, unseal};

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Anchor {
    pub nonce: u64,
    /// Counts checkpoints. Its lowest bit picks the group table.
    pub generation: u64,
    pub table_checksum: u32,
    /// The log position up to which the index holds everything.
    pub log_tail: u64,
    pub root: Option<Link>,
    pub index_nodes: u64,
    pub next_object: ObjectId,
}

impl Anchor {
    pub fn first(nonce: u64, table_checksum: u32) -> Self {
        Self {
            nonce,
            generation: 0,
            table_checksum,
            log_tail: 0,
            root: None,
            index_nodes: 0,
            next_object: ObjectId::default(),
        }
    }

    /// The newer copy, and the pages of those that do not match it. Either copy is safe to start
    /// from, because nothing that the older one needs is reused until both have been replaced.
    pub async fn read(medium: &Medium, superblock: &Superblock) -> Result<(Self, Vec<u64>)> {
        let pages = superblock.layout.anchors.clone();
        let mut copies = Vec::new();
        for page in pages.clone() {
            let copy = unseal::<Self>(&medium.read(page..page + 1).await?);
            let copy = copy.filter(|copy| copy.suits(superblock));
            if copy.is_none() {
                tracing::warn!("{}", damaged(Part::Anchor, page));
            }
            copies.push(copy);
        }
        let newest = copies.iter().flatten().max_by_key(|copy| copy.generation);
        let anchor = newest.ok_or(damaged(Part::Anchor, pages.start))?;
        let stale = pages.zip(&copies);
        let stale = stale.filter(|(_, copy)| copy.as_ref() != newest);
        Ok((anchor.clone(), stale.map(|(page, _)| page).collect()))
    }

    fn suits(&self, superblock: &Superblock) -> bool {
        let data = &superblock.layout.data;
        self.nonce == superblock.nonce
            && self.generation.max(self.log_tail).max(self.next_object.0) < MAX_COUNT
            && self.index_nodes <= length(data)
            && self.root.is_none_or(|root| data.contains(&root.page))
    }

    pub async fn write(&self, medium: &Medium, superblock: &Superblock) -> Result<()> {
        for page in superblock.layout.anchors.clone() {
            self.write_copy(medium, page).await?;
        }
        Ok(())
    }

    pub async fn write_copy(&self, medium: &Medium, page: u64) -> Result<()> {
        let copy = medium.padded(&seal(self)).await;
        medium.write_durably(page, vec![copy]).await
    }
}
