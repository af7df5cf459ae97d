//! Objects: what a client can ask of the OSDs.

mod attempts;
mod capability;
mod clock;
mod groups;
mod leave;
mod ledger;
mod sync;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use penstock_cluster::{ClusterMap, Config, FilesystemId, Monitors, owner};
use penstock_liop::{
    self as liop, Acknowledge, Answer, Consistency, Envelope, Mutation, ObjectName, Operation,
    Outcome, PoolId, Query, ReadData, RequestId, Snapshots, Stat, Steps,
};
use penstock_runtime::random;
use penstock_transport::wire::Errno;
use penstock_transport::{Channel, Connections, Network};

use crate::Error;
use crate::files::Keyring;
pub(crate) use capability::Capability;
use clock::RequestClock;
pub(crate) use leave::Leave;
use ledger::{Ledger, Place};

/// An OSD answers well within this even when its group is waiting, so a longer silence means that
/// the connection is dead.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

/// One shard's access to the cluster's objects. Clones share it.
///
/// An operation waits while its group's OSDs are away, and applies once however often it is sent.
///
/// A PROAR pool acknowledges a write before its replicas have it, and loses it if the primary
/// fails just then. [`sync`](Self::sync) waits for the replicas or reports the loss, and so does
/// the next operation once the loss is known. Dropping the last clone waits for nothing, and nobody
/// then hears of a loss. `docs/proar.md` states the promise.
#[derive(Clone)]
pub struct Objects {
    monitors: Monitors,
    connections: Connections,
    client: u64,
    sequence: Rc<Cell<u64>>,
    clock: Rc<RequestClock>,
    ledger: Rc<RefCell<Ledger>>,
    acknowledge: Acknowledge,
    patience: Duration,
    silence_limit: Duration,
    leave: Option<Rc<dyn Leave>>,
    confined_to: Option<FilesystemId>,
    capability: Option<Rc<dyn Capability>>,
    keyring: Rc<Keyring>,
}

impl Objects {
    /// For a user's process: it has the [usual](Keyring::usual) keyring.
    pub async fn connect(config: &Config, network: Rc<dyn Network>) -> Result<Self, Error> {
        let connections = Connections::new(network);
        let monitors = Monitors::connect(config, connections.clone()).await?;
        Ok(Self { keyring: Rc::new(Keyring::usual(config)), ..Self::new(monitors, connections) })
    }

    /// It looks for no dataset's key.
    pub fn new(monitors: Monitors, connections: Connections) -> Self {
        Self {
            monitors,
            connections,
            client: random(),
            sequence: Rc::default(),
            clock: Rc::new(RequestClock::start()),
            ledger: Rc::default(),
            acknowledge: Acknowledge::Primary,
            patience: Duration::MAX,
            silence_limit: SILENCE_LIMIT,
            leave: None,
            confined_to: None,
            capability: None,
            keyring: Rc::default(),
        }
    }

    /// A clone whose operations fail with [`Error::GaveUp`] rather than wait longer than this.
    pub fn with_patience(&self, patience: Duration) -> Self {
        Self { patience, ..self.clone() }
    }

    /// A clone that needs `leave` for each attempt at an operation.
    pub(crate) fn by_leave(&self, leave: impl Leave + 'static) -> Self {
        Self { leave: Some(Rc::new(leave)), ..self.clone() }
    }

    /// A clone that refuses, with `EACCES`, every object that is not of this file system. It is for
    /// acting on records that somebody with fewer rights may have written.
    pub fn confined_to(&self, filesystem: FilesystemId) -> Self {
        Self { confined_to: Some(filesystem), ..self.clone() }
    }

    fn check_confinement(&self, object: Option<&ObjectName>) -> Result<(), Errno> {
        let is_within = self.confined_to.is_none() || object.and_then(owner) == self.confined_to;
        is_within.then_some(()).ok_or(Errno::EACCES)
    }

    /// A clone that shows `capability` with each operation and listing.
    pub(crate) fn showing(&self, capability: impl Capability + 'static) -> Self {
        Self { capability: Some(Rc::new(capability)), ..self.clone() }
    }

    /// A clone whose changes, answers and refusals rest only on what every holder has, in a PROAR
    /// pool too.
    pub fn on_all_holders(&self) -> Self {
        Self { acknowledge: Acknowledge::AllHolders, ..self.clone() }
    }

    /// A clone that keeps account of its writes apart from this one's: neither waits for the
    /// other's in [`sync`](Self::sync), nor hears of the other's losses.
    pub fn apart(&self) -> Self {
        Self { ledger: Rc::default(), ..self.clone() }
    }

