//! Starting and stopping a whole cluster on this machine, or on the nodes of a [`job`].
//!
//! [`up`] writes a configuration into a folder, runs each daemon as a detached process of the
//! `penstock` binary, and waits until the monitors say that they serve. [`down`] ends them. The crate
//! signals only processes that it can prove it started.

#![deny(unsafe_code)]

mod dev;
mod error;
mod folder;
mod growth;
pub mod job;
mod log;
mod member;
mod options;
mod process;
mod proxies;
mod readiness;
mod startup;
mod tables;

pub use dev::{Started, down, up};
pub use error::Error;
pub use options::{Options, Setting};
