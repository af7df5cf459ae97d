//! A placement group on one of its OSDs. `docs/replication.md` argues why this loses nothing.
//!
//! The map's `lineup` says who holds the group. The first holder that is up leads it, one `term` after
//! another: `peering` brings the holders' logs level, and then it serves as the `primary`, under a
//! `lease`. Meanwhile `recovery` makes holders of the group's other targets, and `scrub` compares the
//! copies. Both move objects by `copy`. The other members do as `replica` says. A `coded`
//! group does all this with a share of each object on each member, in place of a copy. A `proar` role
//! answers before its replicas do.

mod coded;
mod compare;
mod copy;
mod guards;
mod leading;
mod lease;
mod lineup;
mod locks;
mod log;
mod peering;
mod piece;
mod primary;
mod proar;
mod protocol;
mod purge;
mod reads;
mod recovery;
mod replica;
mod scrub;
mod slice;
mod term;
mod troubles;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use penstock_cluster::{GroupId, Notice};
use penstock_liop::{Epoch, ObjectName};
use penstock_runtime::{Instant, Semaphore, Signal, spawn};
use penstock_transport::wire::Errno;

pub use coded::{GATHERING_BYTES, Hedging, WORKING_BYTES};
pub use log::{Trimmed, split_logs};
pub use proar::LagBudget;
pub use protocol::{Answer, Ask, Header, PEER_KIND, PeerReply, PeerRequest};
pub use reads::Reads;
pub use slice::Slice;

use crate::engine::Engine;
use crate::failure::Failure;
use crate::object::Object;
use coded::{Coder, Stages};
use lease::Grants;
use lineup::Lineup;
use locks::ObjectLocks;
use log::Log;
use proar::Backlog;
use term::{Service, Term, TermId};
use troubles::Troubles;

pub struct Group {
    slice: Slice,
    log: Log,
    coder: Option<Coder>,
    stages: Stages,
    /// No term up to this one may begin any more.
    fence: Cell<TermId>,
    /// The term that this member obeys, as a replica or a learner.
    obeyed: Cell<Option<TermId>>,
    grants: Grants,
    /// The term that this member leads.
    term: RefCell<Option<Rc<Term>>>,
    /// Whether a task is leading or purging the group.
    tended: Cell<bool>,
    /// Whether a client has found the group not serving.
    wanted: Cell<bool>,
    /// Of all the above, and of the log's head.
    changed: Signal,
    /// Bounds the changes in flight, and so how far one holder's log can lag another's.
    window: Semaphore,
    locks: ObjectLocks,
    /// In a role, keeps readers from a write only until it is durable here.
    veils: ObjectLocks,
    backlog: Backlog,
    troubles: Troubles,
}

impl Group {
    /// Whatever had this group in memory before stopped granting leases by `fenced_at`.
    pub async fn load(
        engine: &Engine,
        slice: Slice,
        fenced_at: Instant,
    ) -> Result<Rc<Self>, Failure> {
        let (coder, stages) = match slice.coding {
            Some(coding) => {
                (Some(Coder::new(coding).ok_or(Errno::EPROTO)?), Stages::load(engine, slice).await?)
            }
            None => (None, Stages::default()),
        };
        Ok(Rc::new(Self {
            slice,
            coder,
            stages,
            log: Log::load(engine, slice).await?,
            fence: Cell::default(),
            obeyed: Cell::default(),
            grants: Grants::forgotten_until(fenced_at),
            term: RefCell::default(),
            tended: Cell::default(),
            wanted: Cell::default(),
            changed: Signal::default(),
            window: Semaphore::new(log::window(engine, slice.coding)),
            locks: ObjectLocks::default(),
            veils: ObjectLocks::default(),
            backlog: Backlog::default(),
            troubles: Troubles::default(),
        }))
    }

    pub fn id(&self) -> GroupId {
        self.slice.id
    }

    pub fn is_in_use(&self) -> bool {
        self.log.is_stored() || self.tended.get()
    }

    pub fn is_serving(&self) -> bool {
        self.led_term().is_some_and(|term| term.serves(Service::Reads))
    }

    pub fn notices(&self) -> impl Iterator<Item = Notice> + use<> {
        let group = self.id();
        let is_unexplained = self.log.marks().is_damaged && !self.troubles.knows_of_damage();
        let unexplained = is_unexplained.then(|| {
            format!("an object was damaged beyond repair; `penstock scrub --deep --group {group}` names it")
        });
        self.troubles
            .describe()
            .into_iter()
            .chain(unexplained)
            .map(move |text| Notice { group, text })
    }

    /// Ends a term that the map has outdated, and starts whatever work the map calls for.
    pub fn follow(self: &Rc<Self>, engine: &Rc<Engine>) {
        let lineup = self.lineup(engine);
        if let Some(term) = self.led_term().filter(|term| Some(&term.lineup) != lineup.as_ref()) {
            term.end();
        }
        if (self.has_duty(lineup.as_ref()) || self.is_stray(engine)) && !self.tended.replace(true) {
            spawn(self.clone().tend(engine.clone())).detach();
        }
    }

    /// Stops for good, because the group is about to be split.
    pub async fn retire(&self) {
        self.raise_fence(TermId::LAST);
        // A store that fails here fails the split too.
        let _ = self.log.settle().await;
    }

    async fn tend(self: Rc<Self>, engine: Rc<Engine>) {
        loop {
            if self.is_stray(&engine) {
                self.purge(&engine).await;
            } else if self.has_duty(self.lineup(&engine).as_ref()) {
                self.lead(&engine).await;
            } else {
                break;
            }
        }
        self.tended.set(false);
        self.changed.notify();
    }

    /// `None` unless this shard is the group's primary.
    fn lineup(&self, engine: &Engine) -> Option<Lineup> {
        let map = engine.monitors.map();
        (engine.leads(&map, self.id()) && self.slice.is_in(&map))
            .then(|| Lineup::of(&map, self.id()))?
    }

    /// A group that nobody wants is left alone, so an OSD that is soon back has missed nothing.
    fn has_duty(&self, lineup: Option<&Lineup>) -> bool {
        lineup.is_some_and(|lineup| {
            lineup.has_work()
                || self.has_loose_end(lineup)
                || (self.wanted.get() && lineup.can_give(Service::Reads))
        })
    }

    fn led_term(&self) -> Option<Rc<Term>> {
        self.term.borrow().clone()
    }

    /// A new id for a term of this member's, in `epoch`.
    fn next_term_id(&self, epoch: Epoch) -> TermId {
        let fence = self.fence.get();
        let attempt = if fence.epoch == epoch { fence.attempt.saturating_add(1) } else { 1 };
        let id = TermId { epoch, attempt };
        self.fence.set(id.max(self.fence.get()));
        id
    }

    /// Leaves the term that it leads or obeys, and refuses all up to `fence`.
    fn raise_fence(&self, fence: TermId) {
        self.fence.set(fence.max(self.fence.get()));
        self.obeyed.set(None);
        if let Some(term) = self.term.take() {
            term.end();
        }
        self.changed.notify();
    }

    fn object<'a>(&self, engine: &'a Engine, name: &ObjectName) -> Object<'a> {
        Object { store: &engine.store, key: self.slice.key(name), zeroes: &engine.zeroes }
    }
}
