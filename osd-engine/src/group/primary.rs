//! The primary's part: serving clients' requests.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join, join_all};
use penstock_liop::{
    Envelope, Guard, Listing, MAX_OBJECT_BYTES, Mutation, ObjectName, Operation, Outcome, Progress,
    Query, Steps, Version,
};
use penstock_runtime::{Defect, spawn, timeout};
use penstock_transport::wire::Errno;
use penstock_transport::{Account, Payload};

use super::Group;
use super::coded::Assembly;
use super::guards::check_encryption;
use super::locks::Access;
use super::log::{Decision, Deed, Fate, Update};
use super::proar::Flight;
use super::protocol::Ask;
use super::reads::Reads;
use super::term::{Peer, Service, Term};
use crate::engine::Engine;
use crate::failure::Failure;
use crate::object::{Gathered, Object};
use crate::room::Room;

/// A write that waits holds a buffer, and readers queue behind it. Copying an object can take long.
const LOCK_WAIT: Duration = Duration::from_secs(2);

const EARLY_ACK: Defect = Defect("early-ack");

impl Group {
    pub async fn operate(
        self: &Rc<Self>,
        engine: &Rc<Engine>,
        envelope: &Envelope,
        operation: Operation,
        reads: &Reads<Account>,
    ) -> Result<Outcome, Failure> {
        if envelope.is_retry && matches!(operation.steps, Steps::Mutations(_)) {
            engine.retries.note(envelope.request);
        }
        check_encryption(&engine.monitors.map(), envelope, &operation)?;
        let Operation { guards, steps, payload } = &operation;
        let service = match steps {
            Steps::Queries(_) => Service::Reads,
            Steps::Mutations(_) => Service::Writes,
        };
        let term = self.serving(engine, service).await?;
        let attempt = async || match steps {
            Steps::Queries(queries) => {
                self.query(engine, &term, envelope, guards, queries, reads).await
            }
            Steps::Mutations(mutations) => {
                self.mutate(engine, &term, envelope, guards, mutations.clone(), payload).await
            }
        };
        let outcome = match attempt().await {
            Err(failure) if failure.is_damage() => {
                tracing::warn!("group {}: the object {}: {failure}", self.id(), envelope.object);
                match Box::pin(self.mend(engine, &term, &envelope.object, &operation)).await {
                    Ok(()) => attempt().await,
                    Err(failure) => Err(failure),
                }
            }
            outcome => outcome,
        };
        outcome.inspect_err(|failure| engine.retries.note_refusal(envelope.request, failure))
    }

    async fn query(
        &self,
        engine: &Rc<Engine>,
        term: &Rc<Term>,
        envelope: &Envelope,
        guards: &[Guard],
        queries: &[Query],
        reads: &Reads<Account>,
    ) -> Result<Outcome, Failure> {
        term.hold_lease(engine).await?;
        // Not before: a group that cannot serve must hold no room that others could use.
        let share = reads.take(queries, self.coder.is_some()).await;
        let (name, object) = (&envelope.object, self.object(engine, &envelope.object));
        let admit = async || {
            self.check_predecessor(engine, envelope).await?;
            let lock = self.lock_to_query(envelope).await;
            self.check_guards(engine, term, name, guards).await.map(|()| lock)
        };
        let answer = async {
            if let Some(shares) = self.shares(engine, term, name) {
                let assembly = Assembly::reserve(engine, queries).await;
                let _lock = admit().await?;
                Box::pin(shares.answer(queries, assembly)).await
            } else {
                let gathered = Gathered::reserve(&engine.buffers.relay, queries).await;
                let (_lock, is_everywhere) = admit().await?;
                let progress = self.progress().map(|it| Progress { is_everywhere, ..it });
                Ok(Outcome { progress, ..object.answer(queries, gathered).await? })
            }
        };
        let answer = answer.await;
        // Once the term has ended, the store may hold what only some members have.
        let mut answer = term.check().and(answer)?;
        if let Some(share) = share {
            answer.payload = share.attach_to(answer.payload);
        }
        Ok(Outcome { time_us: self.log.time_us(), ..answer })
    }

