//! Joint transactions: those that read or change more than one district.
//!
//! The district that runs one is its `coordinator`. It borrows what it reads elsewhere, and each
//! `participant` keeps that locked. Then it commits in two phases: the participants put their parts
//! in their journals, and the coordinator's own commit decides for all. With no record of a
//! decision, the verdict is to abort. Of two that want the same keys, the older waits and the
//! younger starts again, so they cannot deadlock.

mod coordinator;
mod locks;
mod participant;

use std::collections::BTreeSet;
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_liop::Epoch;
use penstock_p9p::{District, Errno, Time};
use penstock_runtime::Defect;
use penstock_transport::{MAX_HEAD_BYTES, SEAL_BYTES};

pub(super) use self::coordinator::Coordinator;
pub(super) use self::locks::{Locks, Wanted};
pub(super) use self::participant::Loans;
use super::{Changes, Database, Key};

pub type Pair = (Key, Vec<u8>);

const FORGOTTEN_PART: Defect = Defect("forgotten-part");

/// Names one attempt at a joint transaction. The older sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct JointId {
    /// Of the first attempt, so that every transaction comes to be the oldest.
    begun: Time,
    coordinator: District,
    term: Epoch,
    number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Verdict {
    Commit,
    Abort,
}

/// What one district's database asks of another's. `loans` counts the answered `Lend`s, by which
/// a participant that has restarted knows that it has lost some.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Errand {
    /// Keep these keys from changing, and show the first of them.
    Lend {
        id: JointId,
        keys: Range<Key>,
    },
    /// The transaction changes nothing, and is over.
    Return {
        id: JointId,
        loans: u32,
    },
    /// Be ready to make these changes, whatever befalls. It is never sent twice.
    Prepare {
        id: JointId,
        loans: u32,
        changes: Changes,
    },
    Settle {
        id: JointId,
        verdict: Verdict,
    },
    /// From a participant that has waited long.
    Ask {
        id: JointId,
    },
    /// Show the first of these keys, and lock nothing.
    Peek {
        keys: Range<Key>,
    },
    /// Name the tables that have pairs yet to be written.
    ListDirtyTables,
}

impl Errand {
    /// The room to offer for the outcome, beyond what any reply has.
    pub fn outcome_bytes(&self) -> usize {
        match self {
            Self::Lend { keys, .. } | Self::Peek { keys } if !Key::is_alone(keys) => {
                participant::PAGE_REPLY_BYTES
            }
            Self::ListDirtyTables => MAX_HEAD_BYTES - SEAL_BYTES,
            _ => 0,
        }
    }
}

#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub enum Outcome {
    Done,
    /// The transaction must start again, or in answer to `Ask`, has no verdict yet.
    NotNow,
    /// Every pair from the first key that was asked for, up to `end`.
    Page {
        pairs: Vec<Pair>,
        end: Key,
    },
    Verdict(Verdict),
    Tables(BTreeSet<u64>),
}

/// The kinds of record that the database keeps for itself.
#[derive(Clone, Copy)]
#[repr(u8)]
enum Record {
    /// At a coordinator: the participants of a committed transaction, until all have been told.
    Decided = b'D',
    /// At a participant: its part of a transaction, until it hears the verdict.
    Prepared = b'P',
}

impl Database {
    /// Takes up the joint transactions that the last term left. Nothing may run before this has.
    pub async fn recover(&self) -> Result<(), Errno> {
        let decided = self.records(Record::Decided).await?;
        for (id, part) in self.records(Record::Prepared).await? {
            if !FORGOTTEN_PART.is_planted() {
                self.restore_loan(id, part);
            }
        }
        for (id, participants) in decided {
            self.coordinator.resume(id, participants);
        }
        Ok(())
    }

    pub async fn run_errand(&self, errand: Errand) -> Result<Outcome, Errno> {
        match errand {
            Errand::Lend { id, keys } => self.lend(id, keys).await,
            Errand::Return { id, loans } => Ok(self.take_back(id, loans).await),
            Errand::Prepare { id, loans, changes } => self.prepare(id, loans, changes).await,
            Errand::Settle { id, verdict } => Ok(self.settle(id, verdict).await),
            Errand::Ask { id } => self.verdict_on(id).await,
            Errand::Peek { keys } => self.show(keys).await,
            Errand::ListDirtyTables => {
                let tables = self.memory.borrow().dirty.keys().map(Key::table).collect();
                self.journal.lease.confirm().await;
                Ok(Outcome::Tables(tables))
            }
        }
    }

    fn record_key(&self, record: Record, id: JointId) -> Key {
        let rest = super::encode(&(record as u8, id));
        Key { district: self.district(), subject: 0, rest }
    }

    async fn records<T: BorshDeserialize>(
        &self,
        record: Record,
    ) -> Result<Vec<(JointId, T)>, Errno> {
        let tagged = |tag| Key { district: self.district(), subject: 0, rest: vec![tag] };
        let all = tagged(record as u8)..tagged(record as u8 + 1);
        self.transact(|transaction| {
            let mut found = Vec::new();
            for key in transaction.keys(all.clone(), usize::MAX)? {
                let id = super::decode(&key, &key.rest[1..])?;
                found.push((id, transaction.get(&key)?.ok_or(Errno::EIO)?));
            }
            Ok(found)
        })
        .await
    }
}
