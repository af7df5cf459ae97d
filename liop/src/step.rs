//! The steps of an operation, and their answers. A variant's place in its enum is its wire code.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Version;

/// An object has two ordered sets of key-value pairs beside its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
#[cfg_attr(test, derive(proptest_derive::Arbitrary))]
pub enum Space {
    Attributes,
    Pairs,
}

pub type Pair = (Vec<u8>, Vec<u8>);

/// A condition on the object as it was before the operation. If one fails, nothing is done.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[cfg_attr(test, derive(proptest_derive::Arbitrary))]
pub enum Guard {
    /// Fails with `ENOENT`.
    Exists,
    /// Fails with `EEXIST`.
    Absent,
    /// Fails with `ECANCELED`, as those below do.
    VersionIs(Version),
    /// `None` asks that the key be absent, as all keys of an absent object are.
    ValueIs { space: Space, key: Vec<u8>, value: Option<Vec<u8>> },
    /// The key is absent, or its value sorts no later than this one. With big-endian tokens, it
    /// fences a writer that has been replaced.
    ValueAtMost { space: Space, key: Vec<u8>, value: Vec<u8> },
    /// Holes, and what lies past the end, count as zeroes.
    DataIs { offset: u64, data: Vec<u8> },
    /// The object is of an encrypted file. Fails with `EACCES`, ahead of any other guard. Without
    /// it, a read or a write of such an object fails with `ENOKEY`.
    Encrypted,
}

/// Every mutation but `Remove` creates the object if it is absent.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[cfg_attr(test, derive(proptest_derive::Arbitrary))]
pub enum Mutation {
    Create,
    /// The data is in the payload, from the next block boundary.
    Write {
        offset: u64,
        len: u32,
        checksums: Vec<u32>,
    },
    Append {
        len: u32,
        checksums: Vec<u32>,
    },
    /// Makes a hole, and leaves the size alone.
    Punch {
        offset: u64,
        len: u64,
    },
    Truncate {
        size: u64,
    },
    /// Removing an absent object succeeds.
    Remove,
    Set {
        space: Space,
        key: Vec<u8>,
        value: Vec<u8>,
    },
    Unset {
        space: Space,
        key: Vec<u8>,
    },
    /// From `from` up to but not including `until`.
    UnsetRange {
        space: Space,
        from: Vec<u8>,
        until: Option<Vec<u8>>,
    },
}

/// An absent object answers as an empty one does, except to `Stat`.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[cfg_attr(test, derive(proptest_derive::Arbitrary))]
pub enum Query {
    Stat,
    Read {
        offset: u64,
        len: u32,
    },
    /// Fails with `ERANGE` if the value is longer than `max_bytes`.
    Get {
        space: Space,
        key: Vec<u8>,
        max_bytes: u32,
    },
    /// Pairs in key order, each counting its lengths plus eight towards `max_bytes`. Fails with
    /// `ERANGE` if the first does not fit.
    Scan {
        space: Space,
        from: Vec<u8>,
        until: Option<Vec<u8>>,
        max_pairs: u32,
        max_bytes: u32,
    },
    /// Where a `Read` of as much would find data. It reads none.
    Map {
        offset: u64,
        len: u32,
    },
}

/// An operation either reads or changes an object, all at one instant.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[cfg_attr(test, derive(proptest_derive::Arbitrary))]
pub enum Steps {
    Queries(Vec<Query>),
    Mutations(Vec<Mutation>),
}

/// What a query found. There is one for each query, in order.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[cfg_attr(test, derive(proptest_derive::Arbitrary))]
pub enum Answer {
    Stat(Option<Stat>),
    /// The runs follow each other from the offset asked for, and stop at the object's end. Their
    /// data is next in the payload, and `checksum` covers it.
    Read {
        runs: Vec<Run>,
        checksum: u32,
    },
    Value(Option<Vec<u8>>),
    Pairs {
        pairs: Vec<Pair>,
        more: bool,
    },
    /// In order, with a hole between each two. A block that has any data counts as all data.
    Map(Vec<Range<u64>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[cfg_attr(test, derive(proptest_derive::Arbitrary))]
pub struct Stat {
    pub size: u64,
    pub version: Version,
}

/// A length of data or of hole. A hole shorter than a block may be sent as data: zeroes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[cfg_attr(test, derive(proptest_derive::Arbitrary))]
pub enum Run {
    Data(u32),
    Hole(u32),
}

impl Mutation {
    /// The length and checksums of the data that it takes from the payload, if it takes any.
    pub fn data(&self) -> Option<(usize, &[u32])> {
        match self {
            Self::Write { len, checksums, .. } | Self::Append { len, checksums } => {
                Some((*len as usize, checksums))
            }
            _ => None,
        }
    }
}
