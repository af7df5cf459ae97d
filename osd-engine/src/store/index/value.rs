//! What the leaves of the index hold.

use borsh::{BorshDeserialize, BorshSerialize};

use super::key::{self, Kind};
use super::node::Link;
use crate::store::Stat;
use crate::store::extent::Extent;
use crate::store::medium::{MAX_COUNT, Run, pages_for};
use crate::store::transaction::{MAX_OBJECT_BYTES, MAX_VALUE_BYTES};

/// The longest key and value, together, of a pair that stays in its leaf. Two fit a node.
pub const MAX_INLINE_BYTES: usize = 2000;

/// Stands for an object's name in the keys of its members. It is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct ObjectId(pub u64);

#[derive(Clone, Copy, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Head {
    pub id: ObjectId,
    pub stat: Stat,
    pub is_stage: bool,
}

#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Value {
    Head(Head) = 0,
    Extent(Extent) = 1,
    Inline(Vec<u8>) = 2,
    /// A pair's value in pages of its own, the last one padded with zeroes.
    Spilled {
        len: u32,
        pages: Vec<Link>,
    } = 3,
}

impl Value {
    /// Whether a checkpoint could have put it under `key`, in a store with this `data` area.
    pub fn is_sound(&self, key: &[u8], data: &Run) -> bool {
        match (self, key::kind(key)) {
            (Self::Head(head), Some(Kind::Head)) => {
                head.id.0 < MAX_COUNT && head.stat.size <= MAX_OBJECT_BYTES
            }
            (Self::Extent(extent), Some(Kind::Extent { end })) => {
                extent.is_sound(data) && extent.end() == end
            }
            (Self::Inline(_), Some(Kind::Pair)) => true,
            (Self::Spilled { len, pages }, Some(Kind::Pair)) => {
                *len as usize <= MAX_VALUE_BYTES
                    && pages.len() as u64 == pages_for(*len as usize)
                    && pages.iter().all(|link| data.contains(&link.page))
            }
            _ => false,
        }
    }

    /// The length of a pair's value.
    pub fn pair_bytes(&self) -> usize {
        match self {
            Self::Inline(bytes) => bytes.len(),
            Self::Spilled { len, .. } => *len as usize,
            Self::Head(_) | Self::Extent(_) => 0,
        }
    }

    /// The pages that it keeps in use.
    pub fn pages(&self) -> Vec<Run> {
        match self {
            Self::Head(_) | Self::Inline(_) => Vec::new(),
            Self::Extent(extent) => vec![extent.pages()],
            Self::Spilled { pages, .. } => pages.iter().map(Link::run).collect(),
        }
    }
}
