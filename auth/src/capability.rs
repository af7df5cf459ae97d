//! A proxy's word that a principal has opened a file, which an OSD can check by itself.
//!
//! ```text
//! file[8] generation[4] pool[4] reads[1] writes[1] expires_s[8] tag[16]
//! ```
//!
//! The tag is HMAC-SHA256, cut short, of the fields and the principal's name. Each dataset has its
//! own key for that, so an ephemeral proxy can sign for no other.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use ring::hmac;
use subtle::ConstantTimeEq;

use crate::Secret;

const FIELD_BYTES: usize = 26;
const TAG_BYTES: usize = 16;
/// A file's number has its dataset's id above this bit.
const DATASET_SHIFT: u32 = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Capability {
    pub file: u64,
    pub generation: u32,
    pub pool: u32,
    pub reads: bool,
    pub writes: bool,
    /// Since 1970.
    pub expires_s: u64,
}

/// What monitors tell a daemon, with its ticket.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum NotaryKeys {
    /// That from which every dataset's is derived.
    All(Secret) = 0,
    Of(BTreeMap<u16, Secret>) = 1,
}

/// Signs and checks capabilities, for the datasets whose keys it has.
#[derive(Debug)]
pub struct Notary {
    keys: NotaryKeys,
    lifetime: Duration,
    /// At most one for each dataset.
    prepared: RefCell<BTreeMap<u16, hmac::Key>>,
}

impl Capability {
    pub fn has_expired(&self, now: Duration) -> bool {
        now.as_secs() >= self.expires_s
    }
}

impl NotaryKeys {
    pub(crate) fn of(&self, dataset: u16) -> Option<Secret> {
        match self {
            Self::All(secret) => Some(secret.derive(&dataset.to_le_bytes())),
            Self::Of(secrets) => secrets.get(&dataset).cloned(),
        }
    }
}

impl Notary {
    pub fn new(keys: NotaryKeys, lifetime: Duration) -> Self {
        Self { keys, lifetime, prepared: RefCell::default() }
    }

    /// It is good from `now`, whatever expiry it had.
    pub fn sign(&self, name: &str, capability: Capability, now: Duration) -> Option<Vec<u8>> {
        let capability = Capability { expires_s: (now + self.lifetime).as_secs(), ..capability };
        let mut signed = borsh::to_vec(&capability).ok()?;
        signed.extend_from_slice(&self.tag(name, capability.file, &signed)?.as_ref()[..TAG_BYTES]);
        Some(signed)
    }

    /// The capability, if it was signed for this principal. It may have expired.
    pub fn verify(&self, name: &str, signed: &[u8]) -> Option<Capability> {
        let (fields, tag) = signed.split_last_chunk::<TAG_BYTES>()?;
        let capability: Capability = borsh::from_slice(fields).ok()?;
        let expected = self.tag(name, capability.file, fields)?;
        bool::from(expected.as_ref()[..TAG_BYTES].ct_eq(tag)).then_some(capability)
    }

    /// What shows that this principal, as this user, was led to the file by its name. It does not expire.
    pub fn mark(&self, name: &str, uid: u32, file: u64) -> Option<u64> {
        // As long as a capability's fields, but no capability has these.
        let mut fields = [u8::MAX; FIELD_BYTES];
        fields[..8].copy_from_slice(&file.to_le_bytes());
        fields[8..12].copy_from_slice(&uid.to_le_bytes());
        self.tag(name, file, &fields)?.as_ref().first_chunk().copied().map(u64::from_le_bytes)
    }

    fn tag(&self, name: &str, file: u64, fields: &[u8]) -> Option<hmac::Tag> {
        let (dataset, mut prepared) = ((file >> DATASET_SHIFT) as u16, self.prepared.borrow_mut());
        let key = match prepared.entry(dataset) {
            Entry::Occupied(key) => key.into_mut(),
            Entry::Vacant(place) => {
                place.insert(hmac::Key::new(hmac::HMAC_SHA256, self.keys.of(dataset)?.bytes()))
            }
        };
        let mut context = hmac::Context::with_key(key);
        context.update(fields);
        context.update(name.as_bytes());
        Some(context.sign())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_capability_is_good_for_one_principal_unaltered_and_from_its_datasets_key() {
        let (all, now) = (NotaryKeys::All(Secret::random()), Duration::from_secs(100));
        let own = NotaryKeys::Of([(1, all.of(1).unwrap()), (2, all.of(1).unwrap())].into());
        let [osd, proxy] = [all, own].map(|keys| Notary::new(keys, now));
        let of = |dataset: u64| {
            let (file, reads, writes) = (dataset << DATASET_SHIFT | 7, true, false);
            Capability { file, generation: 1, pool: 1, reads, writes, expires_s: 200 }
        };
        let signed = proxy.sign("ann", of(1), now).unwrap();
        assert_eq!(osd.verify("ann", &signed), Some(of(1)));
        assert_eq!(osd.verify("bob", &signed), None);
        assert_eq!(osd.verify("ann", &proxy.sign("ann", of(2), now).unwrap()), None);
        assert_eq!(signed.len(), FIELD_BYTES + TAG_BYTES);
        let (file, mark) = (of(1).file, proxy.mark("ann", 5, of(1).file).unwrap());
        assert_eq!(osd.mark("ann", 5, file), Some(mark));
        for (name, uid, file) in [("bob", 5, file), ("ann", 6, file), ("ann", 5, file + 1)] {
            assert_ne!(osd.mark(name, uid, file), Some(mark));
        }
        for byte in 0..signed.len() {
            let mut altered = signed.clone();
            altered[byte] ^= 1;
            assert_eq!([&altered, &signed[..byte]].map(|it| osd.verify("ann", it)), [None; 2]);
        }
    }
}
