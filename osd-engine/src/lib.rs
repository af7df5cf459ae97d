//! The OSD: the daemon that keeps objects on one device, and replicates them.
//!
//! A message comes in at the `service`. The shard's `engine` finds its `group`, which orders it,
//! logs it, applies it to the [`store`] and sends it to the replicas. `upkeep` follows the map, which
//! sets groups peering and recovering, and `heartbeat` tells the monitors who has gone. Shards share nothing: each has
//! its own stretch of the device, its own port and its own `buffers`. Only `process` touches the real
//! world, so [`serve`] runs in a simulation unchanged.

#![forbid(unsafe_code)]

mod buffers;
mod claim;
mod daemon;
mod engine;
mod error;
mod failure;
mod group;
mod groups;
mod heartbeat;
pub mod keys;
mod object;
mod process;
mod relay;
mod retries;
mod room;
mod service;
mod shard;
pub mod store;
mod throttle;
mod upkeep;

pub use buffers::Buffers;
pub use daemon::{World, serve, serve_until};
pub use error::{DeviceFault, Error};
pub use process::run;

/// What OSDs say to each other, for the fuzzer.
#[doc(hidden)]
pub mod replication {
    pub use crate::group::{Answer, Ask, Header, PeerReply, PeerRequest};
}
