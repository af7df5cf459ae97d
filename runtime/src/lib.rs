//! Shards: one thread, one executor and one io_uring each, over one pool of pinned buffers.
//!
//! This crate is the seam between a daemon and the world. Time comes from [`now`], [`sleep`] and
//! [`wall_clock`], randomness from [`random`], and storage from a [`Disk`]. On
//! [`Shard::simulated`] they are virtual and follow from a seed. The crate knows nothing of
//! messages, objects or files.

mod clock;
mod counter;
mod defect;
pub mod disk;
mod disposition;
mod drift;
pub mod file;
mod interfaces;
mod line;
mod locked_memory;
mod mailbox;
mod placement;
mod poison;
mod pool;
mod process;
mod reactor;
mod region;
mod scope;
mod semaphore;
mod shard;
mod signal;
pub mod socket;

pub use clock::{
    Elapsed, Instant, now, sleep, timeout, true_now, until_offset_tick, until_tick, wall_clock,
};
pub use counter::{Counter, counters};
pub use defect::Defect;
pub use disk::Disk;
pub use disposition::is_ignored;
pub use drift::SimulatedClock;
pub use interfaces::{Interface, interfaces};
pub use locked_memory::{locked_memory_limit, raise_locked_memory_limit};
pub use mailbox::{ShardHandle, ShardThread};
pub use placement::{Machine, Neighbours, Placement, Processor};
pub use poison::{POISON, poison_buffers};
pub use pool::{Buffer, PAGE_BYTES, Pool, Want};
pub use reactor::{Backend, can_pin_for_io_uring, readable, try_io_uring};
pub use scope::{Scope, Task, process_name, spawn, yield_now};
pub use semaphore::{Permit, Semaphore};
pub use shard::{Shard, ShardOptions, backend, random};
pub use signal::Signal;
