//! A secret, the public key that stands for it, and all that a key file holds.

use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use curve25519_dalek::MontgomeryPoint;
use ring::hmac;
use ring::rand::{SystemRandom, generate};
use zeroize::Zeroizing;

use crate::{Authority, AuthorityKey, Signed};

pub(crate) const KEY_BYTES: usize = 32;

/// It is wiped when dropped, and prints as nothing.
#[derive(Clone)]
pub struct Secret(Zeroizing<[u8; KEY_BYTES]>);

/// Of X25519.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct PublicKey(pub(crate) [u8; KEY_BYTES]);

/// What a process needs to prove who it is, and to know its cluster.
#[derive(Clone, Debug)]
pub struct Identity {
    pub name: String,
    pub secret: Secret,
    pub cluster: AuthorityKey,
    /// For a key that is not in the map, but was delegated by one that is.
    pub warrant: Option<Signed>,
}

impl Secret {
    /// # Panics
    /// If the kernel has no `getrandom`.
    pub fn random() -> Self {
        Self::from(generate::<[u8; KEY_BYTES]>(&SystemRandom::new()).expect("getrandom").expose())
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(MontgomeryPoint::mul_base_clamped(*self.0).to_bytes())
    }

    /// For the key file alone.
    pub fn to_hex(&self) -> Zeroizing<String> {
        hex::encode(self.bytes()).into()
    }

    /// A secret for one purpose, which tells nothing of this one or of those for others.
    pub(crate) fn derive(&self, purpose: &[u8]) -> Self {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.bytes()), purpose);
        Self::from(<[u8; KEY_BYTES]>::try_from(tag.as_ref()).expect("SHA-256 is as long as a key"))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &*self.0
    }
}

impl Identity {
    /// A monitor's secret is the cluster's own.
    pub fn authority(&self) -> Option<Authority> {
        Some(Authority::new(self.secret.clone())).filter(|it| it.key() == self.cluster)
    }
}

impl From<[u8; KEY_BYTES]> for Secret {
    fn from(bytes: [u8; KEY_BYTES]) -> Self {
        Self(bytes.into())
    }
}

impl FromStr for Secret {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        from_hex(text).map(Self::from)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

pub(crate) fn from_hex(text: &str) -> Result<[u8; KEY_BYTES], &'static str> {
    let mut bytes = [0; KEY_BYTES];
    let decoded = hex::decode_to_slice(text, &mut bytes);
    decoded.map(|()| bytes).map_err(|_| "expected 64 hexadecimal digits; copy the file again")
}
