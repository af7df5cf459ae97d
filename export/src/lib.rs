//! IO proxies in front of an existing POSIX tree: one metadata server, and stateless data servers.
//!
//! `metadata` answers p9p from the `catalog`, which knows the tree's files by number. `data` answers
//! LIOP, and is `locating` each file by asking the proxy for its path. Both reach files only through
//! `tree`, which cannot be led outside, and make every call that may block on their `workers`. The
//! crate keeps nothing on any disk. See `docs/export.md`.

#![deny(unsafe_code)]

mod catalog;
mod data;
mod error;
mod flusher;
mod locating;
mod metadata;
mod process;
mod tree;
mod workers;

pub use data::run_data_server;
pub use error::Error;
pub use metadata::run_proxy;
