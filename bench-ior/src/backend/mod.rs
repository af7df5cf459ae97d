//! The ways to reach storage.

mod native;
mod posix;

use std::io::{self, ErrorKind};
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use borsh::{BorshDeserialize, BorshSerialize};

pub const API_HELP: &str = "POSIX, or PENSTOCK for the native client \
    [default: PENSTOCK if a cluster is named, else POSIX]";
pub const CONFIG_HELP: &str = "The cluster's configuration file";
pub const CONFIG_VARIABLE: &str = "PENSTOCK_CONFIG";

pub trait Backend {
    fn open(&self, path: &str, access: Access) -> io::Result<Box<dyn OpenFile>>;
    fn stat(&self, path: &str) -> io::Result<Entry>;
    fn remove_file(&self, path: &str) -> io::Result<()>;
    fn create_directory(&self, path: &str) -> io::Result<()>;
    fn remove_directory(&self, path: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn capacity(&self, directory: &str) -> io::Result<Capacity>;
}

pub trait OpenFile {
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Fills `buffer` unless the file ends first, and returns the number of bytes read.
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    fn sync(&mut self) -> io::Result<()>;
    /// Reports the failure of any write that was held back.
    fn close(self: Box<Self>) -> io::Result<()>;
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    /// Creates the file if it is missing, and keeps what it holds.
    Write,
    /// Fails if the file exists.
    CreateNew,
}

pub enum Entry {
    File {
        size_bytes: u64,
    },
    Directory,
    /// A device, a pipe or the like.
    Special,
}

pub struct Capacity {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub total_inodes: u64,
    pub free_inodes: u64,
}

impl Capacity {
    /// Size, share of it used, inodes and share of them used, as IOR words them.
    pub fn figures(&self) -> [String; 4] {
        let used = |total: u64, free| {
            format!("{:.1}%", 100.0 * total.saturating_sub(free) as f64 / total.max(1) as f64)
        };
        let size = match self.total_bytes as f64 / f64::from(1 << 30) {
            gib if gib > 1024.0 => format!("{:.1} TiB", gib / 1024.0),
            gib => format!("{gib:.1} GiB"),
        };
        let inodes = format!("{:.1} Mi", self.total_inodes as f64 / f64::from(1 << 20));
        [
            size,
            used(self.total_bytes, self.free_bytes),
            inodes,
            used(self.total_inodes, self.free_inodes),
        ]
    }

    /// The two lines about the file system in a report's header.
    pub fn describe(&self, path: &str) -> String {
        let [size, used, inodes, used_inodes] = self.figures();
        let path = penstock_cluster::shown::line(path);
        format!(
            "{:<20}: {path}\n{:<20}: {size}   Used FS: {used}   Inodes: {inodes}   \
             Used Inodes: {used_inodes}\n",
            "Path", "FS"
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Api {
    Posix,
    Penstock,
}

impl FromStr for Api {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        Ok(match name.to_ascii_uppercase().as_str() {
            "POSIX" => Self::Posix,
            "PENSTOCK" => Self::Penstock,
            _ => bail!("there is no back end {name:?} here; choose POSIX or PENSTOCK"),
        })
    }
}

/// What the user said about the back end.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Choice {
    pub api: Option<Api>,
    pub config: Option<String>,
    pub direct_io: bool,
}

impl Choice {
    /// The cluster's configuration file, if the native client is to be used.
    pub fn cluster(&self) -> Option<&str> {
        self.config.as_deref().filter(|path| !path.is_empty() && self.api != Some(Api::Posix))
    }

    pub fn name(&self) -> &'static str {
        if self.cluster().is_some() { "PENSTOCK" } else { "POSIX" }
    }

    pub fn check(&self) -> Result<()> {
        match self.cluster() {
            None if self.api == Some(Api::Penstock) => {
                bail!("-a PENSTOCK needs a cluster; pass --config FILE or set {CONFIG_VARIABLE}")
            }
            Some(_) if self.direct_io => {
                bail!("the native client has no O_DIRECT; drop --posix.odirect or pass -a POSIX")
            }
            _ => Ok(()),
        }
    }

    pub fn connect(&self) -> Result<Box<dyn Backend>> {
        Ok(match self.cluster() {
            Some(config) => Box::new(native::Native::connect(config)?),
            None if self.direct_io => Box::new(posix::Posix::DIRECT),
            None => Box::new(posix::Posix::BUFFERED),
        })
    }

    /// Looks for the directory that is to hold `path`, and returns its file system's capacity.
    pub fn survey(&self, backend: &dyn Backend, path: &str) -> Result<Capacity> {
        let directory = match path.trim_end_matches('/').rsplit_once('/') {
            None => ".",
            Some(("", _)) => "/",
            Some((directory, _)) => directory,
        };
        let found = backend.stat(directory).and_then(|_| backend.capacity(directory));
        found.with_context(|| match self.cluster() {
            None => format!("cannot use the directory {directory}"),
            Some(config) => format!(
                "cannot use the directory {directory} inside the cluster of {config} \
                 (for a path of this node, pass -a POSIX)"
            ),
        })
    }
}

/// Counts one kind of failure as success, and says whether the call did anything.
pub fn tolerate(kind: ErrorKind, result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == kind => Ok(false),
        other => other.map(|()| true),
    }
}
