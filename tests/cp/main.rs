//! `penstock cp`, between local directories and through mounts.

mod durability;
mod fidelity;
#[path = "../harness/mod.rs"]
mod harness;
mod mounts;
mod output;
mod refusals;
mod resuming;
#[allow(dead_code)]
#[path = "../mount/rig.rs"]
mod rig;
mod site;
mod tree;
