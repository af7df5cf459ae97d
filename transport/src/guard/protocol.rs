//! The guard's own messages.

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_auth::{Flaw, NotaryKeys, PublicKey, Rights, Signed};

use super::Secrecy;
use crate::Endpoint;

pub const ERRAND_KIND: u8 = 2;
/// The verdict's. Calls count from the next.
pub const VERDICT_NUMBER: u64 = 0;
pub const MAX_VERDICT_BYTES: usize = 8000;

/// One step of the handshake, in either direction.
#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Step {
    Step(Vec<u8>) = 1,
}

/// What each end says of itself in the handshake.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct Introduction {
    pub ticket: Option<Signed>,
    pub secrecy: Secrecy,
    /// A server's: where it was reached, if over RDMA. A caller that dialled another address is
    /// connected to something that passes the handshake on.
    pub rdma_door: Option<Endpoint>,
}

/// The server's answer to the handshake's last step. It is always encrypted.
#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Verdict {
    /// A monitor adds a new ticket, and the keys that go with it.
    Admitted(Option<(Signed, NotaryKeys)>) = 0,
    Refused(Flaw) = 1,
    /// The monitor has no map to judge by.
    Undecided = 2,
}

/// A sealed call for the guard itself, after [`ERRAND_KIND`]. The answer is an [`Outcome`].
#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Errand {
    /// Keeps the connection open beyond its first ticket. The answer is the same ticket.
    Extend(Signed) = 0,
    /// Asks a monitor for a warrant: a ticket for another key, with some of the caller's rights.
    Delegate { key: PublicKey, rights: Rights, lifetime_s: u64 } = 1,
}

pub type Outcome = Result<Signed, Flaw>;
