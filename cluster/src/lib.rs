//! What a cluster is made of, as each of its daemons and clients sees it.
//!
//! A [`Config`] says what should run. The [`ClusterMap`] says what does, and leads from an object
//! to its placement group and on to that group's OSDs. The leading monitor edits the map, each
//! change travels as an [`Increment`], and [`Monitors`] fetches those that its owner needs.
//! The crate moves no object data, and reads no file but through [`text`].

#![forbid(unsafe_code)]

mod config;
mod console;
mod edit;
mod export;
mod filesystem;
mod follow;
mod founding;
mod hierarchy;
mod history;
mod ids;
mod increment;
pub mod keys;
mod map;
mod name;
mod network;
pub mod permit;
mod placement;
mod pool;
pub mod protocol;
mod remains;
mod ring;
mod rollback;
mod roster;
mod scheme;
pub mod shown;
mod size;
mod spelling;
mod status;
pub mod text;
mod topology;

pub use config::{
    ClientConfig, Config, ConfigError, Healing, KEY_VARIABLE, MonitorConfig, OsdConfig, Protection,
    ProxyConfig, Security, parse_duration, parse_seconds,
};
pub use console::with_connections;
pub use edit::{Amendment, Loss, Order};
pub use filesystem::{ActiveProxy, Filesystem, FilesystemSpec, MAX_FILESYSTEMS};
pub use follow::{MonitorError, Monitors};
pub use hierarchy::{MAX_CRUSH_BYTES, RuleSpec};
pub use history::MapHistory;
pub use ids::{ClusterId, Daemon, GroupId, MonitorId, OsdId, ProxyId, StoreId};
pub use increment::{Increment, WrongBase};
pub use map::{
    ClusterMap, MAX_EPHEMERAL_PROXIES, MAX_MAP_BYTES, MAX_MONITORS, MAX_OSDS, MAX_POOLS,
    MAX_PROXIES, MAX_SHARDS, OsdInfo, ProxyInfo, Standing,
};
pub use name::check as check_name;
pub use network::Actor;
pub use penstock_crush::Weight;
pub use penstock_p9p::{District, FilesystemId, MAX_DISTRICTS};
pub use pool::{MAX_REPLICAS, PoolInfo, PoolSpec, SpecError};
pub use remains::{Remains, owner};
pub use rollback::{Lost, MAX_LOST_NAMES, MAX_ROLLBACKS, Rollback};
pub use roster::{Condition, Roster, RosterChange};
pub use scheme::{Coding, Consistency, MAX_SHARES, Scheme, Share, can_read, role_of};
pub use size::{Size, SizeError, parse_size};
pub use spelling::nearest;
pub use status::{Health, Lag, MAX_NOTICES, MAX_REPORT_BYTES, Notice, PoolSpace, Report, Status};
pub use topology::{FailureDomain, Location};