    pub fn monitors(&self) -> &Monitors {
        &self.monitors
    }

    pub fn connections(&self) -> &Connections {
        &self.connections
    }

    pub(crate) fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// In the map at hand. [`Monitors::refresh`] brings pools that were made since.
    pub fn pool_named(&self, name: &str) -> Result<PoolId, Error> {
        let pool = self.monitors.map().pool_named(name).map(|pool| pool.id);
        pool.ok_or_else(|| Error::NoSuchPool(format!("{name:?}")))
    }

    /// Maps come only when they are needed, and the pool may be a new one.
    async fn know_pool(&self, pool: PoolId) -> Result<(), Error> {
        if self.monitors.map().pool(pool).is_none() {
            Box::pin(self.monitors.refresh()).await?;
        }
        Ok(())
    }

    /// Runs an atomic operation. Mutations are durable when it returns: on every holder, unless
    /// [`Outcome::is_everywhere`] says otherwise.
    pub async fn operate(
        &self,
        pool: PoolId,
        object: &ObjectName,
        operation: Operation,
    ) -> Result<Outcome, Error> {
        let outcome = loop {
            let after = self.predecessor(pool, object).await?;
            let has_room = !self.ledger.borrow().is_full();
            let acknowledge = if has_room { self.acknowledge } else { Acknowledge::AllHolders };
            let consistency = Consistency { acknowledge, after: after.map(Place::version) };
            let told = self.ledger.borrow().told();
            let error = match self.request(pool, object, &operation, consistency).await {
                Ok(outcome) => break outcome,
                Err(error) => error,
            };
            let (place, loss) = after.zip(sync::loss_in(&error)).ok_or(error)?;
            self.ledger.borrow_mut().lose(place, loss);
            self.report_since(told)?;
        };
        if let Some(progress) = &outcome.progress {
            self.ledger.borrow_mut().note(pool, progress);
            if !progress.is_everywhere && matches!(operation.steps, Steps::Mutations(_)) {
                self.ledger.borrow_mut().enter(pool, object, outcome.version, progress);
                self.watch();
            }
        }
        Ok(outcome)
    }

    async fn request(
        &self,
        pool: PoolId,
        object: &ObjectName,
        operation: &Operation,
        consistency: Consistency,
    ) -> Result<Outcome, Error> {
        self.check_confinement(Some(object))?;
        self.know_pool(pool).await?;
        let sequence = self.sequence.replace(self.sequence.get() + 1);
        let (request, time_us) =
            (RequestId { client: self.client, sequence }, self.clock.time_us());
        let attempt = async |channel: &dyn Channel, epoch, is_retry| {
            let envelope = |capability| Envelope {
                epoch,
                request,
                time_us,
                is_retry,
                capability,
                pool,
                object: object.clone(),
                snapshots: Snapshots::default(),
                consistency,
            };
            self.with_capability(async |capability| {
                let call = liop::call(channel, envelope(capability), operation);
                leave::call_by(self.leave.as_deref(), channel, call).await
            })
            .await
        };
        let outcome = self.insist(|map: &ClusterMap| map.group_of(pool, object), attempt).await?;
        let outcome = outcome.ok_or_else(|| Error::NoSuchPool(pool.to_string()))?;
        self.clock.keep_up_with(outcome.time_us);
        Ok(outcome)
    }

    /// Up to 4 MiB. An absent object is empty.
    pub async fn read(
        &self,
        pool: PoolId,
        object: &ObjectName,
        offset: u64,
        len: u32,
    ) -> Result<ReadData, Error> {
        let outcome =
            self.operate(pool, object, Operation::query([Query::Read { offset, len }])).await?;
        Ok(outcome.reads().next().unwrap_or_default())
    }

    /// Up to 4 MiB.
    pub async fn write(
        &self,
        pool: PoolId,
        object: &ObjectName,
        offset: u64,
        data: Bytes,
    ) -> Result<(), Error> {
        self.operate(pool, object, Operation::mutate([]).write(offset, data)).await.map(drop)
    }

    pub async fn stat(&self, pool: PoolId, object: &ObjectName) -> Result<Option<Stat>, Error> {
        match self.operate(pool, object, Operation::query([Query::Stat])).await?.answers[..] {
            [Answer::Stat(stat)] => Ok(stat),
            _ => Err(Errno::EPROTO.into()),
        }
    }

    /// Removing an absent object succeeds.
    pub async fn remove(&self, pool: PoolId, object: &ObjectName) -> Result<(), Error> {
        self.operate(pool, object, Operation::mutate([Mutation::Remove])).await.map(drop)
    }
}
