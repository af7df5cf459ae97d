//! The lanes of one file, across all its openings on this mount.
//!
//! Reading lanes are open only while no writing lane is, and nothing else is changing the file.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem;
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use penstock_client::Error;
use penstock_lane::{Lane, Purpose, stamp_ns};
use penstock_p9p::{Attributes, Errno, OpenFlags, Revision, SetId};
use penstock_runtime::sleep;

use super::traffic::{Place, Traffic, Way};
use crate::open_files::OpenFile;

/// How long a write may lie in a lane if nobody asks about its file.
const ROUND: Duration = Duration::from_millis(200);

/// The ways past the kernel that a file allows. They only narrow, until it is closed by all.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ways {
    /// The kernel has pages of the file, or is appending to it.
    None,
    /// What another client cannot know of matters: locks, or a hole that is being punched.
    WritingLanes,
    #[default]
    All,
}

/// The lanes that must be renewed before their next use.
#[derive(Clone, Copy)]
pub enum Stop {
    None,
    Readers,
    Writers,
}

pub struct Lanes {
    state: Mutex<State>,
    traffic: Arc<Traffic>,
}

#[derive(Default)]
struct State {
    lanes: Vec<Attached>,
    ways: Ways,
    has_had_writers: bool,
    /// Openings for which [`needs_exact_size`] holds.
    exacting: usize,
    /// Since the last `fsync`, and the last time that a reader asked.
    is_written: bool,
    changes_under_way: usize,
    /// What the kernel was last told.
    told: (Revision, u64),
    is_tended: bool,
}

/// A thread, and its descriptor.
type Holder = (u32, RawFd);

struct Attached {
    lane: Lane,
    holder: Holder,
    purpose: Purpose,
    open: Arc<OpenFile>,
    set_id: SetId,
    /// The position of the first record that has not been taken in.
    position: usize,
    /// What the lane's own state says is the process's to change.
    is_open: bool,
    _place: Place,
}

/// Keeps reading lanes stopped while it lives.
pub struct Change(Arc<Lanes>);

impl Lanes {
    pub fn new(traffic: Arc<Traffic>) -> Self {
        Self { state: Mutex::default(), traffic }
    }

    /// Takes in every write that has returned.
    pub fn settle(&self, stop: Stop) {
        self.lock().settle(&self.traffic, |lane| stop.covers(lane));
    }

    pub fn narrow(&self, ways: Ways) {
        let mut state = self.lock();
        state.ways = state.ways.min(ways);
        state.settle(&self.traffic, |_| true);
        if state.ways == Ways::None {
            state.lanes.clear();
        }
    }

    pub fn begin_change(self: &Arc<Self>) -> Change {
        let mut state = self.lock();
        state.settle(&self.traffic, |lane| Stop::Readers.covers(lane));
        state.changes_under_way += 1;
        state.is_written = true;
        Change(self.clone())
    }

    /// Readers must then see what other clients have synced, and writers hear of a failure.
    pub fn prepare_sync(&self) {
        let mut state = self.lock();
        state.settle(&self.traffic, |_| true);
        state.is_written = false;
    }

    /// Ends the lanes of one opening. The library relies on this to learn of every `close`.
    pub fn end(&self, open: &Arc<OpenFile>) {
        let is_its = |lane: &Attached| Arc::ptr_eq(&lane.open, open);
        let mut state = self.lock();
        state.settle(&self.traffic, is_its);
        state.lanes.retain(|lane| !is_its(lane));
    }

    /// Allows for a new opening. Readers must then see what other clients have closed.
    pub fn admit(&self, flags: OpenFlags) {
        if flags.writes() && flags.0 & libc::O_APPEND as u32 != 0 {
            self.narrow(Ways::None);
        }
        if needs_exact_size(flags) {
            self.lock().exacting += 1;
            self.settle(Stop::Writers);
        }
        self.settle(Stop::Readers);
    }

    /// The opening has been closed for the last time.
    pub fn dismiss(&self, open: &Arc<OpenFile>) {
        self.end(open);
        if needs_exact_size(open.remote.flags()) {
            self.lock().exacting -= 1;
            self.settle(Stop::Writers);
        }
    }

    pub fn may_extend(&self) -> bool {
        self.lock().exacting == 0
    }

    pub fn ways(&self) -> Ways {
        self.lock().ways
    }

    /// Whether the size and the times can change without the kernel's knowing.
    pub fn has_had_writers(&self) -> bool {
        self.lock().has_had_writers
    }

    /// Keeps the lanes from contradicting what the kernel is about to be told.
    pub fn notice(&self, attributes: &Attributes) {
        let told = (attributes.revision, attributes.size);
        if mem::replace(&mut self.lock().told, told) != told {
            self.settle(Stop::Readers);
        }
        if attributes.mode.privilege_bits() != 0 {
            self.settle(Stop::Writers);
        }
    }

    pub fn attach(
        &self,
        open: Arc<OpenFile>,
        lane: Lane,
        holder: Holder,
        purpose: Purpose,
        set_id: SetId,
    ) -> Result<(), Error> {
        let mut state = self.lock();
        state.allow(&open, purpose)?;
        let is_replaced = |old: &Attached| {
            (old.holder, old.purpose) == (holder, purpose) && Arc::ptr_eq(&old.open, &open)
        };
        state.settle(&self.traffic, is_replaced);
        state.lanes.retain(|old| !is_replaced(old));
        let place = self.traffic.admit_lane().ok_or(Errno::EMFILE)?;
        state.has_had_writers |= purpose == Purpose::Writing;
        let (position, is_open) = (0, false);
        state.lanes.push(Attached {
            lane,
            holder,
            purpose,
            open,
            set_id,
            position,
            is_open,
            _place: place,
        });
        Ok(())
    }

