//! `cluster.toml`, the one file that every daemon and client of a cluster reads.

mod daemons;
mod duration;
mod export;
mod healing;
pub(crate) mod key_file;
mod pool;
mod read;
mod section;
mod security;

use std::fmt;
use std::path::{Path, PathBuf};

use penstock_runtime::Backend;
use penstock_transport::{Admission, Endpoint, Preference};

pub use duration::{parse_duration, parse_seconds};
pub use healing::Healing;
pub use security::{Protection, Security};

use crate::{FilesystemSpec, Location, MonitorId, OsdId, PoolSpec, ProxyId, text};

pub const KEY_VARIABLE: &str = "PENSTOCK_KEY";

/// A configuration that has been checked as a whole: its pools can be placed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Where it was read from.
    pub file: PathBuf,
    pub name: String,
    pub transport: Preference,
    pub admission: Admission,
    pub security: Security,
    pub backend: Backend,
    /// The tree that the cluster stands in front of. Its OSDs are then data servers.
    pub export: Option<PathBuf>,
    /// At least one of them is a founder.
    pub monitors: Vec<MonitorConfig>,
    pub healing: Healing,
    pub osds: Vec<OsdConfig>,
    pub proxies: Vec<ProxyConfig>,
    pub client: ClientConfig,
    pub pools: Vec<PoolSpec>,
    pub filesystems: Vec<FilesystemSpec>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MonitorConfig {
    pub id: MonitorId,
    pub listen: Endpoint,
    /// The folder that it keeps the map in.
    pub data: PathBuf,
    /// Whether it is added to a running cluster, rather than one of the founders.
    pub join: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OsdConfig {
    pub id: OsdId,
    /// See [`shard_address`](Self::shard_address).
    pub listen: Endpoint,
    /// Where it listens for other OSDs, if on a network of its own.
    pub replication: Option<Endpoint>,
    /// For a data server, the exported tree.
    pub device: PathBuf,
    /// If given, a missing device is made, as a file of this size.
    pub size_bytes: Option<u64>,
    pub location: Location,
    pub shards: usize,
    /// Whether each shard is pinned to a core.
    pub pin: bool,
    /// The buffer pool of each shard.
    pub pool_bytes: usize,
    /// For all shards together.
    pub cache_bytes: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProxyConfig {
    pub id: ProxyId,
    pub listen: Endpoint,
    /// Shared equally by the districts that it serves.
    pub cache_bytes: usize,
    /// A directory with more entries than this is spread over all districts.
    pub spread_after: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientConfig {
    /// The buffer pool of each client.
    pub pool_bytes: usize,
}

impl Config {
    /// `PENSTOCK_KEY`, if it is set, overrides the file's `client_key`.
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        let unreadable = |error| ConfigError::of_file(file, format!("cannot read it: {error}"));
        let text = text::read(file).map_err(unreadable)?;
        let absolute = std::path::absolute(file).map_err(unreadable)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        let mut config = read::config(&section::Source { file, folder, text: &text })?;
        if let Some(key) = std::env::var_os(KEY_VARIABLE).filter(|key| !key.is_empty()) {
            config.security.client_key = Some(std::path::absolute(key).map_err(unreadable)?);
        }
        Ok(config)
    }

    /// Reads the text of a configuration. Its relative paths stay relative.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        read::config(&section::Source {
            file: Path::new("cluster.toml"),
            folder: Path::new(""),
            text,
        })
    }

    pub fn osd(&self, id: OsdId) -> Result<&OsdConfig, ConfigError> {
        self.osds.iter().find(|osd| osd.id == id).ok_or_else(|| self.lacks("osd", id.0))
    }

    pub fn proxy(&self, id: ProxyId) -> Result<&ProxyConfig, ConfigError> {
        self.proxies.iter().find(|proxy| proxy.id == id).ok_or_else(|| self.lacks("proxy", id.0))
    }

    pub fn monitor(&self, id: MonitorId) -> Result<&MonitorConfig, ConfigError> {
        self.monitors
            .iter()
            .find(|monitor| monitor.id == id)
            .ok_or_else(|| self.lacks("monitor", id.0))
    }

    fn lacks(&self, table: &str, id: u32) -> ConfigError {
        ConfigError::of_file(&self.file, format!("it has no [[{table}]] with id = {id}"))
    }
}

impl ProxyConfig {
    /// With the defaults for all else.
    pub fn new(id: ProxyId, listen: Endpoint) -> Self {
        Self { id, listen, cache_bytes: 64 << 20, spread_after: 1024 }
    }
}

impl OsdConfig {
    /// Where a shard listens: on the OSD's port plus its number, or on any port if that is zero.
    pub fn shard_address(&self, shard: usize) -> Endpoint {
        of_shard(self.listen, shard)
    }

    /// As [`shard_address`](Self::shard_address), on the replication network.
    pub fn replication_address(&self, shard: usize) -> Option<Endpoint> {
        Some(of_shard(self.replication?, shard))
    }
}

fn of_shard(first: Endpoint, shard: usize) -> Endpoint {
    match first.port() {
        0 => first,
        port => Endpoint::new(first.ip(), port.saturating_add(shard as u16)),
    }
}

/// Prints as `FILE:LINE: KEY: CAUSE`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub key: Option<String>,
    pub cause: String,
}

impl ConfigError {
    pub(crate) fn of_file(file: &Path, cause: String) -> Self {
        Self { file: file.into(), line: None, key: None, cause }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        if let Some(key) = &self.key {
            write!(f, ": {}", key.escape_debug())?;
        }
        write!(f, ": {}", self.cause)
    }
}
