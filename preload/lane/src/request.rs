//! What the library asks of the mount, by an `ioctl` on the open file itself. The descriptor is the
//! only authority that it shows, and no key passes either way.

use std::os::fd::{BorrowedFd, RawFd};

use borsh::{BorshDeserialize, BorshSerialize};
use rustix::io::{Errno, Result};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

type Message = [u8; 64];

/// Raise it with any change to a message or to a lane. A mount refuses every other.
const VERSION: u8 = 1;
pub const IOCTL: Opcode = opcode::read_write::<Message>(0xd9, VERSION);

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Purpose {
    Reading,
    Writing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// Changes nothing.
    Describe,
    /// Shares a new lane. It lasts until any copy of the descriptor is closed, by anyone, or
    /// the same thread attaches another for the same descriptor and purpose.
    Attach { memory: RawFd, descriptor: RawFd, purpose: Purpose },
    /// Empties the lane and opens it. `ESTALE` if it has ended.
    Renew { lane: u64 },
    /// Returns once every earlier write on this mount is on the OSDs.
    BeginStraightWrite,
    /// Returns once the mount and the kernel have forgotten what they held of the file.
    EndStraightWrite { bytes: u64 },
    /// The file is about to be mapped, so all its reads and writes must go through the kernel.
    Withdraw,
}

/// The answer to every request that is granted.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Facts {
    pub cluster: [u8; 16],
    pub inode: u64,
    pub max_file_bytes: u64,
    /// Whether a write in a lane may go past the size that the kernel knows.
    pub may_extend: bool,
    /// Whether no other process has written through this opening, and so at its offset.
    pub is_sole_writer: bool,
}

impl Request {
    /// `file` must be on a Penstock mount.
    pub fn send(self, file: BorrowedFd) -> Result<Facts> {
        let mut message = encode(self);
        // SAFETY: the opcode gives the message's size, and the kernel touches no more than that.
        unsafe { ioctl(file, Updater::<IOCTL, Message>::new(&mut message)) }?;
        Facts::deserialize(&mut &message[..]).map_err(|_| Errno::PROTO)
    }

    pub fn decode(mut message: &[u8]) -> Option<Self> {
        Self::deserialize(&mut message).ok()
    }
}

impl Facts {
    pub fn encode(self) -> impl AsRef<[u8]> {
        encode(self)
    }
}

fn encode(value: impl BorshSerialize) -> Message {
    let mut message = [0; size_of::<Message>()];
    value.serialize(&mut &mut message[..]).expect("every message fits");
    message
}
