//! The key of an encrypted dataset, and the form in which the cluster map keeps it.
//!
//! It is random, and wrapped under the secret of a key file. So the file can be replaced without
//! touching any data.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Salt};
use ring::rand::{SystemRandom, generate};
use zeroize::Zeroizing;

use crate::keys::KEY_BYTES;
use crate::{FileCipher, Secret};

const FINGERPRINT_BYTES: usize = 8;
const TAG_BYTES: usize = 16;

#[derive(Clone, Debug)]
pub struct DatasetKey(Secret);

/// A [`DatasetKey`] under AES-256-GCM. It tells nothing to whoever lacks the key file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct WrappedKey {
    pub fingerprint: Fingerprint,
    nonce: [u8; NONCE_LEN],
    ciphertext: [u8; KEY_BYTES],
    tag: [u8; TAG_BYTES],
}

/// Names the secret of a key file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Fingerprint([u8; FINGERPRINT_BYTES]);

impl DatasetKey {
    pub fn random() -> Self {
        Self(Secret::random())
    }

    /// # Panics
    /// If the kernel has no `getrandom`.
    pub fn wrap_in(&self, secret: &Secret) -> WrappedKey {
        let nonce: [u8; NONCE_LEN] = generate(&SystemRandom::new()).expect("getrandom").expose();
        let (mut ciphertext, mut tag) = ([0; KEY_BYTES], [0; TAG_BYTES]);
        ciphertext.copy_from_slice(self.0.bytes());
        let once = Nonce::assume_unique_for_key(nonce);
        let sealed =
            wrapper(secret).seal_in_place_separate_tag(once, Aad::empty(), &mut ciphertext);
        tag.copy_from_slice(sealed.expect("a key is short").as_ref());
        WrappedKey { fingerprint: Fingerprint::of(secret), nonce, ciphertext, tag }
    }

    /// No two files have the same, since inode numbers are never reused.
    pub fn cipher_for(&self, inode: u64, generation: u32) -> FileCipher {
        let extracted = Salt::new(HKDF_SHA256, &[]).extract(self.0.bytes());
        let derive = |purpose: &[u8]| {
            let info = [purpose, &inode.to_le_bytes(), &generation.to_le_bytes()];
            let mut key = Zeroizing::new([0; KEY_BYTES]);
            let filled = extracted.expand(&info, HKDF_SHA256).and_then(|it| it.fill(&mut *key));
            filled.map(|()| key).expect("SHA-256 is as long as a key")
        };
        FileCipher::new(&derive(b"penstock data"), &derive(b"penstock tweak"))
    }
}

impl WrappedKey {
    /// `None` unless it was wrapped in this secret.
    pub fn open(&self, secret: &Secret) -> Option<DatasetKey> {
        let (nonce, tag) = (Nonce::assume_unique_for_key(self.nonce), Tag::from(self.tag));
        let mut key = Zeroizing::new(self.ciphertext);
        wrapper(secret)
            .open_in_place_separate_tag(nonce, Aad::empty(), tag, &mut *key, 0..)
            .ok()?;
        Some(DatasetKey(Secret::from(*key)))
    }
}

impl Fingerprint {
    pub fn of(secret: &Secret) -> Self {
        let derived = secret.derive(b"penstock fingerprint");
        Self(*derived.bytes().first_chunk().expect("a secret is longer"))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

fn wrapper(secret: &Secret) -> LessSafeKey {
    let key = UnboundKey::new(&AES_256_GCM, secret.derive(b"penstock wrapping").bytes());
    LessSafeKey::new(key.expect("a secret is as long as an AES-256 key"))
}

#[cfg(test)]
mod tests {
    use ring::digest::{SHA256, digest};

    use super::*;

    /// The bytes 0 to 31, wrapped in 32 sevens. OpenSSL worked out this and the ciphertext below.
    const WRAPPED: &str = "62f270173dbdebbf090909090909090909090909\
                           b4168d7cf74ef8c66e7b61b61e8b3ac1b237d2de82b98f49dc990dba79f913c1\
                           7fcfa2b405eee3ed0f9545ccfa6c669a";
    const CIPHERTEXT_SHA256: &str =
        "ced58faa8e8aed7ed0a9d17ddbb4175eaea7ee4333c4f048c7f07cddcb0bbf89";

    fn cipher() -> FileCipher {
        let wrapped: WrappedKey = borsh::from_slice(&hex::decode(WRAPPED).unwrap()).unwrap();
        let secret = Secret::from([7; KEY_BYTES]);
        assert_eq!(wrapped.fingerprint, Fingerprint::of(&secret));
        wrapped.open(&secret).unwrap().cipher_for(0x0002_0000_0000_0009, 1)
    }

    fn two_blocks() -> Vec<u8> {
        (0..8192).map(|index| (index % 251) as u8).collect()
    }

    #[test]
    fn the_format_matches_its_vectors_however_a_block_is_divided() {
        for split in [0, 16, 4080, 4096, 4112] {
            let mut data = two_blocks();
            let (front, back) = data.split_at_mut(split);
            cipher().encrypt(3, 5 * 4096, front);
            cipher().encrypt(3, 5 * 4096 + split as u64, back);
            assert_eq!(hex::encode(&data[..16]), "89dcfd9d0027ef7b477a9079cce27e9b");
            assert_eq!(hex::encode(digest(&SHA256, &data)), CIPHERTEXT_SHA256);
        }
    }

    #[test]
    fn a_cell_of_zeroes_is_a_hole() {
        let (mut data, mut expected) = (two_blocks(), two_blocks());
        cipher().encrypt(0, 32, &mut data);
        data[4000..4112].fill(0);
        expected[4000..4112].fill(0);
        cipher().decrypt(0, 32, &mut data);
        assert!(data == expected);
    }

    #[test]
    fn a_wrapped_key_opens_with_its_own_secret_alone() {
        let (key, secret) = (DatasetKey::random(), Secret::random());
        let wrapped = key.wrap_in(&secret);
        assert_eq!(wrapped.open(&secret).unwrap().0.bytes(), key.0.bytes());
        assert!(wrapped.open(&Secret::random()).is_none());
        assert!(WrappedKey { ciphertext: [0; KEY_BYTES], ..wrapped }.open(&secret).is_none());
    }
}
