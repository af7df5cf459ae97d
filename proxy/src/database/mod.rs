//! A district's ordered key-value pairs, in the metadata pool, changed by atomic transactions.
//!
//! A commit goes to the `journal`, and its pairs are dirty until they are written back to the
//! `tables`. A read sees the dirty pairs laid over a `cache` of the tables. A transaction is a
//! closure that never waits, so it needs no lock: when it meets a key that is not cached, the key is
//! fetched and the closure is run again. One that meets another district's key becomes `joint`.

mod allowance;
mod cache;
mod joint;
mod journal;
mod key;
mod lease;
mod memory;
mod pool;
mod tables;
mod transaction;
mod watch;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;
use std::rc::Rc;

use borsh::{BorshDeserialize, BorshSerialize};
use futures::future::{join3, try_join4};
use penstock_client::Objects;
use penstock_p9p::{District, Errno};
use penstock_runtime::{Semaphore, Signal};

pub use self::allowance::Allowance;
use self::cache::{Bookmark, Page};
use self::joint::{Coordinator, Loans, Locks};
pub use self::joint::{Errand, Outcome, Pair};
use self::journal::{BatchNumber, Journal};
pub use self::key::Key;
use self::memory::Memory;
use self::pool::MetadataPool;
pub use self::tables::stored_tables;
pub use self::transaction::Transaction;
use self::transaction::{Ending, Hitch, Joint};
pub use self::watch::Watch;
use crate::Error;
use crate::peers::Peers;
use crate::term::Term;

/// Write-back begins when the backlog is this share of the cache's size, within these limits.
const CACHE_BYTES_PER_BACKLOG_BYTE: usize = 16;
const WRITE_BACK_BYTES: (usize, usize) = (4 << 10, 4 << 20);
/// Transactions wait while it is this many times as much.
const BACKLOG_FACTOR: usize = 4;
/// Transactions that may be fetching pages, which they keep until they have run.
const FETCHERS_AT_ONCE: usize = 16;
const PAGE_PAIRS: u32 = 512;
/// For one key, once the cache is half full: most of a large page would be evicted unread.
const SMALL_PAGE_PAIRS: u32 = 32;
/// A transaction that has waited for this many others in a row takes locks, to get its turn.
const MAX_OVERTAKINGS: u32 = 8;

/// New values by key. `None` removes the key.
type Changes = BTreeMap<Key, Option<Vec<u8>>>;

pub struct Database {
    pool: MetadataPool,
    journal: Journal,
    memory: RefCell<Memory>,
    allowance: Rc<Allowance>,
    write_back_due: Signal,
    write_backs_done: Cell<u64>,
    journal_trimmed: Signal,
    fetchers: Semaphore,
    watches: RefCell<Vec<Rc<Watch>>>,
    peers: Rc<Peers>,
    locks: Locks,
    loans: Loans,
    coordinator: Coordinator,
}

impl Database {
    /// Fences every earlier term, and replays the journal.
    pub async fn open(
        objects: Objects,
        term: Term,
        allowance: Rc<Allowance>,
        peers: Rc<Peers>,
    ) -> Result<Self, Error> {
        let (pool, mut memory) = (MetadataPool { objects, term }, Memory::default());
        let replay = |batch, changes| memory.soil(batch, changes);
        let journal = Journal::open(pool.clone(), replay).await?;
        Ok(Self {
            pool,
            journal,
            memory: RefCell::new(memory),
            allowance,
            write_back_due: Signal::default(),
            write_backs_done: Cell::new(0),
            journal_trimmed: Signal::default(),
            fetchers: Semaphore::new(FETCHERS_AT_ONCE),
            watches: RefCell::default(),
            peers,
            locks: Locks::default(),
            loans: Loans::default(),
            coordinator: Coordinator::default(),
        })
    }

    /// Whether this is the district's first term.
    pub fn is_new(&self) -> bool {
        self.journal.is_new
    }

