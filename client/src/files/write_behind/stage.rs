//! The unsent writes to one file: all that its writers, on any thread, share with the shard.
//!
//! The lock is held for one copy at most, and never across a wait.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::SystemTime;

use bytes::Bytes;
use event_listener::Event;
use futures::future::{pending, select};
use penstock_p9p::{Attributes, Errno, OpenFlags, Revision, SetId, Time};

use super::batch::{Batch, Written};
use super::budget::{Backlog, Budget};
use super::stretch::{Stretch, Stretches};
use crate::Error;
use crate::files::Piece;

pub struct Stage {
    stretches: Stretches,
    budget: Arc<Budget>,
    state: Mutex<State>,
    /// Rung for the first batch, and for each that fills.
    bell: Event,
}

#[derive(Default)]
struct State {
    batches: BTreeMap<Stretch, Batch>,
    /// The budget's count of sweeps when the first of the batches was made.
    sweeps: u64,
    /// The file's size, with every write of this client.
    size: u64,
    /// The latest that the proxy has told of.
    revision: Revision,
    has_set_id: bool,
    has_record_locks: bool,
    /// What the last append was, while this client may choose where appends go.
    appending: Option<Piece>,
    /// Appends stop with the next that ends a write.
    is_last_call: bool,
    /// While this client may be moving the end of the file, no append can know its place.
    is_resizing: bool,
    failures: u64,
    last_failure: Option<Error>,
}

impl Stage {
    pub fn new(stretches: Stretches, budget: Arc<Budget>) -> Arc<Self> {
        Arc::new(Self { stretches, budget, state: Mutex::default(), bell: Event::new() })
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under this lock")
    }

    pub fn is_empty(&self) -> bool {
        self.lock().batches.is_empty()
    }

    pub fn size(&self) -> u64 {
        self.lock().size
    }

    /// Sets the size to `size`, or to the end of what is staged if that is further on.
    pub fn resize(&self, size: u64) {
        let mut state = self.lock();
        if size < state.size {
            let ends = state.batches.values().map(|batch| batch.file_span.end);
            state.size = ends.fold(size, u64::max);
        } else {
            state.size = size;
        }
    }

    /// Takes in what later writes need to know of the file.
    pub fn learn(&self, attributes: &Attributes) {
        let mut state = self.lock();
        state.revision = state.revision.max(attributes.revision);
        state.has_set_id = attributes.mode.privilege_bits() != 0;
    }

    pub fn note_record_locks(&self, has_any: bool) {
        self.lock().has_record_locks = has_any;
    }

    pub fn note_resizing(&self, is_resizing: bool) {
        self.lock().is_resizing = is_resizing;
    }

    pub fn may_append(&self) -> bool {
        self.lock().appending.is_some()
    }

    pub fn allow_appends(&self) {
        let mut state = self.lock();
        state.appending.get_or_insert(Piece::Last);
        state.is_last_call = false;
    }

    pub fn stop_appends(&self) {
        self.lock().appending = None;
    }

    /// Says whether they have stopped: while part of a write may be missing, they do so after it.
    pub fn stop_appends_between_writes(&self) -> bool {
        let mut state = self.lock();
        state.appending = state.appending.filter(|&piece| piece == Piece::MayContinue);
        state.is_last_call = true;
        state.appending.is_none()
    }

    pub async fn room(&self) {
        self.budget.room().await;
    }

    /// When the last of the staged writes was made.
    pub fn written_at(&self) -> Option<Time> {
        self.lock().batches.values().map(|batch| batch.written.at).max()
    }

    /// Fails every [`Writer`] that exists now.
    pub fn fail(&self, failure: Error) {
        let mut state = self.lock();
        state.failures += 1;
        state.last_failure = Some(failure);
    }

    /// Ends at the first change, from this call on, that may call for [`take_ripe`](Self::take_ripe).
    pub fn change(&self) -> impl Future<Output = ()> + use<> {
        let bell = self.bell.listen();
        let sweep = (!self.is_empty()).then(|| self.budget.next_sweep());
        async {
            let sweep = std::pin::pin!(async {
                match sweep {
                    Some(sweep) => sweep.await,
                    None => pending().await,
                }
            });
            select(bell, sweep).await;
        }
    }

    /// The full batches, or all of them after a sweep.
    pub fn take_ripe(&self) -> Vec<Batch> {
        let mut state = self.lock();
        let swept = state.sweeps != self.budget.sweeps();
        let batches = state.batches.iter();
        let ripe = batches.filter(|(_, batch)| swept || batch.is_full());
        let ripe = ripe.map(|(&stretch, _)| stretch).collect();
        state.take(ripe)
    }

    pub fn take_all(&self) -> Vec<Batch> {
        let mut state = self.lock();
        let all = state.batches.keys().copied().collect();
        state.take(all)
    }

    /// The batches that hold any byte of `range`.
    pub fn take_touching(&self, range: Range<u64>) -> Vec<Batch> {
        let mut state = self.lock();
        if state.batches.is_empty() {
            return Vec::new();
        }
        let touching = self.stretches.cut(range).filter_map(|(stretch, extent)| {
            let batch = state.batches.get(&stretch)?;
            batch.touches(extent).then_some(stretch)
        });
        let touching = touching.collect();
        state.take(touching)
    }
}

impl State {
    fn take(&mut self, stretches: Vec<Stretch>) -> Vec<Batch> {
        let take = |stretch| {
            let mut batch = self.batches.remove(&stretch)?;
            batch.charge.mark_sent();
            Some(batch)
        };
        stretches.into_iter().filter_map(take).collect()
    }

