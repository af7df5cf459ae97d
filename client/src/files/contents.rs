//! The contents of a file that this client has open, shared by all its openings.
//!
//! A write is *staged*, then *in flight* to an OSD, then *landed*, and last *reported* to the proxy,
//! which keeps the size. Only the report makes it visible to other clients beyond the old end.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, join3};
use penstock_auth::FileCipher;
use penstock_liop::{Fid, Guard, Mutation, ObjectName, Operation, Outcome, PoolId, Query};
use penstock_p9p::message::Wrote;
use penstock_p9p::{Attributes, Handle, Layout, OpenId, Opened, Revision, Time};
use penstock_runtime::{Semaphore, Signal, sleep, spawn};

use super::append::Token;
use super::capabilities::{Capabilities, Purpose, Renewable};
use super::encryption::EncryptedObject;
use super::link::Link;
use super::locks::{Locks, UnderLocks};
use super::overlap;
use super::read_ahead::ReadAhead;
use super::write_behind::{Batch, Budget, Stage, Stretches, Written};
use crate::{Error, Objects};

/// How long a write may wait for others to join it.
const LINGER: Duration = Duration::from_secs(1);

pub struct Contents {
    pub handle: Handle,
    pub layout: Layout,
    pub stage: Arc<Stage>,
    pub readers: RefCell<BTreeMap<OpenId, Rc<ReadAhead>>>,
    /// To the file's home.
    pub link: Rc<Link>,
    pub locks: Locks,
    pub token: Token,
    pub capabilities: Rc<Capabilities>,
    /// They show the capability for looking and reading.
    pub objects: Objects,
    cipher: Option<Box<FileCipher>>,
    /// The latest that the proxy has said. A size only grows within a revision, so the greatest
    /// pair is the latest, in whatever order the answers come.
    agreed: Cell<(Revision, u64)>,
    /// By object, and then in the order they were sent. The budget bounds them.
    flights: RefCell<BTreeMap<(u32, u64), Flight>>,
    flights_sent: Cell<u64>,
    /// Each flush ends one, and reports no later one's writes. Those may have overtaken others that
    /// lie before them in the file, and the size would then be ahead of the data.
    round: Cell<u64>,
    /// By the round in which they were sent.
    landed: RefCell<BTreeMap<u64, Written>>,
    /// Sent to the proxy, and not yet answered.
    reporting: Cell<Option<Written>>,
    report_turn: Semaphore,
    /// Of the last write that has been sent.
    written_at: Cell<Time>,
    /// Truncations and the like that are under way. Nothing is sent meanwhile.
    pauses: Cell<usize>,
    progress: Signal,
}

struct Flight {
    object_span: Range<u64>,
    file_end: u64,
}

impl Contents {
    pub fn new(
        opened: &Opened,
        objects: Objects,
        link: Rc<Link>,
        budget: Arc<Budget>,
        cipher: Option<Box<FileCipher>>,
    ) -> Self {
        // The link to the proxy keeps the map fresh, and a miss would cost only some reads.
        let map = objects.monitors().map();
        let coding = map.pool(PoolId(opened.layout.pool)).and_then(|pool| pool.coding());
        let capabilities = link.holdings.capabilities_for(opened.attributes.inode);
        let objects = objects.showing(Renewable {
            capabilities: capabilities.clone(),
            purpose: Purpose::Looking,
            link: link.clone(),
        });
        Self {
            handle: opened.attributes.handle(),
            layout: opened.layout,
            stage: Stage::new(Stretches::new(opened.layout, coding), budget),
            readers: RefCell::default(),
            link,
            locks: Locks::default(),
            token: Token::default(),
            capabilities,
            objects,
            cipher,
            agreed: Cell::default(),
            flights: RefCell::default(),
            flights_sent: Cell::new(0),
            round: Cell::new(0),
            landed: RefCell::default(),
            reporting: Cell::new(None),
            report_turn: Semaphore::new(1),
            written_at: Cell::default(),
            pauses: Cell::new(0),
            progress: Signal::default(),
        }
    }

    pub async fn query(&self, object: u32, operation: Operation) -> Result<Outcome, Error> {
        self.objects.operate(PoolId(self.layout.pool), &self.name_of(object), operation).await
    }

