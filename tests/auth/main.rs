//! Keys and rights, as administrators, users and jobs meet them.

mod at_rest;
mod capabilities;
mod encryption;
mod ephemeral;
#[path = "../harness/mod.rs"]
mod harness;
mod keys;
mod rig;
mod rights;
