//! Why a cluster did not come up or go down.

use std::io;
use std::path::{Path, PathBuf};

use penstock_cluster::{ConfigError, MonitorError};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Options(String),
    #[error(
        "{flag} contradicts {file}, which has {found}; leave the flag out, or use a new folder"
    )]
    Contradiction { flag: String, file: PathBuf, found: String },
    #[error("{0} holds no cluster; make one there with \"penstock dev up\"")]
    NoCluster(PathBuf),
    #[error("{0} is left from a daemon that no cluster.toml names; remove it, or use a new folder")]
    Leftover(PathBuf),
    #[error("every monitor in {0} has been removed; put the cluster's present monitors there")]
    AllMonitorsRemoved(PathBuf),
    #[error("{daemon} {fate}. The end of {log}:\n{last_lines}")]
    Daemon { daemon: String, fate: String, log: PathBuf, last_lines: String },
    #[error("on the node {node}: {cause}")]
    Node { node: String, cause: String },
    #[error("{0}")]
    Job(String),
    #[error("interrupted by {0}")]
    Interrupted(nix::sys::signal::Signal),
    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: io::Error },
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Mount(#[from] penstock_mount::Error),
    #[error(transparent)]
    Monitor(#[from] MonitorError),
}

impl Error {
    /// For `map_err`: says what could not be done.
    pub(crate) fn doing(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { action: action.into(), cause }
    }

    pub(crate) fn at(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Self + use<> {
        Self::doing(format!("{verb} {}", path.display()))
    }
}
