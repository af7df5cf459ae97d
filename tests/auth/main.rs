//! Keys and rights, as administrators, users and jobs meet them.

mod ephemeral;
#[path = "../harness/mod.rs"]
mod harness;
mod keys;
mod rig;
mod rights;
