//! The keys of the index. Numbers are big-endian, so that they sort.
//!
//! ```text
//! head     | 0 | name |
//! pair     | 1 | object id | 0 | space | key |
//! extent   | 1 | object id | 1 | end offset  |
//!                          `-- the member ---'
//! ```

use std::ops::Range;

use super::value::ObjectId;
use crate::store::transaction::MAX_KEY_BYTES;

pub type Key = Vec<u8>;

const HEAD: u8 = 0;
const MEMBER: u8 = 1;
const PAIR: u8 = 0;
const EXTENT: u8 = 1;

/// The bytes before the name in a head's key.
pub const HEAD_PREFIX_BYTES: usize = 1;
/// The bytes before the member in a key.
pub const OWNER_BYTES: usize = 9;
/// The bytes before the caller's key in a pair's member.
pub const PAIR_PREFIX_BYTES: usize = 2;
/// A pair's. A branch has room for several, so the tree narrows towards its root.
pub const LONGEST_BYTES: usize = OWNER_BYTES + PAIR_PREFIX_BYTES + MAX_KEY_BYTES;

pub enum Kind {
    Head,
    Pair,
    Extent { end: u64 },
}

pub fn kind(key: &[u8]) -> Option<Kind> {
    match (key.first()?, key.get(OWNER_BYTES..).unwrap_or_default()) {
        (&HEAD, _) => Some(Kind::Head),
        (&MEMBER, [PAIR, _space, ..]) => Some(Kind::Pair),
        (&MEMBER, [EXTENT, end @ ..]) => {
            Some(Kind::Extent { end: u64::from_be_bytes(end.try_into().ok()?) })
        }
        _ => None,
    }
}

pub fn head(name: &[u8]) -> Key {
    [&[HEAD], name].concat()
}

pub fn heads(from: &[u8], until: Option<&[u8]>) -> Range<Key> {
    head(from)..until.map_or(vec![HEAD + 1], head)
}

pub fn member(object: ObjectId, member: &[u8]) -> Key {
    [&[MEMBER][..], &object.0.to_be_bytes(), member].concat()
}

pub fn members(object: ObjectId, members: &Range<Key>) -> Range<Key> {
    member(object, &members.start)..member(object, &members.end)
}

pub fn all_members(object: ObjectId) -> Range<Key> {
    member(object, &[])..member(ObjectId(object.0 + 1), &[])
}

/// A pair as a member of its object.
pub fn pair(space: u8, key: &[u8]) -> Key {
    [&[PAIR, space], key].concat()
}

pub fn pairs(space: u8, from: &[u8], until: Option<&[u8]>) -> Range<Key> {
    let end = match (until, space.checked_add(1)) {
        (Some(until), _) => pair(space, until),
        (None, Some(next)) => pair(next, &[]),
        (None, None) => vec![PAIR + 1],
    };
    pair(space, from)..end
}

pub fn extent(object: ObjectId, end: u64) -> Key {
    let (object, end) = (object.0.to_be_bytes(), end.to_be_bytes());
    [&[MEMBER][..], &object, &[EXTENT], &end].concat()
}

/// The extents whose last byte is in `span`.
pub fn extents(object: ObjectId, span: &Range<u64>) -> Range<Key> {
    extent(object, span.start + 1)..extent(object, span.end + 1)
}
