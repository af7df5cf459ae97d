//! Messages: a head that a protocol encodes, and a payload that is never copied into it.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::Error;

/// The longest head, its kind included: a mebibyte of 9P or LIOP 1 data and the fields around it.
/// This limit and the next include a guard's [`SEAL_BYTES`](crate::SEAL_BYTES).
pub const MAX_HEAD_BYTES: usize = (1 << 20) + 4096;
/// A reply with no payload and a head of up to this length needs no [`Call::reply_bytes`](crate::Call).
pub const SMALL_HEAD_BYTES: usize = 4096;
pub const MAX_PAYLOAD_BYTES: usize = 4 << 20;
/// Kinds from this one up may carry a payload. Those below are framed exactly as 9P frames them.
pub const FIRST_BULK_KIND: u8 = 192;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The kind in one byte, then the body. Never empty.
    pub head: Bytes,
    pub payload: Payload,
}

impl Message {
    /// Encodes a protocol's enum of messages, whose discriminants are the kinds.
    pub fn encode(message: &impl BorshSerialize) -> Result<Self, Error> {
        let head = borsh::to_vec(message).map_err(|error| Error::Malformed(error.to_string()))?;
        Ok(Self { head: head.into(), payload: Payload::default() })
    }

    /// Decodes the whole head. Bytes left over are an error.
    pub fn decode<T: BorshDeserialize>(&self) -> Result<T, Error> {
        borsh::from_slice(&self.head).map_err(|error| Error::Malformed(error.to_string()))
    }

    pub fn with_payload(self, payload: impl Into<Payload>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    pub fn kind(&self) -> u8 {
        self.head[0]
    }

    /// Whether every fabric can carry the message.
    pub fn check(&self) -> Result<(), Error> {
        let kind = self.head.first().ok_or_else(|| Error::Malformed("it has no kind".into()))?;
        check_lengths(*kind, self.head.len(), self.payload.len())
    }
}

pub(crate) fn check_lengths(
    kind: u8,
    head_bytes: usize,
    payload_bytes: usize,
) -> Result<(), Error> {
    let payload_limit = if kind >= FIRST_BULK_KIND { MAX_PAYLOAD_BYTES } else { 0 };
    for (part, bytes, limit) in
        [("head", head_bytes, MAX_HEAD_BYTES), ("payload", payload_bytes, payload_limit)]
    {
        if bytes > limit {
            return Err(Error::TooLarge { part, bytes, limit });
        }
    }
    Ok(())
}

/// Bulk data, in segments that travel end to end.
///
/// A payload that has been received is one segment. On a server it starts on a page of the pool,
/// ready for direct I/O. Over RDMA, a segment from outside the pool is copied into it first.
#[derive(Clone, Debug, Default)]
pub struct Payload(Vec<Bytes>);

impl Payload {
    pub fn push(&mut self, segment: Bytes) {
        if !segment.is_empty() {
            self.0.push(segment);
        }
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn segments(&self) -> &[Bytes] {
        &self.0
    }

    pub fn into_segments(self) -> Vec<Bytes> {
        self.0
    }

    /// The payload in one piece, which costs a copy only if it is in several.
    pub fn into_bytes(mut self) -> Bytes {
        if self.0.len() > 1 { self.0.concat().into() } else { self.0.pop().unwrap_or_default() }
    }

    /// Fills `into`, which is exactly as long as the payload.
    pub fn copy_to(&self, mut into: &mut [u8]) {
        for segment in &self.0 {
            let (front, rest) = into.split_at_mut(segment.len());
            front.copy_from_slice(segment);
            into = rest;
        }
    }
}

impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.clone().into_bytes() == other.clone().into_bytes()
    }
}

impl Eq for Payload {}

impl From<Bytes> for Payload {
    fn from(segment: Bytes) -> Self {
        [segment].into_iter().collect()
    }
}

impl FromIterator<Bytes> for Payload {
    fn from_iter<I: IntoIterator<Item = Bytes>>(segments: I) -> Self {
        Self(segments.into_iter().filter(|segment| !segment.is_empty()).collect())
    }
}
