//! Storage that comes and goes with a job.
//!
//! One *supervisor* has a *launcher* start one *agent* on each node. The agents survey their nodes;
//! from that the supervisor lays out a cluster, writes it into the *rendezvous* folder, and has the
//! agents start it as their children. Orders and reports pass through the agents' standard input and
//! output, so they need no port, and an agent knows by the end of its input that it is on its own.
//! Whatever ends a job, each agent clears its own node.

mod agent;
mod audience;
mod brief;
mod configuration;
mod control;
mod cores;
mod dataset;
mod environment;
mod launcher;
mod layout;
mod notice;
mod options;
mod pattern;
mod plan;
mod protocol;
mod rendezvous;
mod restoration;
mod setting;
mod signals;
mod supervisor;
mod transfer;

pub use agent::{serve_node, sweep_node};
pub use control::{is_supervisor, start, stop, supervise};
pub use environment::{Environment, enter_task};
#[doc(hidden)]
pub use launcher::{expand_node_list, parse_hosts};
pub use notice::{Notice, Progress};
pub use options::{Counts, IoNodes, Options, Redundancy, Source};
pub use restoration::Restoration;
pub use setting::Setting;
pub use supervisor::run;
pub use transfer::Transfer;

use std::path::{Path, PathBuf};

use penstock_cluster::shown;

use crate::Error;

/// This binary, which must have the same path on every node.
fn program() -> Result<PathBuf, Error> {
    std::env::current_exe().map_err(Error::doing("find this program's own file"))
}

/// Paths are written into TOML, JSON and scripts, and used from other working directories.
fn portable(path: &Path) -> Result<PathBuf, Error> {
    let absolute = std::path::absolute(path).map_err(Error::at("use the path", path))?;
    match absolute.to_str() {
        Some(text) if !text.contains(char::is_control) => Ok(absolute),
        _ => Err(Error::Options(format!(
            "the path {absolute:?} is not one line of UTF-8; give a link to it that is"
        ))),
    }
}

/// The text as one word for a shell. All UTF-8 is quoted in the ways that every shell knows.
fn quoted(text: impl AsRef<std::ffi::OsStr>) -> String {
    let word = text.as_ref().to_str().and_then(|text| shlex::try_quote(text).ok());
    word.map_or_else(|| shown::word(text.as_ref().as_encoded_bytes()), Into::into)
}
