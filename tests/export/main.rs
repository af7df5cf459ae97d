//! An exported tree, through real mounts and over the wire. `a` and `b` are two mounts, as on two nodes.

mod data;
mod escapes;
mod faults;
#[path = "../harness/mod.rs"]
mod harness;
mod locks;
#[path = "../mount/rig.rs"]
#[allow(dead_code, reason = "its pools and layouts mean nothing to an export")]
mod mounts;
mod names;
mod rig;
mod setting_up;
mod wire;