    async fn mutate(
        self: &Rc<Self>,
        engine: &Rc<Engine>,
        term: &Rc<Term>,
        envelope: &Envelope,
        guards: &[Guard],
        mut mutations: Vec<Mutation>,
        payload: &Payload,
    ) -> Result<Outcome, Failure> {
        // It may have been given up, and applied and forgotten under another primary since.
        if envelope.epoch < term.id.epoch {
            return Err(Failure::Misdirected(engine.monitors.map().epoch));
        }
        let (name, request) = (&envelope.object, envelope.request);
        let data = Mutation::split_payload(&mutations, &payload.clone().into_bytes())?;
        let allowance = self.allow(engine, term, envelope, &mutations, payload.len()).await?;
        let is_doubtful = || term.learner().is_some_and(|learner| learner.may_lack(name));
        let access = match (Access::to_change(guards, &mutations), &self.coder) {
            _ if is_doubtful() => Access::Exclusive,
            (access, Some(coder)) => access.widened(|span| coder.geometry.around(span)),
            (access, None) => access,
        };
        let is_shared = access != Access::Exclusive;
        let lock = timeout(LOCK_WAIT, self.locks.acquire(name, access)).await;
        let lock = lock.map_err(|_| Failure::Inactive)?;
        let place = self.window.acquire(1).await;
        if is_shared && is_doubtful() {
            return Err(Failure::Inactive);
        }

        // A request that was applied must get its first answer, whatever it would be told today.
        let object = self.object(engine, name);
        let verdict = async {
            self.check_predecessor(engine, envelope).await?;
            if engine.monitors.map().is_remnant(name) && mutations != [Mutation::Remove] {
                // Its file system was removed, and nobody would ever sweep it up.
                return Err(Errno::ENODEV.into());
            }
            self.check_room(engine, term, &mutations).await?;
            self.check_guards(engine, term, name, guards).await?;
            let basis = if is_doubtful() { Some(object.stat().await?) } else { None };
            Ok((basis, place_appends(&object, &mut mutations).await?))
        };
        let verdict: Result<_, Failure> = verdict.await;
        term.check()?;
        match self.log.fate(envelope) {
            Fate::Applied(outcome) => {
                drop((place, lock, allowance));
                // The first attempt, if it is still in flight, holds the object's lock.
                let _lock = self.locks.acquire(name, Access::Read).await;
                return term.check().map(|()| Outcome { progress: self.progress(), ..outcome });
            }
            Fate::Forgotten => return Err(Errno::ETIMEDOUT.into()),
            Fate::NotApplied => engine.retries.check(envelope)?,
        }
        let (basis, appended_at) = match verdict {
            Err(Failure::Refused(errno)) => {
                term.hold_lease(engine).await?;
                return Err(errno.into());
            }
            verdict => verdict?,
        };

        // Another attempt at this request would need the lock, so the search of the log holds.
        let is_removal = mutations.last() == Some(&Mutation::Remove);
        let (deed, data, payload) = match self.shares(engine, term, name) {
            Some(shares) => {
                let deed = Box::pin(shares.stage(request, &mutations, &data)).await;
                let deed = deed.and_then(|deed| term.check().map(|()| deed))?;
                let data = vec![Bytes::new(); deed.mutations().len()];
                (deed, data, Payload::default())
            }
            None => (Deed::Mutations(mutations), data, payload.clone()),
        };
        let veil = self.veil(engine, term, name, allowance.as_ref()).await?;

        // Nothing waits from here until the update is in the log and on its way.
        if is_removal {
            self.troubles.acquit(name);
        }
        let version = Version { epoch: term.id.epoch, number: self.log.head().number + 1 };
        let time_us = self.log.time_us().max(envelope.time_us);
        let decision = Decision { version, request, time_us, object: name.clone(), appended_at };
        let (outcome, update) = (decision.outcome(), Update { decision, deed });
        let asks = term.asks_for(&update, basis.map(|stat| stat.map(|stat| stat.version)));
        let here = self.enact(update, data).inspect_err(|_| self.abandon(term))?;
        let there = replicate(engine.clone(), term.clone(), asks, payload);
        if EARLY_ACK.is_planted() {
            spawn(there).detach();
            return Ok(here.await.map(|()| outcome)?);
        }
        if let Some(veil) = veil {
            let flight = Flight { outcome, here, there, veil, holds: (lock, place), allowance };
            return Box::pin(self.acknowledge(engine, term, flight)).await;
        }
        match join(here, there).await {
            (Ok(()), Ok(())) => Ok(outcome),
            _ => {
                term.end();
                Err(Failure::InDoubt)
            }
        }
    }

