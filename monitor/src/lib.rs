//! The monitor: one of the few daemons that agree on the cluster map, and say who is up.
//!
//! The `leader` decides what should change. The `keeper` turns its edits into increments, the
//! `consensus` has a majority of the monitors put each in their `store`, and only then does the
//! `server` let anyone see it. Beacons and reports stay in the leader's memory. A monitor never
//! touches object data.

#![forbid(unsafe_code)]

mod consensus;
mod daemon;
mod keeper;
mod leader;
mod load;
mod relay;
mod server;
mod store;
mod voters;

pub use daemon::{Error, MAP_FILE, Monitor, run};
pub use store::{DISK_BYTES, StoreError};
