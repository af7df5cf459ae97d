//! `penstock serve 9p`, as diod's tools, a client on the wire and Linux meet it.

mod diod;
mod gateway;
#[path = "../../tools/guest.rs"]
mod guest;
#[path = "../harness/mod.rs"]
mod harness;
mod in_guest;
#[path = "../mount/mapping/shared.rs"]
mod mapping;
#[allow(dead_code)]
#[path = "../mount/rig.rs"]
mod rig;
mod wire;
