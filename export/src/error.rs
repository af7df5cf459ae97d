//! Why a daemon stopped, and how the tree's errors are passed on.

use std::io;
use std::path::PathBuf;

use penstock_cluster::{ConfigError, MonitorError};
use penstock_p9p::Errno;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "cannot export {}: {cause}; it must be a directory that this user can read, on every node \
         that runs the proxy or an OSD",
        tree.display()
    )]
    Tree { tree: PathBuf, cause: io::Error },
    #[error("cannot reopen files through /proc/self/fd: {0}; mount /proc")]
    NoProc(io::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Monitor(#[from] MonitorError),
    #[error(transparent)]
    Transport(#[from] penstock_transport::Error),
    #[error(transparent)]
    Proxy(#[from] penstock_proxy::Error),
    #[error("cannot set up the daemon's threads, buffers and rings: {0}")]
    Runtime(#[from] io::Error),
}

/// Two numbers ask a client to send its call again, which would never end.
pub(crate) fn errno(error: impl Into<io::Error>) -> Errno {
    match error.into().raw_os_error() {
        None | Some(libc::ENOTCONN | libc::EBADMSG) => Errno::EIO,
        Some(number) => Errno(number as u32),
    }
}
