//! The state that commits, checkpoints and reads share, and how it is recovered.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use penstock_runtime::{Disk, Pool, Semaphore, Signal};

use super::Options;
use super::anchor::Anchor;
use super::cargo::Claims;
use super::error::{Error, Result};
use super::index::{Link, Tree};
use super::log::{Lanes, MAX_BATCH_PAGES, Ring, replay};
use super::medium::{Medium, bytes_in, length};
use super::memtable::Memtable;
use super::space::{Allocator, Budget, Groups};
use super::superblock::Superblock;
use super::transaction::require;
use super::vacancies::Vacancies;

const MIN_POOL_BYTES: usize = 16 << 20;
const MIN_MEMTABLE_BYTES: usize = 4 << 20;
const MAX_MEMTABLE_BYTES: usize = 16 << 20;

pub struct Engine {
    pub medium: Rc<Medium>,
    pub superblock: Superblock,
    pub pools: Pools,
    pub tree: Tree,
    pub allocator: Allocator,
    pub budget: Budget,
    pub ring: Ring,
    pub lanes: RefCell<Lanes>,
    pub layers: RefCell<Layers>,
    pub vacancies: RefCell<Vacancies>,
    pub claims: Rc<Claims>,
    pub log_may_move: Signal,
    pub checkpoint_may_be_due: Signal,
    pub checkpoint: Cell<Phase>,
    /// With a memtable this large, commits wait.
    memtable_bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Resting,
    Demanded,
    /// Commits may take `percent` of the memtable, and of the log from `log_start` on.
    Running {
        log_start: u64,
        percent: usize,
    },
}

/// Each job has buffers of its own, so that none can starve another.
pub struct Pools {
    /// What is left after the others. Callers hold these buffers for as long as they like.
    pub reads: Pool,
    pub log: Pool,
    pub staging: Pool,
    pub checkpoint: Pool,
    pub whole: Pool,
}

/// What reads see, from the newest to the oldest.
pub struct Layers {
    pub active: Memtable,
    /// The memtable that is being checkpointed.
    pub frozen: Option<Rc<Memtable>>,
    pub root: Option<Link>,
    /// Each read of this root holds a unit. Whoever gets them all may reuse its pages.
    pub readers: Semaphore,
}

impl Engine {
    /// Writes nothing until everything has been read and found sound.
    pub async fn recover(disk: Rc<dyn Disk>, options: Options) -> Result<(Self, Anchor)> {
        let pool = options.pool;
        require(pool.bytes() >= MIN_POOL_BYTES, "a pool under 16 MiB")?;
        let medium = Rc::new(Medium::new(disk, carve(&pool, 3 << 19).await));
        let pools = Pools {
            log: carve(&pool, bytes_in(MAX_BATCH_PAGES)).await,
            staging: carve(&pool, 1 << 20).await,
            checkpoint: carve(&pool, 3 << 19).await,
            reads: pool,
            whole: options.whole_pool,
        };
        medium.unless_hung(Self::load(medium.clone(), pools, options.cache_bytes)).await
    }

    async fn load(medium: Rc<Medium>, pools: Pools, cache_bytes: usize) -> Result<(Self, Anchor)> {
        let superblock = Superblock::read(&medium).await?.ok_or(Error::Blank)?;
        superblock.check_fits(&medium)?;
        let layout = &superblock.layout;
        let (anchor, stale_copies) = Anchor::read(&medium, &superblock).await?;
        let groups = Groups::load(&medium, layout, &anchor).await?;
        let ring = Ring::new(layout.log.clone(), anchor.log_tail);
        let active = replay(&medium, &pools.log, &ring, &superblock).await?;

        // If only the process died, some of what was just read may still be in the drive's cache.
        medium.flush().await?;
        for page in stale_copies {
            anchor.write_copy(&medium, page).await?;
        }
        let budget = Budget::new(length(&layout.data), active.promised_bytes);
        budget.settle(0, groups.free_pages(), anchor.index_nodes);
        // A larger memtable spreads a checkpoint's cost over more commits. It is paid for three
        // times out of the cache: active, frozen, and as edits.
        let extra_bytes = (cache_bytes / 8).min(MAX_MEMTABLE_BYTES - MIN_MEMTABLE_BYTES);
        let engine = Self {
            memtable_bytes: MIN_MEMTABLE_BYTES + extra_bytes,
            tree: Tree::new(medium.clone(), layout.data.clone(), cache_bytes - 3 * extra_bytes),
            allocator: Allocator::new(medium.clone(), groups, &active.written),
            medium,
            superblock,
            pools,
            budget,
            ring,
            lanes: RefCell::default(),
            layers: RefCell::new(Layers {
                active,
                frozen: None,
                root: anchor.root,
                readers: Semaphore::new(usize::MAX),
            }),
            vacancies: RefCell::default(),
            claims: Rc::default(),
            log_may_move: Signal::default(),
            checkpoint_may_be_due: Signal::default(),
            checkpoint: Cell::new(Phase::Resting),
        };
        Ok((engine, anchor))
    }

    pub fn demand_checkpoint(&self) {
        if self.checkpoint.get() == Phase::Resting && !self.ring.is_empty() {
            self.checkpoint.set(Phase::Demanded);
            self.checkpoint_may_be_due.notify();
        }
    }

    pub fn is_checkpoint_due(&self) -> bool {
        let (active, usage) = (&self.layers.borrow().active, self.budget.usage());
        let is_short = usage.free_bytes < (usage.total_bytes / 8).max(8 << 20);
        self.checkpoint.get() == Phase::Demanded
            || self.ring.is_half_full()
            || active.heap_bytes >= self.memtable_bytes / 4 * 3
            || active.promised_bytes > usage.free_bytes / 4
            || (active.has_removals && is_short)
    }

    /// Whether commits must wait for a checkpoint: to bound memory, or so that overwrites do not
    /// use up the free space faster than it comes back.
    pub fn is_congested(&self) -> bool {
        let heap_bytes = self.layers.borrow().active.heap_bytes;
        let Phase::Running { log_start, percent } = self.checkpoint.get() else {
            return heap_bytes >= self.memtable_bytes;
        };
        heap_bytes >= self.memtable_bytes / 100 * percent
            || self.ring.has_used(percent as u64, log_start)
            || self.budget.usage().free_bytes < self.budget.promised_bytes()
    }
}

/// Waits for the room, which a store that has just been dropped may still hold.
async fn carve(pool: &Pool, bytes: usize) -> Pool {
    drop(pool.allocate(bytes).await);
    pool.carve(bytes)
}
