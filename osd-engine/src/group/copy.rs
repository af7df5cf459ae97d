//! Moving an object between members, a piece at a time, and mending damaged copies on the way.

use std::collections::BTreeSet;
use std::rc::Rc;

use futures::future::join_all;
use penstock_cluster::{OsdId, Share};
use penstock_liop::{Guard, Mutation, ObjectName, Operation, Query, Stat, Steps, Version};
use penstock_runtime::Counter;
use penstock_transport::Payload;

use super::Group;
use super::locks::Access;
use super::log::changes;
use super::piece::{Cursor, PIECE_BYTES, Piece};
use super::protocol::{Answer, Ask};
use super::term::{Peer, Term};
use crate::engine::Engine;
use crate::failure::{Failure, Fault};

pub const REPAIRED: Counter = Counter("objects_repaired");
pub const BYTES: Counter = Counter("recovery_bytes");

#[derive(Clone)]
pub enum Member {
    Primary,
    Peer(Rc<Peer>),
}

/// One object on its way. Whoever makes this holds the object's lock.
pub struct Transfer<'a> {
    pub group: &'a Group,
    pub engine: &'a Engine,
    pub term: &'a Term,
    pub name: &'a ObjectName,
    /// The version to copy, or `None` to copy the object's absence.
    pub stat: Option<Stat>,
    /// Those that have that version, in the order to try them.
    pub sources: &'a [Member],
    pub targets: &'a [Member],
}

impl Term {
    /// The holders that take part, the primary first.
    pub fn members(&self) -> Vec<Member> {
        let replicas = self.replicas();
        [Member::Primary].into_iter().chain(replicas.iter().cloned().map(Member::Peer)).collect()
    }

    pub fn osd_of(&self, member: &Member) -> OsdId {
        match member {
            Member::Primary => self.lineup.primary,
            Member::Peer(peer) => peer.osd,
        }
    }

    pub fn share_of(&self, member: &Member) -> Option<Share> {
        match member {
            Member::Primary => self.lineup.share_of(self.lineup.primary),
            Member::Peer(peer) => peer.share.get(),
        }
    }
}

impl Group {
    /// Repairs this copy from the others, where `operation` may have found it damaged.
    pub(super) async fn mend(
        &self,
        engine: &Engine,
        term: &Term,
        name: &ObjectName,
        operation: &Operation,
    ) -> Result<(), Failure> {
        let _lock = self.locks.acquire(name, Access::Read).await;
        let stat = self.object(engine, name).stat().await?;
        let sources = &term.members();
        let transfer = Transfer { group: self, engine, term, name, stat, sources, targets: &[] };
        let (mut starts, mut reads_keys) = (BTreeSet::new(), !operation.guards.is_empty());
        let mut note_read = |offset: u64, len: u64| {
            let first = offset - offset % PIECE_BYTES;
            starts.extend((first..offset + len).step_by(PIECE_BYTES as usize));
        };
        for guard in &operation.guards {
            if let Guard::DataIs { offset, data } = guard {
                note_read(*offset, data.len() as u64);
            }
        }
        if let Steps::Queries(queries) = &operation.steps {
            for query in queries {
                match *query {
                    Query::Read { offset, len } | Query::Map { offset, len } => {
                        note_read(offset, len.into());
                    }
                    Query::Get { .. } | Query::Scan { .. } => reads_keys = true,
                    Query::Stat => {}
                }
            }
        }
        for start in starts {
            transfer.step(Cursor::Data(start)).await?;
        }
        if reads_keys {
            transfer.run(Cursor::FIRST_KEY).await?;
        }
        REPAIRED.add(1);
        Ok(())
    }

    /// Gives up on an object, and says what to tell whoever wanted it.
    pub(super) async fn condemn(&self, engine: &Engine, term: &Term, name: &ObjectName) -> Failure {
        // A holder that is away may have sound data.
        if term.check().is_ok() && term.members().len() >= term.lineup.holders.len() {
            self.troubles.condemn(self.id(), name);
            if let Err(failure) = self.record_damage(engine, term).await {
                return failure;
            }
        }
        term.check().err().unwrap_or(Failure::Unrepairable)
    }

    pub(super) async fn install_on(
        &self,
        engine: &Engine,
        term: &Term,
        target: &Member,
        name: &ObjectName,
        piece: Piece,
        payload: Payload,
    ) -> Result<(), Failure> {
        term.check()?;
        let Member::Peer(peer) = target else {
            return self.install(name.clone(), piece, payload).await;
        };
        let unanswered = Unanswered { term, peer };
        let answer = term.ask(engine, peer, Ask::Install(name.clone(), piece), payload).await;
        std::mem::forget(unanswered);
        answer.map(drop)
    }

    /// A learner's copy has no version until its last piece, so that one cut short never passes for
    /// current. A holder's keeps its own meanwhile.
    pub(super) async fn install(
        &self,
        name: ObjectName,
        Piece { mutations, version, next }: Piece,
        payload: Payload,
    ) -> Result<(), Failure> {
        let data = Mutation::split_payload(&mutations, &payload.into_bytes())?;
        let meanwhile = (!self.log.marks().is_whole).then(Version::default);
        let changes = changes(mutations, data, if next.is_none() { version } else { meanwhile });
        Ok(self.log.overwrite([(name, changes)])?.await?)
    }
}

impl Transfer<'_> {
    /// Copies from `start` to the object's end.
    pub async fn run(&self, start: Cursor) -> Result<(), Failure> {
        let mut next = Some(start);
        while let Some(cursor) = next {
            next = self.step(cursor).await?;
        }
        Ok(())
    }

    /// Copies one piece to the targets, and to each source that could not supply it.
    async fn step(&self, cursor: Cursor) -> Result<Option<Cursor>, Failure> {
        let Self { group, engine, term, name, stat, .. } = *self;
        if let (Some(shares), Some(stat), &Cursor::Data(start)) =
            (group.shares(engine, term, name), stat, &cursor)
        {
            return Box::pin(shares.rebuild(stat, start, self.targets)).await.map(Some);
        }
        let mut targets: Vec<_> = self.targets.iter().collect();
        for source in self.sources {
            match self.read(source, cursor.clone()).await {
                Ok((piece, payload)) if piece.version == stat.map(|stat| stat.version) => {
                    BYTES.add(payload.len() * targets.len());
                    let install = |target| {
                        group.install_on(engine, term, target, name, piece.clone(), payload.clone())
                    };
                    let installed = join_all(targets.into_iter().map(install)).await;
                    return installed.into_iter().collect::<Result<(), _>>().map(|()| piece.next);
                }
                Ok(_) => {}
                Err(Failure::Member(_, Fault::Damaged)) => targets.push(source),
                Err(failure) if failure.is_damage() => targets.push(source),
                Err(failure) => return Err(failure),
            }
        }
        Err(group.condemn(engine, term, name).await)
    }

    async fn read(&self, source: &Member, cursor: Cursor) -> Result<(Piece, Payload), Failure> {
        let Member::Peer(peer) = source else {
            return self.group.object(self.engine, self.name).read_piece(cursor).await;
        };
        let read = Ask::Read(self.name.clone(), cursor);
        match self.term.ask(self.engine, peer, read, Payload::default()).await? {
            (Answer::Piece(piece), payload) => Ok((piece, payload)),
            _ => Err(peer.garbled()),
        }
    }
}

/// A piece that is abandoned on its way could land on top of a later write, so its peer is lost.
struct Unanswered<'a> {
    term: &'a Term,
    peer: &'a Peer,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.term.lose(self.peer);
    }
}
