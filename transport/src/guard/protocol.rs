//! The guard's own messages, and how it seals those of others.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use penstock_auth::{Flaw, Forgery, PublicKey, Rights, Seal, Signed};

use crate::Message;

pub const ERRAND_KIND: u8 = 2;
/// The verdict's. Calls count from the next.
pub const VERDICT_NUMBER: u64 = 0;

/// One step of the handshake, in either direction.
#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Step {
    Step(Vec<u8>) = 1,
}

/// The server's answer to the handshake's last step. It is encrypted.
#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Verdict {
    /// A monitor adds a new ticket.
    Admitted(Option<Signed>) = 0,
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

pub fn seal(seal: &Seal, number: u64, Message { head, payload }: Message) -> Message {
    let sealed = seal.sign(number, &head, payload.len());
    Message { head: Bytes::from_owner(SealedHead { sealed, _original: head }), payload }
}

/// Returns the message's number too.
pub fn unseal(seal: &Seal, mut message: Message) -> Result<(Message, u64), Forgery> {
    let (head_bytes, number) = seal.verify(&message.head, message.payload.len())?;
    message.head.truncate(head_bytes);
    Ok((message, number))
}

struct SealedHead {
    sealed: Vec<u8>,
    /// Protocols bound their memory by holding room until a head has been sent.
    _original: Bytes,
}

impl AsRef<[u8]> for SealedHead {
    fn as_ref(&self) -> &[u8] {
        &self.sealed
    }
}
