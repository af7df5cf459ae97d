//! The cluster's own secret, which only monitors have, and what comes of it.

use std::fmt;
use std::str::FromStr;

use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

use crate::keys::{KEY_BYTES, from_hex};
use crate::{Flaw, Identity, Principal, Principals, Rights, Secret, Signed, Ticket};

const MONITOR: &str = "monitor";
const FOUNDERS: [(&str, Rights); 3] =
    [("admin", Rights::Admin), ("osd", Rights::Osd), ("proxy", Rights::Proxy)];

pub struct Authority {
    secret: Secret,
    signer: Ed25519KeyPair,
}

/// What tickets are checked with. It is not secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AuthorityKey([u8; KEY_BYTES]);

impl Authority {
    pub fn new(secret: Secret) -> Self {
        let signer = Ed25519KeyPair::from_seed_unchecked(secret.derive(b"tickets").bytes());
        Self { secret, signer: signer.expect("any 32 bytes are a seed") }
    }

    pub fn key(&self) -> AuthorityKey {
        AuthorityKey(self.signer.public_key().as_ref().try_into().expect("Ed25519's length"))
    }

    pub fn sign(&self, ticket: &Ticket) -> Signed {
        let ticket = borsh::to_vec(ticket).expect("a ticket is short");
        let signature = self.signer.sign(&ticket).as_ref().try_into().expect("Ed25519's length");
        Signed { ticket, signature }
    }

    /// The secret with which monitors shake hands.
    pub fn monitors_secret(&self) -> Secret {
        self.secret.derive(b"handshakes")
    }

    /// Monitors are not in the map, and vouch for themselves.
    pub fn monitors_ticket(&self, expires_s: u64) -> Ticket {
        let key = self.monitors_secret().public_key();
        let (name, rights) = (MONITOR.into(), Rights::Monitor);
        Ticket { name, holder: key, stem: key, rights, epoch: 0, expires_s }
    }

    /// The keys of a new cluster: the monitors', and then those of [`founders`](Self::founders).
    pub fn first_identities(&self) -> impl Iterator<Item = Identity> {
        let founders = FOUNDERS.map(|(name, _)| (name, self.founders_secret(name)));
        [(MONITOR, self.secret.clone())].into_iter().chain(founders).map(|(name, secret)| {
            Identity { name: name.into(), secret, cluster: self.key(), warrant: None }
        })
    }

    /// The principals of a new cluster, on which its monitors thus agree without a word.
    pub fn founders(&self) -> Principals {
        let found = |(name, rights): (&str, _)| {
            (name.into(), Principal { keys: vec![self.founders_secret(name).public_key()], rights })
        };
        FOUNDERS.into_iter().map(found).collect()
    }

    fn founders_secret(&self, name: &str) -> Secret {
        self.secret.derive(format!("founder {name}").as_bytes())
    }
}

impl AuthorityKey {
    pub fn verify(&self, signed: &Signed) -> Result<Ticket, Flaw> {
        let key = UnparsedPublicKey::new(&ED25519, &self.0);
        key.verify(&signed.ticket, &signed.signature).map_err(|_| Flaw::Foreign)?;
        borsh::from_slice(&signed.ticket).map_err(|_| Flaw::Foreign)
    }
}

impl fmt::Display for AuthorityKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl FromStr for AuthorityKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        from_hex(text).map(Self)
    }
}