    /// It may be short if the object ends first.
    pub async fn read(&self, object: u32, span: Range<u64>) -> Result<Bytes, Error> {
        if let Some(encrypted) = self.encrypted(&self.objects, object) {
            return Box::pin(encrypted.read(span)).await;
        }
        let read = Query::Read { offset: span.start, len: (span.end - span.start) as u32 };
        let outcome = self.query(object, Operation::query([read])).await?;
        Ok(outcome.reads().next().unwrap_or_default().into_bytes())
    }

    /// Fails with `ENOENT` if the object is absent.
    pub async fn punch(self: &Rc<Self>, object: u32, span: Range<u64>) -> Result<(), Error> {
        let objects = self.for_writing();
        if let Some(encrypted) = self.encrypted(&objects, object) {
            return Box::pin(encrypted.punch(span)).await;
        }
        let punch = Mutation::Punch { offset: span.start, len: span.end - span.start };
        let punch = Operation::mutate([punch]).only_if(Guard::Exists);
        objects.operate(PoolId(self.layout.pool), &self.name_of(object), punch).await.map(drop)
    }

    async fn write(&self, objects: &Objects, batch: &mut Batch) -> Result<(), Error> {
        if let Some(encrypted) = self.encrypted(objects, batch.object) {
            return Box::pin(encrypted.write(&batch.take_runs())).await;
        }
        let (pool, name) = (PoolId(self.layout.pool), self.name_of(batch.object));
        let write = |operation| objects.operate(pool, &name, operation);
        let outcomes = join_all(batch.take_operations().into_iter().map(write)).await;
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
    }

    fn encrypted<'a>(&'a self, objects: &'a Objects, index: u32) -> Option<EncryptedObject<'a>> {
        let (cipher, pool) = (self.cipher.as_deref()?, PoolId(self.layout.pool));
        Some(EncryptedObject { cipher, objects, pool, name: self.name_of(index), index })
    }

    /// For writes that rest on the locks that are held now. A batch is the only copy of its data,
    /// so it must outlast any chance of a rollback.
    fn for_writing(self: &Rc<Self>) -> Objects {
        let (capabilities, link) = (self.capabilities.clone(), self.link.clone());
        let capability = Renewable { capabilities, purpose: Purpose::Writing, link };
        self.objects.on_all_holders().by_leave(UnderLocks::of(self)).showing(capability)
    }

    /// Whether its file system has been.
    pub fn is_removed(&self) -> bool {
        self.link.holdings.has_ended()
            || self.objects.monitors().map().has_removed(self.handle.inode.filesystem())
    }

    pub fn name_of(&self, object: u32) -> ObjectName {
        let Handle { inode, generation } = self.handle;
        ObjectName::File(Fid { file: inode.0, object, generation })
    }

    /// Takes in what the proxy says of the file, and adds what it has yet to hear.
    pub fn reconcile(&self, mut attributes: Attributes) -> Attributes {
        let heard = (attributes.revision, attributes.size);
        if heard > self.agreed.get() {
            self.agreed.set(heard);
            self.forget_read_ahead(&(0..u64::MAX));
        }
        self.stage.learn(&attributes);
        self.settle_size();
        attributes.size = self.stage.size();
        if self.is_dirty() {
            let at = self.written_at.get().max(self.stage.written_at().unwrap_or_default());
            attributes.modified = attributes.modified.max(at);
            attributes.changed = attributes.changed.max(at);
        }
        attributes
    }

    fn settle_size(&self) {
        let flights = self.flights.borrow();
        let landed = self.landed.borrow();
        let ends = landed.values().copied().chain(self.reporting.get()).map(|written| written.end);
        let ends = ends.chain(flights.values().map(|flight| flight.file_end));
        self.stage.resize(ends.fold(self.agreed.get().1, u64::max));
    }

    pub fn is_dirty(&self) -> bool {
        self.reporting.get().is_some()
            || !self.landed.borrow().is_empty()
            || !self.flights.borrow().is_empty()
            || !self.stage.is_empty()
    }

    pub fn forget_read_ahead(&self, range: &Range<u64>) {
        for reader in self.readers.borrow().values() {
            reader.forget(range);
        }
    }

    /// Sends batches as they ripen, flushes whatever lingers, and tends the append token. It never ends.
    pub async fn tend(self: Rc<Self>) {
        let send_ripe = async {
            loop {
                self.unpaused().await;
                let change = self.stage.change();
                self.send(self.stage.take_ripe());
                self.progress.notify();
                change.await;
            }
        };
        let flush_lingering = async {
            loop {
                self.progress.until(|| self.is_dirty()).await;
                sleep(LINGER).await;
                self.flush().await;
            }
        };
        join3(send_ripe, flush_lingering, self.tend_token()).await;
    }

