//! What clients, proxies and OSDs agree on about the objects of an encrypted file.
//!
//! Ciphertext comes in whole *cells*, each where its plaintext would be. So an object whose bytes
//! end within a cell has a [`Tail`]. `docs/encryption.md` argues why one for each object is enough.

use std::ops::Range;

use penstock_transport::wire::Errno;

use crate::{Answer, Guard, MAX_OBJECT_BYTES, Mutation, Query, Space};

pub const CELL_BYTES: u64 = 16;
/// `ENOKEY`
pub const NO_KEY: Errno = Errno(126);

const SPACE: Space = Space::Attributes;
const KEY: &[u8] = b"tail";

/// The offset within a cell, if there is one, from which the rest of that cell counts as zeroes.
/// It lets a proxy measure and cut an object to the byte, without the key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tail(Option<u64>);

/// The cells that hold any of `span`.
pub fn cells_around(span: Range<u64>) -> Range<u64> {
    span.start - span.start % CELL_BYTES..span.end.next_multiple_of(CELL_BYTES)
}

impl Tail {
    pub const NONE: Self = Self(None);

    /// That of an object which ends here.
    pub fn at(end: u64) -> Self {
        Self(Some(end).filter(|end| !end.is_multiple_of(CELL_BYTES)))
    }

    pub fn offset(self) -> Option<u64> {
        self.0
    }

    /// Where its cell starts.
    pub fn cell(self) -> Option<u64> {
        self.0.map(|offset| offset - offset % CELL_BYTES)
    }

    /// The size that an object of this size would have in clear.
    pub fn plain_bytes(self, stored_bytes: u64) -> u64 {
        self.0.filter(|it| it.next_multiple_of(CELL_BYTES) == stored_bytes).unwrap_or(stored_bytes)
    }

    pub fn query() -> Query {
        Query::Get { space: SPACE, key: KEY.into(), max_bytes: size_of::<u64>() as u32 }
    }

    /// From answers whose last is to [`query`](Self::query).
    pub fn among(answers: &[Answer]) -> Result<Self, Errno> {
        match answers.last() {
            Some(Answer::Value(None)) => Ok(Self::NONE),
            Some(Answer::Value(Some(value))) => decode(value).ok_or(Errno::EIO),
            _ => Err(Errno::EPROTO),
        }
    }

    /// Holds while the object has this one.
    pub fn guard(self) -> Guard {
        Guard::ValueIs { space: SPACE, key: KEY.into(), value: self.0.map(encode) }
    }

    /// Holds while the object has none before `offset`.
    pub fn none_before(offset: u64) -> Guard {
        Guard::ValueAtMost { space: SPACE, key: KEY.into(), value: encode(offset) }
    }

    /// Gives the object this one.
    pub fn mutation(self) -> Mutation {
        match self.0 {
            Some(offset) => Mutation::Set { space: SPACE, key: KEY.into(), value: encode(offset) },
            None => Mutation::Unset { space: SPACE, key: KEY.into() },
        }
    }

    /// Whether it is the [`mutation`](Self::mutation) of some tail.
    pub fn is_set_by(mutation: &Mutation) -> bool {
        match mutation {
            Mutation::Set { space: SPACE, key, value } => key == KEY && decode(value).is_some(),
            Mutation::Unset { space: SPACE, key } => key == KEY,
            _ => false,
        }
    }
}

/// Later offsets sort first, which is what `ValueAtMost` needs.
fn encode(offset: u64) -> Vec<u8> {
    (!offset).to_be_bytes().into()
}

fn decode(value: &[u8]) -> Option<Tail> {
    let offset = !u64::from_be_bytes(value.try_into().ok()?);
    Some(Tail::at(offset)).filter(|&tail| tail != Tail::NONE && offset < MAX_OBJECT_BYTES)
}
