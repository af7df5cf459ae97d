//! `penstock doctor`, and the daemons on the kinds of machine that it looks for.

mod checkup;
mod doctor;
#[path = "../../tools/guest.rs"]
mod guest;
#[path = "../harness/mod.rs"]
mod harness;
mod in_guest;
mod kernel;
mod reachability;
#[path = "../harness/seccomp.rs"]
mod seccomp;
mod site;