    /// Ends once every earlier write has been reported, or its failure noted on the stage.
    pub async fn flush(self: &Rc<Self>) {
        self.unpaused().await;
        self.drain().await;
    }

    /// Runs `change` after every earlier write and before every later one.
    pub async fn between_writes<T>(self: &Rc<Self>, change: impl Future<Output = T>) -> T {
        self.unpaused().await;
        let _pause = Pause::begin(self);
        self.drain().await;
        change.await
    }

    /// Sends the staged writes that a read of `range` must see.
    pub async fn send_touching(self: &Rc<Self>, range: Range<u64>) {
        self.unpaused().await;
        self.send(self.stage.take_touching(range));
    }

    /// Waits for the writes to `span` of the object that are in flight now.
    pub async fn landed_on(&self, object: u32, span: &Range<u64>) {
        self.wait_behind(object, span, self.flights_sent.get()).await;
    }

    async fn wait_behind(&self, object: u32, span: &Range<u64>, number: u64) {
        let is_clear = || {
            let flights = self.flights.borrow();
            let mut earlier = flights.range((object, 0)..(object, number));
            !earlier.any(|(_, flight)| overlap(&flight.object_span, span))
        };
        self.progress.until(is_clear).await;
    }

    pub async fn unpaused(&self) {
        self.progress.until(|| self.pauses.get() == 0).await;
    }

    async fn drain(self: &Rc<Self>) {
        self.send(self.stage.take_all());
        let (sent, round) = (self.flights_sent.get(), self.round.replace(self.round.get() + 1));
        let have_landed = || self.flights.borrow().keys().all(|key| key.1 >= sent);
        self.progress.until(have_landed).await;
        self.report(round).await;
    }

    pub(super) fn send(self: &Rc<Self>, batches: Vec<Batch>) {
        for batch in batches {
            self.forget_read_ahead(&batch.file_span);
            let number = self.flights_sent.replace(self.flights_sent.get() + 1);
            let flight = Flight { object_span: batch.object_span(), file_end: batch.file_span.end };
            let key = (batch.object, number);
            self.flights.borrow_mut().insert(key, flight);
            self.written_at.set(self.written_at.get().max(batch.written.at));
            spawn(self.clone().fly(self.for_writing(), batch, number, self.round.get())).detach();
        }
    }

    async fn fly(self: Rc<Self>, objects: Objects, mut batch: Batch, number: u64, round: u64) {
        let object = batch.object;
        self.wait_behind(object, &batch.object_span(), number).await;
        let outcome = self.write(&objects, &mut batch).await;
        self.flights.borrow_mut().remove(&(object, number));
        match outcome {
            Ok(()) => {
                let mut landed = self.landed.borrow_mut();
                let total = landed.entry(round).or_insert(batch.written);
                *total = total.and(batch.written);
            }
            Err(error) => self.fail(error),
        }
        self.progress.notify();
    }

    async fn report(&self, round: u64) {
        let _turn = self.report_turn.acquire(1).await;
        let later = self.landed.borrow_mut().split_off(&(round + 1));
        let due = self.landed.replace(later).into_values();
        self.reporting.set(due.chain(self.reporting.get()).reduce(Written::and));
        let Some(Written { end, revision, at, set_id }) = self.reporting.get() else {
            return;
        };
        let capability = self.capabilities.get(Purpose::Writing);
        let wrote = Wrote { inode: self.handle.inode, end, revision, at, set_id, capability };
        let answer = self.link.call(wrote).await;
        self.reporting.set(None);
        match answer {
            Ok(attributes) => drop(self.reconcile(attributes)),
            Err(error) => self.fail(error),
        }
    }

    /// Fails every writer that exists now, and drops what has not been sent.
    pub fn discard_writes(&self, error: Error) {
        self.stage.fail(error);
        self.stage.take_all();
        self.settle_size();
    }

    fn fail(&self, error: Error) {
        self.stage.fail(error);
        self.settle_size();
    }
}

struct Pause<'a>(&'a Contents);

impl<'a> Pause<'a> {
    fn begin(contents: &'a Contents) -> Self {
        contents.pauses.set(contents.pauses.get() + 1);
        contents.stage.note_resizing(true);
        Self(contents)
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.pauses.set(self.0.pauses.get() - 1);
        self.0.stage.note_resizing(self.0.pauses.get() > 0);
        self.0.progress.notify();
    }
}
