//! Sealing the messages of one direction of a connection.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use penstock_auth::{Forgery, Seal};
use penstock_runtime::Counter;

use crate::{Message, Payload};

/// What is kept from onlookers. A connection has the more that either end asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Secrecy {
    /// Heads cannot be altered or replayed. Payloads pass untouched.
    Nothing = 0,
    /// All but each message's kind and lengths. A payload is copied at both ends.
    Everything = 1,
}

impl Secrecy {
    pub(super) fn seal(self, seal: &Seal, number: u64, message: Message) -> Message {
        let Message { head, payload } = message;
        if self == Self::Nothing {
            return Message {
                head: in_place_of(seal.sign(number, &head, payload.len()), head),
                payload,
            };
        }
        let mut copy = copy_of(&payload);
        let sealed = seal.encrypt(number, &head, &mut copy);
        Message { head: in_place_of(sealed, head), payload: in_place_of(copy, payload).into() }
    }

    /// Returns the message's number too.
    pub(super) fn unseal(self, seal: &Seal, message: Message) -> Result<(Message, u64), Forgery> {
        let Message { mut head, payload } = message;
        if self == Self::Nothing {
            let (head_bytes, number) = seal.verify(&head, payload.len())?;
            head.truncate(head_bytes);
            return Ok((Message { head, payload }, number));
        }
        let mut copy = copy_of(&payload);
        let (opened, number) = seal.decrypt(&head, &mut copy)?;
        let (head, payload) = (in_place_of(opened, head), in_place_of(copy, payload).into());
        Ok((Message { head, payload }, number))
    }
}

fn copy_of(payload: &Payload) -> Vec<u8> {
    Counter::PAYLOAD_BYTES_COPIED.add(payload.len());
    payload.segments().concat()
}

/// Pools bound what is in flight by the buffers that are held, so a copy holds on to its original.
fn in_place_of(copy: Vec<u8>, original: impl Send + 'static) -> Bytes {
    struct Copy<T>(Vec<u8>, T);
    impl<T> AsRef<[u8]> for Copy<T> {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    Bytes::from_owner(Copy(copy, original))
}
