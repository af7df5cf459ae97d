//! AES-256-GCM over the messages of one connection.
//!
//! ```text
//! signed      kind body                payload_bytes[4] number[8] tag[16]
//! encrypted   kind body payload_tag[16] payload_bytes[4] number[8] tag[16]
//! ```
//!
//! A call's number is its nonce, and its reply's too, under the other key. So a reply fits no
//! other call. The last tag covers all before it. Encryption hides the body and the payload.

use std::cell::Cell;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, MAX_TAG_LEN, NONCE_LEN, Nonce, Tag, UnboundKey};

use crate::Secret;

const FIELD_BYTES: usize = 12;
/// The most that a seal adds to a head.
pub const SEAL_BYTES: usize = FIELD_BYTES + 2 * MAX_TAG_LEN;
/// One key seals no more. TLS 1.3 has much the same limit for this cipher.
const MAX_SEALED_BYTES: u64 = 1 << 38;

pub struct Seals {
    pub calls: Seal,
    pub replies: Seal,
}

/// For one direction. No `number` may be sealed twice, in whichever way.
pub struct Seal {
    key: LessSafeKey,
    sealed_bytes: Cell<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message was altered or replayed on its way")]
pub struct Forgery;

/// Each has its own nonces.
#[derive(Clone, Copy)]
enum Part {
    Head = 0,
    Payload = 1,
}

impl Seal {
    pub(crate) fn new(secret: &Secret) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, secret.bytes()).expect("a secret is a key");
        Self { key: LessSafeKey::new(key), sealed_bytes: Cell::new(0) }
    }

    /// Whether the connection should make way for a new one.
    pub fn is_spent(&self) -> bool {
        self.sealed_bytes.get() > MAX_SEALED_BYTES
    }

    /// The head, readable, and its seal.
    pub fn sign(&self, number: u64, head: &[u8], payload_bytes: usize) -> Vec<u8> {
        let mut sealed = Vec::with_capacity(head.len() + SEAL_BYTES);
        sealed.extend_from_slice(head);
        sealed.extend(fields(payload_bytes, number));
        let tag = self.seal(Part::Head, number, &sealed, &mut []);
        sealed.extend(tag);
        sealed
    }

    /// The length of the head that [`sign`](Self::sign) was given, and its number.
    pub fn verify(&self, sealed: &[u8], payload_bytes: usize) -> Result<(usize, u64), Forgery> {
        let (head, number, tag) = split(sealed, payload_bytes)?;
        let signed = &sealed[..head.len() + FIELD_BYTES];
        self.open(Part::Head, number, signed, &mut [], tag).map(|()| (head.len(), number))
    }

    /// Encrypts the payload where it lies, and returns the head, which must not be empty.
    pub fn encrypt(&self, number: u64, head: &[u8], payload: &mut [u8]) -> Vec<u8> {
        let mut sealed = [head, &self.seal(Part::Payload, number, &[], payload)].concat();
        let tag = self.seal(Part::Head, number, &head[..1], &mut sealed[1..]);
        sealed.extend(fields(payload.len(), number).chain(tag));
        sealed
    }

    /// Decrypts the payload where it lies, and returns the head and its number.
    pub fn decrypt(&self, sealed: &[u8], payload: &mut [u8]) -> Result<(Vec<u8>, u64), Forgery> {
        let (hidden, number, tag) = split(sealed, payload.len())?;
        let mut head = hidden.to_vec();
        self.open(Part::Head, number, &hidden[..1], &mut head[1..], tag)?;
        let (rest, &tag) = head.split_last_chunk().filter(|it| !it.0.is_empty()).ok_or(Forgery)?;
        head.truncate(rest.len());
        self.open(Part::Payload, number, &[], payload, tag).map(|()| (head, number))
    }

    fn seal(&self, part: Part, number: u64, clear: &[u8], hidden: &mut [u8]) -> [u8; MAX_TAG_LEN] {
        self.sealed_bytes.update(|bytes| bytes + (clear.len() + hidden.len()) as u64);
        let (nonce, clear) = (nonce(part, number), Aad::from(clear));
        let tag = self.key.seal_in_place_separate_tag(nonce, clear, hidden);
        tag.ok().and_then(|tag| tag.as_ref().try_into().ok()).expect("a message is short enough")
    }

    fn open(
        &self,
        part: Part,
        number: u64,
        clear: &[u8],
        hidden: &mut [u8],
        tag: [u8; MAX_TAG_LEN],
    ) -> Result<(), Forgery> {
        let (nonce, clear) = (nonce(part, number), Aad::from(clear));
        let opening =
            self.key.open_in_place_separate_tag(nonce, clear, Tag::from(tag), hidden, 0..);
        opening.map(drop).map_err(|_| Forgery)
    }
}

fn fields(payload_bytes: usize, number: u64) -> impl Iterator<Item = u8> {
    (payload_bytes as u32).to_le_bytes().into_iter().chain(number.to_le_bytes())
}

/// What comes before the fields, which is not empty, the number, and the tag.
fn split(sealed: &[u8], payload_bytes: usize) -> Result<(&[u8], u64, [u8; MAX_TAG_LEN]), Forgery> {
    let (rest, &tag) = sealed.split_last_chunk().ok_or(Forgery)?;
    let (rest, &number) = rest.split_last_chunk().ok_or(Forgery)?;
    let (head, &claimed_bytes) = rest.split_last_chunk().ok_or(Forgery)?;
    let fits = !head.is_empty() && u32::from_le_bytes(claimed_bytes) as usize == payload_bytes;
    fits.then_some((head, u64::from_le_bytes(number), tag)).ok_or(Forgery)
}

/// A head's is laid out as Noise has it for AES-GCM.
fn nonce(part: Part, number: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[0] = part as u8;
    nonce[NONCE_LEN - 8..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}