    /// Only the beginning of a term discards what the members have staged.
    fn abandon(&self, term: &Term) {
        if self.coder.is_some() {
            term.end();
        }
    }

    /// Refuses growth before any holder is out of space, since a replica must not refuse what the
    /// primary has applied.
    async fn check_room(
        &self,
        engine: &Engine,
        term: &Term,
        mutations: &[Mutation],
    ) -> Result<(), Failure> {
        let needed = Room::needed(&engine.monitors.map(), self.id().pool, mutations);
        if !engine.makes_room(needed).await? {
            return Err(Errno::ENOSPC.into());
        }
        for replica in term.replicas().iter() {
            if engine.rooms.of(replica.endpoint) < needed {
                Box::pin(term.tell(engine, replica, Ask::Reclaim)).await?;
                if engine.rooms.of(replica.endpoint) < needed {
                    return Err(Errno::ENOSPC.into());
                }
            }
        }
        Ok(())
    }

    /// Unlike a query, it may show a change that has yet to be acknowledged.
    pub async fn list(
        self: &Rc<Self>,
        engine: &Rc<Engine>,
        from: Option<&ObjectName>,
        until: Option<&ObjectName>,
    ) -> Result<Listing, Failure> {
        let term = self.serving(engine, Service::Reads).await?;
        term.hold_lease(engine).await?;
        let listing = self.slice.list(&engine.store, from, until).await;
        term.check().and(listing)
    }
}

impl Term {
    /// What each member is to be asked. `basis` is the version that the update was made over, if the
    /// learner may lack the object.
    fn asks_for(&self, update: &Update, basis: Option<Option<Version>>) -> Vec<(Rc<Peer>, Ask)> {
        let apply = |peer: &Rc<Peer>| (peer.clone(), Ask::Apply(update.clone()));
        let for_learner = self.learner().map(|learner| match basis {
            Some(version) => (learner.peer.clone(), Ask::ApplyOver(update.clone(), version)),
            None => apply(&learner.peer),
        });
        self.replicas().iter().map(apply).chain(for_learner).collect()
    }
}

/// Succeeds once every member that the term depends on has the update. A learner that fails is lost,
/// and so cannot be admitted.
async fn replicate(
    engine: Rc<Engine>,
    term: Rc<Term>,
    asks: Vec<(Rc<Peer>, Ask)>,
    payload: Payload,
) -> Result<(), Failure> {
    let send = async |(peer, ask): (Rc<Peer>, Ask)| {
        let sent = term.ask(&engine, &peer, ask, payload.clone()).await;
        sent.map(drop).inspect_err(|_| term.lose(&peer))
    };
    let sent: Result<(), _> = join_all(asks.into_iter().map(send)).await.into_iter().collect();
    sent.or_else(|_| term.check())
}

/// Turns each append into a write at the size the object has by then, and says where the first lands.
async fn place_appends(
    object: &Object<'_>,
    mutations: &mut [Mutation],
) -> Result<Option<u64>, Failure> {
    if !mutations.iter().any(|mutation| matches!(mutation, Mutation::Append { .. })) {
        return Ok(None);
    }
    let (mut size, mut first) = (object.stat().await?.map_or(0, |stat| stat.size), None);
    for mutation in mutations {
        if let Mutation::Append { len, checksums } = mutation {
            first.get_or_insert(size);
            *mutation =
                Mutation::Write { offset: size, len: *len, checksums: std::mem::take(checksums) };
        }
        size = match *mutation {
            Mutation::Write { offset, len: len @ 1.., .. } => size.max(offset + u64::from(len)),
            Mutation::Truncate { size } => size,
            Mutation::Remove => 0,
            _ => size,
        };
        if size > MAX_OBJECT_BYTES {
            return Err(Errno::EFBIG.into());
        }
    }
    Ok(first)
}
