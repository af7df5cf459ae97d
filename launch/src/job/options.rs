//! The flags of `job run` and `job start`.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use penstock_cluster::{MAX_DISTRICTS, MAX_OSDS, Size};
use penstock_transport::Preference;

use super::{Setting, Transfer, pattern};
use crate::Error;

const MAX_DRIVES: usize = 64;

#[derive(Clone, Debug)]
pub struct Options {
    pub source: Source,
    pub mount: Option<PathBuf>,
    pub read_only: bool,
    /// The library that the command is run under.
    pub preload: Option<PathBuf>,
    pub stage_in: Vec<Transfer>,
    pub stage_out: Vec<Transfer>,
    /// How long before the time limit the command is stopped for the stage-out.
    pub margin: Option<Duration>,
    /// The folder that the rendezvous folder is made in.
    pub rendezvous: Option<PathBuf>,
    pub logs: Option<PathBuf>,
    pub hostfile: Option<PathBuf>,
    /// The command that runs another on a host of the host file.
    pub remote_shell: String,
    pub io_nodes: Option<IoNodes>,
    pub interface: Option<String>,
    pub transport: Option<Preference>,
    /// How many cores of each node that has daemons are set aside for them.
    pub cores: Option<usize>,
    pub counts: Counts,
    pub settings: Vec<Setting>,
    /// For each step of the start.
    pub start_limit: Duration,
}

/// Where a job's data comes from.
#[derive(Clone, Debug)]
pub enum Source {
    /// A folder on each drive of a node.
    Scratch(Vec<PathBuf>),
    Export(PathBuf),
    Dataset {
        name: String,
        config: PathBuf,
        key_life: Option<Duration>,
    },
    /// The scratch data that an earlier job kept, named by its rendezvous folder.
    Kept {
        folder: PathBuf,
        discard: bool,
    },
}

#[derive(Clone, Debug)]
pub enum IoNodes {
    /// Such as `n[1-4],n7`.
    Listed(String),
    /// A component of a heterogeneous job.
    HetGroup(usize),
}

/// What is left out comes from the allocation.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub osds: Option<usize>,
    pub monitors: Option<usize>,
    pub proxies: Option<usize>,
    pub shards: Option<usize>,
    pub osd_size: Option<Size>,
    pub redundancy: Option<Redundancy>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redundancy {
    Replicas(u8),
    Erasure { data: u8, parity: u8 },
}

impl Redundancy {
    /// Reads `K+M`.
    pub fn erasure(text: &str) -> Result<Self, &'static str> {
        let numbers = || {
            let (data, parity) = text.split_once('+')?;
            Some(Self::Erasure { data: data.parse().ok()?, parity: parity.parse().ok()? })
        };
        numbers().ok_or("give the numbers of data and parity shares, such as 4+2")
    }

    /// How many OSDs hold each group.
    pub(super) fn width(self) -> usize {
        match self {
            Self::Replicas(replicas) => replicas.into(),
            Self::Erasure { data, parity } => usize::from(data) + usize::from(parity),
        }
    }

    /// How many of them can be lost with the data still readable, at the default `min_size`.
    pub(super) fn spare(self) -> usize {
        match self {
            Self::Replicas(replicas) => usize::from(replicas / 2),
            Self::Erasure { parity, .. } => parity.into(),
        }
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Replicas(replicas) => write!(f, "--replicas {replicas}"),
            Self::Erasure { data, parity } => write!(f, "--erasure {data}+{parity}"),
        }
    }
}

impl Options {
    pub(super) fn check(&self) -> Result<(), Error> {
        let Counts { osds, monitors, proxies, shards, .. } = self.counts;
        let cause = if monitors.is_some_and(|monitors| ![1, 3, 5].contains(&monitors)) {
            "--monitors must be 1, 3 or 5".into()
        } else if osds.is_some_and(|osds| !(1..=MAX_OSDS).contains(&osds)) {
            format!("--osds must be from 1 to {MAX_OSDS}")
        } else if proxies.is_some_and(|proxies| !(1..=MAX_DISTRICTS.into()).contains(&proxies)) {
            format!("--proxies must be from 1 to {MAX_DISTRICTS}")
        } else if shards.is_some_and(|shards| ![1, 2, 4, 8, 16].contains(&shards)) {
            "--shards must be 1, 2, 4, 8 or 16".into()
        } else if self.cores == Some(0) {
            "--cores must be at least 1; leave it out to set none aside".into()
        } else if matches!(&self.source, Source::Scratch(drives) if drives.len() > MAX_DRIVES) {
            format!("--scratch may be given at most {MAX_DRIVES} times")
        } else if matches!(&self.source, Source::Export(tree) if pattern::varies(tree)) {
            "--export must name one tree that all IO nodes share, so it cannot hold %n".into()
        } else if self.rendezvous.as_deref().is_some_and(pattern::varies) {
            "with %n the rendezvous folder is not shared, but private to each node; \
             give --rendezvous a folder that all nodes see"
                .into()
        } else {
            return Ok(());
        };
        Err(Error::Options(cause))
    }
}