    /// A failure stays with each opening that it happened under. Were it reported only once, the
    /// `close` of a copied descriptor in some child process could swallow it.
    fn check_since(&self, failures: u64) -> Result<(), Error> {
        match &self.last_failure {
            Some(failure) if self.failures > failures => Err(failure.clone()),
            _ => Ok(()),
        }
    }
}

/// One opening's access to the stage.
#[derive(Clone)]
pub struct Writer {
    stage: Arc<Stage>,
    pub flags: OpenFlags,
    failures_at_open: u64,
    clock: fn() -> Time,
}

impl Writer {
    pub fn new(stage: Arc<Stage>, flags: OpenFlags) -> Self {
        let failures_at_open = stage.lock().failures;
        Self { stage, flags, failures_at_open, clock: Time::now }
    }

    /// The runtime tells the time only on a shard.
    pub fn for_any_thread(&self) -> Self {
        let clock = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().into();
        Self { clock, ..self.clone() }
    }

    pub fn has_set_id(&self) -> bool {
        self.stage.lock().has_set_id
    }

    pub fn has_record_locks(&self) -> bool {
        self.stage.lock().has_record_locks
    }

    /// Fails if any write to the file has failed since the opening.
    pub fn check(&self) -> Result<(), Error> {
        self.stage.lock().check_since(self.failures_at_open)
    }

    pub fn write(&self, offset: u64, data: &[u8], set_id: SetId) -> Result<Backlog, Error> {
        self.write_as_of((self.clock)(), offset, data, set_id)
    }

    pub fn write_as_of(
        &self,
        at: Time,
        offset: u64,
        data: &[u8],
        set_id: SetId,
    ) -> Result<Backlog, Error> {
        self.copy(self.admit()?, at, offset, data, set_id)
    }

    /// Makes batches that borrow `data`. The caller must send them at once.
    pub fn lend(&self, start: u64, mut data: Bytes) -> Result<Vec<Batch>, Error> {
        let Stage { stretches, budget, .. } = &*self.stage;
        let mut state = self.admit()?;
        let end = start.saturating_add(data.len() as u64);
        if end > stretches.layout.max_file_bytes() {
            return Err(Errno::EFBIG.into());
        }
        let (revision, at, set_id) = (state.revision, (self.clock)(), SetId::Keep);
        let mut batches = BTreeMap::new();
        for (stretch, extent) in stretches.cut(start..end) {
            let written = Written { end: extent.file_offset + extent.bytes, revision, at, set_id };
            state.size = state.size.max(end);
            let new = || Batch::new(stretch, budget.clone(), written);
            let batch = batches.entry(stretch).or_insert_with(new);
            batch.borrow(extent, data.split_to(extent.bytes as usize));
            batch.written = batch.written.and(written);
        }
        Ok(batches.into_values().collect())
    }

    /// Says where the data went. It takes none unless this client has the append token.
    pub fn append(
        &self,
        data: &[u8],
        set_id: SetId,
        piece: Piece,
    ) -> Result<Option<(u64, Backlog)>, Error> {
        let mut state = self.admit()?;
        if state.appending.is_none() || state.is_resizing {
            return Ok(None);
        }
        state.appending = Some(piece).filter(|&it| it == Piece::MayContinue || !state.is_last_call);
        let offset = state.size;
        Ok(Some((offset, self.copy(state, (self.clock)(), offset, data, set_id)?)))
    }

    fn admit(&self) -> Result<MutexGuard<'_, State>, Error> {
        if !self.flags.writes() {
            return Err(Errno::EBADF.into());
        }
        let state = self.stage.lock();
        state.check_since(self.failures_at_open).map(|()| state)
    }

    fn copy(
        &self,
        mut state: MutexGuard<'_, State>,
        at: Time,
        start: u64,
        mut data: &[u8],
        set_id: SetId,
    ) -> Result<Backlog, Error> {
        let Stage { stretches, budget, .. } = &*self.stage;
        let end = start.saturating_add(data.len() as u64);
        if end > stretches.layout.max_file_bytes() {
            return Err(Errno::EFBIG.into());
        }
        let mut must_ring = state.batches.is_empty();
        if must_ring {
            state.sweeps = budget.sweeps();
        }
        let revision = state.revision;
        for (stretch, extent) in stretches.cut(start..end) {
            let written = Written { end: extent.file_offset + extent.bytes, revision, at, set_id };
            state.size = state.size.max(end);
            let new = || Batch::new(stretch, budget.clone(), written);
            let batch = state.batches.entry(stretch).or_insert_with(new);
            let (piece, rest) = data.split_at(extent.bytes as usize);
            batch.write(extent, piece);
            batch.written = batch.written.and(written);
            must_ring |= batch.is_full();
            data = rest;
        }
        drop(state);
        if must_ring {
            self.stage.bell.notify(usize::MAX);
        }
        Ok(budget.assess())
    }

    pub async fn room(&self) {
        self.stage.room().await;
    }

    /// Writes any amount, and heeds back-pressure.
    pub async fn write_all(&self, mut offset: u64, data: &[u8]) -> Result<(), Error> {
        for piece in data.chunks(crate::files::MAX_WRITE_BYTES) {
            if self.write(offset, piece, SetId::Keep)? == Backlog::OverLimit {
                self.room().await;
            }
            offset += piece.len() as u64;
        }
        Ok(())
    }
}
