//! Why a proxy stopped.

use std::io;

use penstock_cluster::{ConfigError, MonitorError};
use penstock_p9p::Errno;
use penstock_transport as transport;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Monitor(#[from] MonitorError),
    #[error(transparent)]
    Transport(#[from] transport::Error),
    #[error("cannot set up the proxy's buffers and ring: {0}")]
    Runtime(#[from] io::Error),
    #[error("cannot read the namespace: {0}; `penstock status` says which OSDs need attention")]
    Objects(#[from] penstock_client::Error),
    #[error("cannot read the namespace's records: {0}")]
    Records(#[from] Errno),
    #[error("the namespace has a format that this build does not know; run a newer penstock")]
    UnknownFormat,
    #[error("the namespace's journal cannot be decoded; restore the metadata pool")]
    DamagedJournal,
    #[error(
        "the configuration has `export`, but the monitors' cluster keeps its data in pools; give \
         the export monitors of its own"
    )]
    NotAnExport,
    /// It ends a term, not the process.
    #[error("another proxy has taken over the district")]
    Deposed,
}
