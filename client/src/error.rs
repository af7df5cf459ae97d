//! Why a client's request failed.

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

use penstock_auth::Fingerprint;
use penstock_cluster::MonitorError;
use penstock_liop::{NO_KEY, ObjectName, PoolId, Version};
use penstock_transport as transport;
use penstock_transport::wire::Errno;

/// An error's text names so many of its lost writes.
const MOST_NAMED: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The cluster answered, and said no.
    #[error(transparent)]
    Refused(#[from] Errno),
    #[error("there is no pool {0}; `penstock pool ls` lists those there are")]
    NoSuchPool(String),
    /// The request may yet take effect.
    #[error("gave up after {} s: {cause}; `penstock status` says what is down", waited.as_secs())]
    GaveUp { waited: Duration, cause: String },
    /// Earlier writes to a PROAR pool were lost with their primary. An operation that fails so
    /// did nothing.
    #[error("{}; write again", describe(.0))]
    RolledBack(Vec<LostWrite>),
    #[error("there is no file system {0:?}; `penstock fs ls` names them")]
    NoFilesystem(String),
    #[error("the key gives no right to the file system {0:?}; ask the administrator for that")]
    NoRight(String),
    #[error("the file system {filesystem:?} is encrypted and needs the key {needed}, but {cause}")]
    NoKey { filesystem: String, needed: Fingerprint, cause: String },
    #[error("the key file {} {cause}", file.display())]
    KeyFile { file: PathBuf, cause: String },
    #[error(
        "the file system {0:?} is not encrypted; `penstock fs create --encrypt` makes one that is"
    )]
    NotEncrypted(String),
    #[error("no proxy serves {filesystem:?}: {cause}; `penstock status` says what is down")]
    NoProxy { filesystem: String, cause: String },
    #[error("the proxy cannot be understood: {0}")]
    Proxy(penstock_p9p::Error),
    #[error("cannot start the client: {0}")]
    CannotStart(String),
    #[error("the client's thread has stopped")]
    Stopped,
    #[error(transparent)]
    Monitor(#[from] MonitorError),
    #[error(transparent)]
    Transport(#[from] transport::Error),
}

/// An acknowledged write that did not reach the replicas.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LostWrite {
    pub pool: PoolId,
    pub object: ObjectName,
    /// The one that its outcome gave.
    pub version: Version,
    pub loss: Loss,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Certain,
    /// The role's memory does not reach back to the write, which may well stand.
    Possible,
}

impl fmt::Display for LostWrite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { pool, object, version, loss } = self;
        let fate = match loss {
            Loss::Certain => "was rolled back, because its primary failed",
            Loss::Possible => "may have been rolled back, and is too old to trace",
        };
        write!(f, "the acknowledged write {version} to the object {object} in pool {pool} {fate}")
    }
}

fn describe(lost: &[LostWrite]) -> String {
    let named = lost.iter().take(MOST_NAMED).map(ToString::to_string);
    let rest = (lost.len() > MOST_NAMED).then(|| format!("and {} more", lost.len() - MOST_NAMED));
    named.chain(rest).collect::<Vec<_>>().join("; ")
}

impl Error {
    pub(crate) fn cannot_start(cause: io::Error) -> Self {
        Self::CannotStart(cause.to_string())
    }

    /// The nearest POSIX error.
    pub fn errno(&self) -> Errno {
        match self {
            Self::Refused(errno) => *errno,
            Self::NoSuchPool(_) => Errno::ENODEV,
            Self::GaveUp { .. } => Errno::EAGAIN,
            Self::NoFilesystem(_) => Errno::ENODEV,
            Self::NoRight(_) | Self::Transport(transport::Error::Denied { .. }) => Errno::EACCES,
            Self::NoKey { .. } | Self::KeyFile { .. } => NO_KEY,
            Self::NotEncrypted(_) => Errno::EINVAL,
            Self::NoProxy { .. } | Self::Proxy(_) | Self::CannotStart(_) | Self::Stopped => {
                Errno::EIO
            }
            Self::RolledBack(_) | Self::Monitor(_) | Self::Transport(_) => Errno::EIO,
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(errno) => errno.into(),
            other => Self::other(other),
        }
    }
}
