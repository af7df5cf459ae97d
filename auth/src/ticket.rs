//! The monitors' word, for a time, that a key has certain rights.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{AuthorityKey, PublicKey, Rights};

/// It is of no use without the holder's secret, so it need not be hidden.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ticket {
    /// The principal's.
    pub name: String,
    pub holder: PublicKey,
    /// The principal's key that it rests on: the holder, or the key that delegated to it.
    pub stem: PublicKey,
    pub rights: Rights,
    /// That of the map by which it was given.
    pub epoch: u64,
    /// Since 1970.
    pub expires_s: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signed {
    pub(crate) ticket: Vec<u8>,
    pub(crate) signature: [u8; 64],
}

/// Why a key is not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Flaw {
    #[error("it is of another cluster")]
    Foreign = 0,
    #[error("it has no ticket")]
    NoTicket = 1,
    #[error("its ticket is that of another key")]
    Borrowed = 2,
    #[error("its ticket has expired, or the nodes' clocks disagree")]
    Expired = 3,
    #[error("it has been revoked, or has lost rights")]
    Revoked = 4,
    #[error("the cluster does not know it, or it has been revoked")]
    Unknown = 5,
    #[error("it cannot pass on rights that it lacks")]
    Overreach = 6,
}

impl Ticket {
    /// `now` is the time since 1970.
    pub fn check_time(&self, now: Duration) -> Result<(), Flaw> {
        if now.as_secs() < self.expires_s { Ok(()) } else { Err(Flaw::Expired) }
    }

    /// An id that its principal has chosen, made into one that no other principal can choose. It
    /// differs with `purpose`, and is never zero.
    pub fn own_id(&self, id: u64, purpose: u8) -> u64 {
        let parts = [&id.to_le_bytes()[..], &[purpose], self.name.as_bytes()].concat();
        let digest = ring::digest::digest(&ring::digest::SHA256, &parts);
        digest.as_ref().first_chunk().map_or(1, |&bytes| u64::from_le_bytes(bytes).max(1))
    }
}

impl Signed {
    /// The ticket, if it is good for whoever has proved the key `holder`.
    pub fn check(
        &self,
        cluster: &AuthorityKey,
        holder: PublicKey,
        now: Duration,
    ) -> Result<Ticket, Flaw> {
        let ticket = cluster.verify(self)?;
        if ticket.holder != holder {
            return Err(Flaw::Borrowed);
        }
        ticket.check_time(now).map(|()| ticket)
    }
}

impl fmt::Display for Signed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(borsh::to_vec(self).map_err(|_| fmt::Error)?))
    }
}

impl FromStr for Signed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let signed = hex::decode(text).ok().and_then(|bytes| borsh::from_slice(&bytes).ok());
        signed.ok_or("it is damaged or cut short; copy the file again")
    }
}
