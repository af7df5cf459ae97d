//! AES-256-GCM over the messages of one connection.
//!
//! ```text
//! head  payload_bytes[4] number[8] tag[16]
//! ```
//!
//! A call's number is its nonce, and its reply's too, under the other key. So a reply fits no
//! other call. The tag covers all before it.

use std::cell::Cell;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, Tag, UnboundKey};

use crate::Secret;

const FIELD_BYTES: usize = 12;
/// What a seal adds to a head.
pub const SEAL_BYTES: usize = FIELD_BYTES + MAX_TAG_LEN;
/// One key seals no more. TLS 1.3 has much the same limit for this cipher.
const MAX_SEALED_BYTES: u64 = 1 << 38;

pub struct Seals {
    pub calls: Seal,
    pub replies: Seal,
}

/// For one direction.
pub struct Seal {
    key: LessSafeKey,
    sealed_bytes: Cell<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message was altered or replayed on its way")]
pub struct Forgery;

impl Seal {
    pub(crate) fn new(secret: &Secret) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, secret.bytes()).expect("a secret is a key");
        Self { key: LessSafeKey::new(key), sealed_bytes: Cell::new(0) }
    }

    /// Whether the connection should make way for a new one.
    pub fn is_spent(&self) -> bool {
        self.sealed_bytes.get() > MAX_SEALED_BYTES
    }

    /// The head, readable, and its seal. No `number` may be used twice.
    pub fn sign(&self, number: u64, head: &[u8], payload_bytes: usize) -> Vec<u8> {
        let mut sealed = with_fields(head, payload_bytes, number);
        let tag = self.seal(number, &sealed, &mut []);
        sealed.extend_from_slice(tag.as_ref());
        sealed
    }

    /// The length of the head that [`sign`](Self::sign) was given, and its number.
    pub fn verify(&self, sealed: &[u8], payload_bytes: usize) -> Result<(usize, u64), Forgery> {
        let (signed, tag) = sealed.split_last_chunk().ok_or(Forgery)?;
        let (head, number) = without_fields(signed, payload_bytes)?;
        self.open(number, signed, &mut [], Tag::from(*tag)).map(|()| (head.len(), number))
    }

    /// Contents that only the other end can read, under the same rule for `number`.
    pub fn hide(&self, number: u64, mut contents: Vec<u8>) -> Vec<u8> {
        let tag = self.seal(number, &[], &mut contents);
        contents.extend_from_slice(tag.as_ref());
        contents
    }

    pub fn reveal(&self, number: u64, hidden: &[u8]) -> Result<Vec<u8>, Forgery> {
        let (contents, tag) = hidden.split_last_chunk().ok_or(Forgery)?;
        let mut contents = contents.to_vec();
        self.open(number, &[], &mut contents, Tag::from(*tag)).map(|()| contents)
    }

    fn seal(&self, number: u64, clear: &[u8], hidden: &mut [u8]) -> Tag {
        self.sealed_bytes.update(|bytes| bytes + (clear.len() + hidden.len()) as u64);
        let sealing = self.key.seal_in_place_separate_tag(nonce(number), Aad::from(clear), hidden);
        sealing.expect("a message is far below GCM's limit")
    }

    fn open(&self, number: u64, clear: &[u8], hidden: &mut [u8], tag: Tag) -> Result<(), Forgery> {
        let (nonce, clear) = (nonce(number), Aad::from(clear));
        let opening = self.key.open_in_place_separate_tag(nonce, clear, tag, hidden, 0..);
        opening.map(drop).map_err(|_| Forgery)
    }
}

fn with_fields(head: &[u8], payload_bytes: usize, number: u64) -> Vec<u8> {
    let mut sealed = Vec::with_capacity(head.len() + SEAL_BYTES);
    sealed.extend_from_slice(head);
    sealed.extend((payload_bytes as u32).to_le_bytes());
    sealed.extend(number.to_le_bytes());
    sealed
}

fn without_fields(signed: &[u8], payload_bytes: usize) -> Result<(&[u8], u64), Forgery> {
    let (rest, number) = signed.split_last_chunk().ok_or(Forgery)?;
    let (head, claimed_bytes) = rest.split_last_chunk().ok_or(Forgery)?;
    let fits = !head.is_empty() && u32::from_le_bytes(*claimed_bytes) as usize == payload_bytes;
    fits.then_some((head, u64::from_le_bytes(*number))).ok_or(Forgery)
}

/// As Noise lays it out for AES-GCM.
fn nonce(number: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[NONCE_LEN - 8..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}
