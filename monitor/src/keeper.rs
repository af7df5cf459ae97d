//! The path of an edit: drafted, decided by the monitors, and only then answered.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;

use penstock_cluster::protocol::Refusal;
use penstock_cluster::{ClusterMap, MAX_MAP_BYTES, MonitorId, Size};
use penstock_liop::Epoch;
use penstock_runtime::{Semaphore, Signal};

use crate::consensus::{Consensus, Proposal, Role, Voters};

/// The most that wait in one queue for an edit. Callers that have given up count too.
pub(crate) const MAX_WAITING: usize = 512;

#[derive(Clone, Debug)]
pub(crate) enum Rejection {
    Refused(Refusal),
    /// The edit may or may not take effect. The caller should ask the leader.
    NotLeader,
    /// This monitor is ending. The caller should ask another, or the next process.
    Stopped,
    /// Too many edits or calls wait. The caller should ask again.
    Busy,
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// The agreed map, and the leader's means to change it.
pub(crate) struct Keeper {
    consensus: Rc<Consensus>,
    /// Held through an edit, and through a proposal.
    turn: Semaphore,
    /// Held by each edit while it waits for its turn.
    queue: Semaphore,
    batch: RefCell<Option<Batch>>,
    changed: Signal,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Draft {
    pub map: ClusterMap,
    pub voters: Voters,
}

/// The edits that will share the next epoch.
#[derive(Clone)]
struct Batch {
    base: Rc<ClusterMap>,
    draft: Rc<Draft>,
    fate: Rc<Fate>,
}

type Fate = RefCell<Option<Result<Rc<ClusterMap>, Rejection>>>;

impl Keeper {
    pub fn new(consensus: Rc<Consensus>) -> Rc<Self> {
        let (turn, changed) = (Semaphore::new(1), Signal::default());
        let queue = Semaphore::new(MAX_WAITING);
        Rc::new(Self { consensus, turn, queue, batch: RefCell::default(), changed })
    }

    pub fn id(&self) -> MonitorId {
        self.consensus.id
    }

    pub fn map(&self) -> Rc<ClusterMap> {
        self.consensus.history().expect("only a monitor that has led is asked").map()
    }

    /// The leader, and the monitors that it is in touch with.
    pub fn quorum(&self) -> Vec<MonitorId> {
        self.consensus.connected()
    }

    pub async fn passes(&self, epoch: Epoch) {
        self.consensus.until(|| self.map().epoch > epoch).await;
    }

    /// Runs `edit` on a draft of the next epoch, and returns a decided map that has it. Edits run
    /// one at a time, and those that queue up share an epoch. A refused one leaves no trace.
    pub async fn commit<T>(
        &self,
        edit: impl AsyncFnOnce(&mut ClusterMap) -> Result<T, Refusal>,
    ) -> Result<(T, Rc<ClusterMap>), Rejection> {
        self.amend(async |draft| edit(&mut draft.map).await).await
    }

    /// Like [`commit`](Self::commit), for an edit that may change the voters.
    pub async fn amend<T>(
        &self,
        edit: impl AsyncFnOnce(&mut Draft) -> Result<T, Refusal>,
    ) -> Result<(T, Rc<ClusterMap>), Rejection> {
        let place = self.queue.try_acquire(1).ok_or(Rejection::Busy)?;
        let turn = self.turn.acquire(1).await;
        drop(place);
        if !matches!(self.consensus.role(), Role::Leading(_)) {
            return Err(self.deposed());
        }
        let open = self.batch.borrow().clone();
        let is_first = open.is_none();
        let mut batch = open.unwrap_or_else(|| self.new_batch());
        let mut draft = Draft::clone(&batch.draft);
        let outcome = edit(&mut draft).await;
        let outcome = match outcome {
            Ok(value) if draft != *batch.draft => check_size(&draft.map).map(|()| {
                batch.draft = Rc::new(draft);
                self.batch.replace(Some(batch.clone()));
                self.changed.notify();
                value
            }),
            outcome => outcome,
        };
        if is_first && self.batch.borrow().is_none() {
            return Ok((outcome?, batch.base));
        }
        // Even a refusal rests on the edits before it, so it waits for them to be decided.
        let fate = batch.fate.clone();
        drop((turn, batch));
        let map = self.changed.until_some(|| fate.borrow().clone()).await?;
        Ok((outcome?, map))
    }

    /// Proposes each batch. It is a task of its own, so that a caller may give up at any point.
    pub async fn run(self: Rc<Self>) -> Infallible {
        loop {
            self.changed.until(|| self.batch.borrow().is_some()).await;
            let _turn = self.turn.acquire(1).await;
            let Some(Batch { base, draft, fate }) = self.batch.take() else { continue };
            let Draft { map, voters } = Rc::unwrap_or_clone(draft);
            let (increment, map) = (Rc::new(base.diff(&map)), Rc::new(map));
            let proposal = Proposal { increment, map: map.clone(), voters };
            let is_decided = self.consensus.propose(proposal).await;
            fate.replace(Some(if is_decided { Ok(map) } else { Err(self.deposed()) }));
            self.changed.notify();
        }
    }

    fn new_batch(&self) -> Batch {
        let base = self.map();
        let mut map = ClusterMap::clone(&base);
        map.epoch = Epoch(base.epoch.0 + 1);
        let draft = Rc::new(Draft { map, voters: self.consensus.voters() });
        Batch { base, draft, fate: Rc::default() }
    }

    fn deposed(&self) -> Rejection {
        match self.consensus.role() {
            Role::Stopped => Rejection::Stopped,
            _ => Rejection::NotLeader,
        }
    }
}

fn check_size(map: &ClusterMap) -> Result<(), Refusal> {
    if borsh::object_length(map).is_ok_and(|bytes| bytes <= MAX_MAP_BYTES) {
        return Ok(());
    }
    Err(Refusal::Invalid(format!(
        "the cluster map would outgrow its limit of {}; let the groups that are moving settle first",
        Size(MAX_MAP_BYTES as u64)
    )))
}