    /// Writes the journal and the tables. Nothing becomes durable unless this is running.
    pub async fn persist(&self) -> Result<Infallible, Error> {
        let chores =
            async { Ok(join3(self.send_verdicts(), self.chase_loans(), self.keep_cache()).await) };
        let Self { journal, .. } = self;
        Ok(try_join4(journal.write(), journal.renew_lease(), self.write_back(), chores).await?.0)
    }

    /// Runs `work` until it finds all that it reads at hand, and commits its changes if it succeeds.
    /// Either way, it returns once all that `work` read or changed is durable, and was current.
    pub async fn transact<T, E: From<Errno>>(
        &self,
        work: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let (outcome, batch) = self.execute(work).await?;
        self.journal.durable(batch).await;
        self.journal.lease.confirm().await;
        outcome
    }

    /// For changes that a crash may lose: they reach the journal with the next that it may not.
    pub async fn transact_lazily(
        &self,
        work: impl FnMut(&mut Transaction) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        self.execute(work).await?.0
    }

    /// It rings whenever one of the keys is given a value.
    pub fn watch(&self, keys: Range<Key>) -> Rc<Watch> {
        let watch = Rc::new(Watch::new(keys));
        self.watches.borrow_mut().push(watch.clone());
        watch
    }

    /// Returns only if no other proxy had taken over when it was called, and once all that was
    /// committed by then is durable.
    pub async fn confirm_term(&self) {
        let batch = self.journal.append(&Changes::new());
        self.journal.durable(batch).await;
    }

    fn district(&self) -> District {
        self.pool.term.district
    }