    /// The caller must make a writer wait for room, and a reader for a flush.
    pub fn renew(&self, open: &Arc<OpenFile>, id: u64) -> Result<Purpose, Error> {
        let is_it = |lane: &Attached| lane.lane.id() == id && Arc::ptr_eq(&lane.open, open);
        let mut state = self.lock();
        let index = state.lanes.iter().position(is_it).ok_or(Errno::ESTALE)?;
        let purpose = state.lanes[index].purpose;
        match purpose {
            Purpose::Writing => {
                state.settle(&self.traffic, |lane| is_it(lane) || Stop::Readers.covers(lane));
                state.allow(open, purpose)?;
            }
            Purpose::Reading => {
                state.settle(&self.traffic, is_it);
                state.allow(open, purpose)?;
                // A flush for each read would undo write-behind.
                if mem::take(&mut state.is_written) || state.changes_under_way > 0 {
                    return Err(Errno::EAGAIN.into());
                }
                state.settle(&self.traffic, |lane| Stop::Writers.covers(lane));
            }
        }
        let attached = &mut state.lanes[index];
        (attached.position, attached.is_open) = (0, true);
        attached.lane.renew();
        Ok(purpose)
    }

    /// Takes in writes as time passes, for as long as there are lanes. Run it on the shard.
    pub async fn tend(self: Arc<Self>) {
        if mem::replace(&mut self.lock().is_tended, true) {
            return;
        }
        loop {
            sleep(ROUND).await;
            let mut state = self.lock();
            state.settle(&self.traffic, |lane| lane.open.remote.check().is_err());
            if state.lanes.is_empty() {
                state.is_tended = false;
                return;
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The kernel ends a mapping, a splice and an asynchronous read at the size that it knows. The
/// library sees to its own program's, but not to those of one that only reads.
fn needs_exact_size(flags: OpenFlags) -> bool {
    flags.reads() && (!flags.writes() || flags.0 & libc::O_DIRECT as u32 != 0)
}

impl State {
    fn allow(&self, open: &OpenFile, purpose: Purpose) -> Result<(), Error> {
        let remote = &open.remote;
        let is_allowed = match purpose {
            Purpose::Reading => self.ways == Ways::All && remote.flags().reads(),
            Purpose::Writing => {
                self.ways >= Ways::WritingLanes && remote.flags().writes() && !remote.has_set_id()
            }
        };
        if is_allowed { remote.check() } else { Err(Errno::EPERM.into()) }
    }

    /// Stops the lanes that are chosen, and takes in the writes of all in the order they were made.
    ///
    /// A write that is stamped after `now_ns` waits: one that came before it may have been
    /// committed to a lane that has been looked at already.
    fn settle(&mut self, traffic: &Traffic, is_to_stop: impl Fn(&Attached) -> bool) {
        if self.lanes.is_empty() {
            return;
        }
        let stopping = Vec::from_iter(self.lanes.iter().map(is_to_stop));
        for (attached, _) in self.lanes.iter().zip(&stopping).filter(|(_, stops)| **stops) {
            attached.lane.stop();
        }
        let now_ns = stamp_ns();
        let next_of = |index: usize, attached: &Attached| {
            let stamp_ns = attached.next_stamp_ns()?;
            (stopping[index] || stamp_ns <= now_ns).then_some(Reverse((stamp_ns, index)))
        };
        let firsts = self.lanes.iter().enumerate().filter_map(|(index, it)| next_of(index, it));
        let mut due = BinaryHeap::from_iter(firsts);
        while let Some(Reverse((_, index))) = due.pop() {
            self.is_written = true;
            self.lanes[index].take_in(traffic);
            due.extend(next_of(index, &self.lanes[index]));
        }
        for (attached, stops) in self.lanes.iter_mut().zip(stopping) {
            attached.is_open &= !stops;
            traffic.count(Way::StraightRead, attached.lane.take_read_bytes());
        }
    }
}

impl Attached {
    fn next_stamp_ns(&self) -> Option<u64> {
        let takes_writes = self.is_open && self.purpose == Purpose::Writing;
        Some(self.lane.record(self.position).filter(|_| takes_writes)?.stamp_ns)
    }

    fn take_in(&mut self, traffic: &Traffic) {
        let Some(record) = self.lane.record(self.position) else {
            // It was there a moment ago, so the process is scribbling on its lane.
            self.lane.stop();
            self.is_open = false;
            return;
        };
        self.position = record.end;
        traffic.count(Way::LaneWrite, record.data.len() as u64);
        let at = record.since_1970.min(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).into();
        // A failure stays with the opening, for `fsync` and `close`. Renewal heeds the backlog.
        let _ = self.open.remote.write_as_of(at, record.offset, record.data, self.set_id);
    }
}

impl Stop {
    fn covers(self, lane: &Attached) -> bool {
        match self {
            Self::None => false,
            Self::Readers => lane.purpose == Purpose::Reading,
            Self::Writers => lane.purpose == Purpose::Writing,
        }
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        self.0.lock().changes_under_way -= 1;
    }
}
