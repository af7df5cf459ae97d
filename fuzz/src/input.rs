//! The make-up of inputs: parts, placeholders, and values that must survive a round trip.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Outcome;

/// Unlike a length, it stays right when a mutation makes a part longer or shorter.
const SEPARATOR: &[u8] = b"\n--\n";
const MAX_PARTS: usize = 32;

pub fn join(parts: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    Vec::from_iter(parts).join(SEPARATOR)
}

/// At least one, which may be empty.
pub fn parts(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    split(input, SEPARATOR).take(MAX_PARTS)
}

/// The first parts. Those that are missing are empty.
pub fn first_parts<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut parts = parts(input);
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

pub fn replace(bytes: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    Vec::from_iter(split(bytes, old)).join(new)
}

fn split<'a>(bytes: &'a [u8], mark: &[u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut rest = Some(bytes);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = bytes.windows(mark.len()).position(|it| it[0] == mark[0] && it == mark);
        rest = end.map(|end| &bytes[end + mark.len()..]);
        Some(&bytes[..end.unwrap_or(bytes.len())])
    })
}

/// Stands in a seed for a number that is known only when it is sent, such as an epoch.
#[derive(Clone, Copy)]
pub struct Placeholder(pub [u8; 8]);

impl Placeholder {
    pub const EPOCH: Self = Self(*b"<epoch >");
    /// One that no earlier input has used, so that its requests are not taken for retries.
    pub const CLIENT: Self = Self(*b"<client>");

    pub const fn number(self) -> u64 {
        u64::from_le_bytes(self.0)
    }
}

pub fn fill(bytes: &[u8], values: impl IntoIterator<Item = (Placeholder, u64)>) -> Vec<u8> {
    values.into_iter().fold(bytes.to_vec(), |bytes, (placeholder, value)| {
        replace(&bytes, &placeholder.0, &value.to_le_bytes())
    })
}

pub fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("what was decoded, or made for a seed, can be encoded")
}

/// For a type whose every value has one encoding.
pub fn decode_exactly<T: BorshSerialize + BorshDeserialize>(bytes: &[u8]) -> Outcome<T> {
    let value = borsh::from_slice(bytes)?;
    assert!(encode(&value) == bytes, "a value encodes to other bytes than it came from");
    Ok(value)
}

/// For a type with maps in it, whose entries may come in any order.
pub fn decode<T: BorshSerialize + BorshDeserialize>(bytes: &[u8]) -> Outcome<T> {
    let value = borsh::from_slice(bytes)?;
    decode_exactly::<T>(&encode(&value)).expect("what was encoded can be decoded");
    Ok(value)
}
