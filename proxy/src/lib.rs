//! The IO proxy: it serves districts of file systems over p9p, and keeps them in the object store.
//!
//! `daemon` follows the cluster map into and out of each `term`, and the `gate` leads connections
//! to them. `namespace` holds the rules of files and directories, as transactions on the key-value
//! `database` in the metadata pool, which reaches other districts through `peers`. A proxy has no
//! state of its own on any disk. `sessions` has the clients, their open files and their locks, for
//! the namespace and for a `guest`, which is some other storage. See `docs/namespace.md`.

#![forbid(unsafe_code)]

mod daemon;
mod database;
mod error;
mod fence;
mod gate;
mod guest;
mod namespace;
mod peers;
pub mod sessions;
mod term;

pub use daemon::{Owner, Proxy, run, run_ephemeral, run_until};
pub use error::Error;
pub use guest::{Guest, Post};
pub use namespace::check;
pub use peers::KIND as PEER_KIND;
pub use term::Term;
