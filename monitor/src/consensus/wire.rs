//! What monitors say to each other, in messages of kinds 208 to 223. Kind 210 is the relay's.

use std::ops::RangeInclusive;
use std::rc::Rc;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_cluster::{ClusterId, MonitorId};

use super::ledger::{Ballot, Generation, Identity, Voters};
use super::step::Step;

pub(crate) const KINDS: RangeInclusive<u8> = penstock_cluster::permit::MONITOR_PEER_KINDS;

/// Each is answered with the [`Position`] of the monitor that was called.
#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub(super) enum PeerRequest {
    Probe = 208,
    Envelope(Envelope) = 209,
}

#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub(super) enum PeerReply {
    Position(Rc<Position>) = 216,
}

/// With no piece, it is a heartbeat.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Envelope {
    pub sender: Rc<Position>,
    /// Rises by one between the envelopes of a process to a peer, and by more after a loss.
    pub sequence: u64,
    pub piece: Option<Piece>,
}

/// A stretch of an encoded [`Parcel`].
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Piece {
    pub offset: u64,
    pub parcel_bytes: u64,
    pub bytes: Vec<u8>,
}

#[derive(BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub(super) enum Parcel {
    Step {
        generation: u64,
        to: MonitorId,
        step: Step,
    } = 0,
    /// For a voter that is blank, or in an earlier generation.
    Generation(Rc<Generation>) = 1,
}

/// What a monitor tells the others of itself.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Position {
    pub identity: Identity,
    /// Counts the positions of a process.
    pub serial: u64,
    pub cluster_name: String,
    /// The peers that answer its calls.
    pub hears: Vec<MonitorId>,
    /// `None` while it is blank.
    pub stance: Option<Stance>,
}

/// All but the mood is durable.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Stance {
    pub cluster: ClusterId,
    pub generation: u64,
    pub voters: Voters,
    pub promised: Ballot,
    pub mood: Mood,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub(crate) enum Mood {
    /// It has stood for leader, and is connected to a majority that has promised nobody higher.
    Claiming = 0,
    /// It is connected to a monitor that is claiming.
    Led = 1,
    Unled = 2,
    /// Its disk hangs, so it can neither lead nor vote.
    Stalled = 3,
}

impl Position {
    pub fn is_later_than(&self, other: &Self) -> bool {
        self.identity.store == other.identity.store
            && (self.identity.starts, self.serial) > (other.identity.starts, other.serial)
    }
}