    async fn execute<T, E>(
        &self,
        mut work: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<(Result<T, E>, BatchNumber), Errno> {
        let (mut last_holder, mut overtakings) = (None, 0);
        loop {
            let (outcome, ending) = self.run(&mut work, &self.locks, None).await?;
            match ending.hitch {
                Some(Hitch::Locked { holder, .. }) if overtakings < MAX_OVERTAKINGS => {
                    overtakings += u32::from(last_holder.replace(holder) != Some(holder));
                    self.locks.next_release().await;
                }
                // Boxed, so that the future of every other transaction stays small.
                Some(_) => return Box::pin(self.execute_jointly(work)).await,
                None => {
                    journal::require_fit(&ending.changes)?;
                    return Ok((outcome, self.conclude(ending)));
                }
            }
        }
    }

    /// Runs `work` until it misses nothing in the cache. Its ending holds until the next `await`.
    async fn run<T, E>(
        &self,
        mut work: impl FnMut(&mut Transaction) -> Result<T, E>,
        locks: &Locks,
        joint: Option<Joint<'_>>,
    ) -> Result<(Result<T, E>, Ending), Errno> {
        let (mut turn, mut fetched) = (None, Vec::new());
        loop {
            self.room_in_journal().await;
            let (outcome, ending) = {
                let memory = self.memory.borrow();
                let mut transaction =
                    Transaction::new(self.district(), &memory, locks, joint, fetched.len());
                let outcome = work(&mut transaction).inspect_err(|_| transaction.undo());
                (outcome, transaction.end())
            };
            match &ending.hitch {
                Some(Hitch::Uncached(_)) if turn.is_none() => {
                    turn = Some(self.fetchers.acquire(1).await);
                }
                // A directory that has just been emptied is thousands of pages with nothing alive.
                // To run `work` again for each would take quadratic time.
                Some(Hitch::Uncached(keys)) => {
                    let mut rest = Some(keys.clone());
                    while let Some(keys) = rest {
                        fetched.extend(self.fetch(&keys).await?);
                        rest = self.memory.borrow().uncached_before_any_pair(keys);
                    }
                }
                _ => {
                    drop(fetched);
                    self.memory.borrow_mut().shrink_to(self.allowance.bytes());
                    return Ok((outcome, ending));
                }
            }
        }
    }

    /// Commits what a transaction did in this district, and says which batch its outcome rests on.
    fn conclude(&self, ending: Ending) -> BatchNumber {
        let Ending { changes, effects, unused_table, newest_seen, .. } = ending;
        if let Some(start) = unused_table.filter(|_| !changes.is_empty()) {
            let empty = Page::new(Vec::new(), start.table_end());
            self.memory.borrow_mut().cache.insert(start, empty);
        }
        let batch = if changes.is_empty() { newest_seen } else { self.commit(changes) };
        effects.into_iter().for_each(|effect| effect());
        batch
    }

    fn commit(&self, changes: Changes) -> BatchNumber {
        let batch = self.journal.append(&changes);
        self.watches.borrow().iter().for_each(|watch| watch.notice(&changes));
        self.memory.borrow_mut().soil(batch, changes);
        if self.is_write_back_due() {
            self.write_back_due.notify();
        }
        batch
    }

    async fn room_in_journal(&self) {
        let has_room = || self.backlog_bytes() < BACKLOG_FACTOR * self.write_back_bytes();
        self.journal_trimmed.until(has_room).await;
    }

    /// A district that is idle must give up memory too, when the proxy takes on another.
    async fn keep_cache(&self) -> Infallible {
        loop {
            self.allowance.change().await;
            self.journal_trimmed.notify();
            self.memory.borrow_mut().shrink_to(self.allowance.bytes());
            self.write_back_due.notify();
        }
    }

    /// Reads a page on the way to the first of `keys`.
    async fn fetch(&self, keys: &Range<Key>) -> Result<Option<Bookmark>, Errno> {
        let Some(mut gap) = self.memory.borrow().cache.gap_to_fill_for(&keys.start) else {
            return Ok(None);
        };
        let mut max_pairs = PAGE_PAIRS;
        if self.memory.borrow().cache.bytes() > self.allowance.bytes() / 2 {
            if Key::is_alone(keys) {
                max_pairs = SMALL_PAGE_PAIRS;
            } else {
                gap.end = gap.end.min(keys.end.clone());
            }
        }
        let write_backs_done = self.write_backs_done.get();
        let page = tables::read(&self.pool, &gap, max_pairs).await.map_err(|error| {
            tracing::error!("{error}");
            Errno::EIO
        })?;
        // A write-back that ended meanwhile may have overtaken the read, and its pairs no longer
        // lie over the page.
        if write_backs_done != self.write_backs_done.get() {
            return Ok(None);
        }
        let mut memory = self.memory.borrow_mut();
        memory.cache.insert(gap.start.clone(), page);
        let bookmark = memory.cache.page_of(&gap.start).map(Page::bookmark);
        memory.shrink_to(self.allowance.bytes());
        Ok(bookmark)
    }

    /// What a write-back would clear: the journal, or the dirty pairs if they take more.
    fn backlog_bytes(&self) -> usize {
        self.journal.bytes().max(self.memory.borrow().dirty_bytes())
    }

    fn is_write_back_due(&self) -> bool {
        self.backlog_bytes() >= self.write_back_bytes()
    }

    fn write_back_bytes(&self) -> usize {
        let (least, most) = WRITE_BACK_BYTES;
        (self.allowance.bytes() / CACHE_BYTES_PER_BACKLOG_BYTE).clamp(least, most)
    }

    async fn write_back(&self) -> Result<Infallible, Error> {
        loop {
            self.write_back_due.until(|| self.is_write_back_due()).await;
            let (last, bytes) = (self.journal.seal(), self.journal.bytes());
            let changes = self.memory.borrow().dirty_pairs();
            self.journal.durable(last).await;
            tables::write(&self.pool, last, &changes).await?;
            self.memory.borrow_mut().clean(last, changes);
            self.write_backs_done.set(self.write_backs_done.get() + 1);
            self.journal.trim(last, bytes).await?;
            self.journal_trimmed.notify();
        }
    }
}

/// `borsh::to_vec` would leave each value a kibibyte to grow into.
fn encode(record: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(borsh::object_length(record).unwrap_or(0));
    record.serialize(&mut bytes).expect("a record's fields are within their limits");
    bytes
}

pub fn decode<T: BorshDeserialize>(key: &Key, bytes: &[u8]) -> Result<T, Errno> {
    borsh::from_slice(bytes).map_err(|error| {
        tracing::error!("the namespace's record {key:?} cannot be decoded: {error}");
        Errno::EIO
    })
}
