//! Real daemons under a cap on memory: past each bound, in a crowd, and asked for files by number.

mod bounds;
mod crowd;
#[allow(dead_code, reason = "these tests never stop a gateway")]
#[path = "../plain_9p/gateway.rs"]
mod gateway;
#[path = "../harness/mod.rs"]
mod harness;
mod numbers;
mod rig;
