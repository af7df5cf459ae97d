//! LIOP, the stateless data protocol: its messages, and its calling and serving ends.
//!
//! [`v1`] reads and writes byte ranges by fid. Version 2, at the top of this crate, carries atomic
//! [`Operation`]s on objects. `docs/liop.md` specifies both. The crate does not know where an
//! object lives or how it is stored.

#![forbid(unsafe_code)]

mod checksum;
mod consistency;
mod encrypted;
mod ends;
mod ids;
mod message;
mod operation;
mod scrub;
mod step;
#[cfg(test)]
mod tests;
pub mod v1;

pub use checksum::{BLOCK_BYTES, block_checksums, checksum};
pub use consistency::{Acknowledge, Consistency, Progress, ROLLED_BACK, UNTRACEABLE};
pub use encrypted::{CELL_BYTES, NO_KEY, Tail, cells_around};
pub use ends::{CallError, Server, call, list, scrub, serve};
pub use ids::{Epoch, Fid, MAX_NAME_BYTES, ObjectName, PoolId, RequestId, Version};
pub use message::{
    Envelope, LIST_REPLY_BYTES, Listing, ListingRequest, MAX_LISTED_OBJECTS,
    MAX_REQUEST_HEAD_BYTES, Refusal, Snapshots, V2Reply, V2Request,
};
pub use operation::{
    MAX_KEY_BYTES, MAX_MAP_BYTES, MAX_OBJECT_BYTES, MAX_STEP_BYTES, MAX_STEPS, MAX_VALUE_BYTES,
    Operation, Outcome, ReadData,
};
pub use scrub::{Depth, ScrubRequest, ScrubTally, Scrubbed};
pub use step::{Answer, Guard, Mutation, Pair, Query, Run, Space, Stat, Steps};
