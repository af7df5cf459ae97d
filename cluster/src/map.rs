//! The cluster map: who is there, and where each object lives.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_auth::{Principals, Roll};
use penstock_liop::{Epoch, ObjectName, PoolId};
use penstock_transport::Endpoint;

use crate::{
    ClusterId, Daemon, Filesystem, GroupId, Location, MonitorId, OsdId, PoolInfo, ProxyId, Remains,
    Rollback, Roster, StoreId, role_of,
};

/// With the bounds below, a map in which every group has the longest roster stays within this.
pub const MAX_MAP_BYTES: usize = 256 << 20;
/// In all pools together, as [`PoolInfo::room`] counts them.
pub(crate) const MAX_GROUPS: u64 = 1 << 21;
/// CRUSH numbers devices with the positive half of 32 bits, and keeps the last two for gaps.
pub(crate) const MAX_ID: u32 = i32::MAX as u32 - 2;
pub const MAX_MONITORS: usize = 7;
pub const MAX_OSDS: usize = 16_384;
pub const MAX_SHARDS: usize = 16;
pub const MAX_PROXIES: usize = 256;
/// Besides those.
pub const MAX_EPHEMERAL_PROXIES: usize = 1024;
pub const MAX_POOLS: usize = 256;

/// The layout of an encoded map or increment. One of another layout fails to decode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub(crate) enum MapFormat {
    V5 = 5,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ClusterMap {
    pub(crate) format: MapFormat,
    pub id: ClusterId,
    pub name: String,
    pub epoch: Epoch,
    /// Those that vote.
    pub monitors: BTreeMap<MonitorId, Endpoint>,
    /// Those that have voted once, and do no more.
    pub removed_monitors: BTreeSet<MonitorId>,
    /// It agrees with the OSDs' locations and standings. Epochs share it while it is unchanged.
    pub crush: Arc<penstock_crush::Map>,
    pub osds: BTreeMap<OsdId, OsdInfo>,
    /// The OSDs that may not add themselves again by booting, and when each was removed. It holds
    /// the last [`MAX_OSDS`].
    pub removed: BTreeMap<OsdId, Epoch>,
    pub pools: BTreeMap<PoolId, PoolInfo>,
    /// For just those groups whose holders differ from their targets, if only in order or in
    /// their shares, and those that are forfeit.
    pub rosters: BTreeMap<GroupId, Roster>,
    /// By group and term. It holds the last [`MAX_ROLLBACKS`](crate::MAX_ROLLBACKS).
    pub rollbacks: BTreeMap<(GroupId, Epoch), Rollback>,
    /// When a rollback last made way for another, unless that has been dismissed.
    pub rollbacks_overflowed_at: Option<Epoch>,
    pub proxies: BTreeMap<ProxyId, ProxyInfo>,
    /// The oldest first.
    pub filesystems: Vec<Filesystem>,
    /// How many there have ever been, which is the last one's id.
    pub filesystems_made: u16,
    pub remains: Vec<Remains>,
    /// Epochs share them while they are unchanged.
    pub principals: Arc<Principals>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct OsdInfo {
    pub location: Location,
    pub up: bool,
    /// The last epoch in which it booted or went up, or zero.
    pub up_from: Epoch,
    /// The last epoch in which it went down, was added, or had its store forgotten.
    pub down_at: Epoch,
    /// The nonce of the process that booted last, or zero.
    pub process: u64,
    pub standing: Standing,
    /// Known from its first boot.
    pub store: Option<StoreId>,
    /// One for each shard, as of its last boot.
    pub endpoints: Vec<Endpoint>,
    /// The same on the replication network. Empty if it has none.
    pub peer_endpoints: Vec<Endpoint>,
}

/// Whether CRUSH may give an OSD data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Standing {
    In = 0,
    /// The monitors gave up waiting for it. It comes in again when it is up.
    Out = 1,
    /// An administrator took it out.
    Drained = 2,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ProxyInfo {
    pub up: bool,
    /// The epoch of its last boot, or zero.
    pub up_from: Epoch,
    /// The nonce of the process that booted last, or zero.
    pub process: u64,
    pub endpoint: Option<Endpoint>,
}

impl OsdInfo {
    /// An OSD that is added at `epoch`: in, and down until it boots.
    pub fn new(location: Location, epoch: Epoch) -> Self {
        Self {
            location,
            up: false,
            up_from: Epoch(0),
            down_at: epoch,
            process: 0,
            standing: Standing::In,
            store: None,
            endpoints: Vec::new(),
            peer_endpoints: Vec::new(),
        }
    }
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::In => "in",
            Self::Out => "out",
            Self::Drained => "drained",
        })
    }
}

impl ClusterMap {
    pub fn pool(&self, id: PoolId) -> Option<&PoolInfo> {
        self.pools.get(&id)
    }

    pub fn pool_named(&self, name: &str) -> Option<&PoolInfo> {
        self.pools.values().find(|pool| pool.name == name)
    }

    /// `None` if there is no such pool. The group is the low bits of the name's hash, so doubling
    /// the number of groups splits each in two.
    pub fn group_of(&self, pool: PoolId, name: &ObjectName) -> Option<GroupId> {
        let info = self.pool(pool)?;
        let number = name.placement_hash() & info.groups.checked_sub(1)?;
        Some(GroupId::new(pool, number, role_of(name, info.roles())))
    }

    pub fn group_ids(&self) -> impl Iterator<Item = GroupId> {
        self.pools.values().flat_map(PoolInfo::group_ids)
    }

    /// Where the shard of `osd` that owns `group` listens: `None` while the OSD is down.
    pub fn endpoint(&self, osd: OsdId, group: GroupId) -> Option<Endpoint> {
        let endpoints = &self.osds.get(&osd).filter(|osd| osd.up)?.endpoints;
        endpoints.get(group.shard(endpoints.len())).copied()
    }

    /// As [`endpoint`](Self::endpoint), but on the OSD's replication network if it has one.
    pub fn peer_endpoint(&self, osd: OsdId, group: GroupId) -> Option<Endpoint> {
        let endpoints = &self.osds.get(&osd).filter(|osd| osd.up)?.peer_endpoints;
        endpoints.get(group.shard(endpoints.len())).copied().or_else(|| self.endpoint(osd, group))
    }

    /// `None` until the monitors have put in the first principals.
    pub fn roll(&self) -> Option<Roll> {
        let roll = Roll { epoch: self.epoch.0, principals: self.principals.clone() };
        Some(roll).filter(|roll| !roll.principals.is_empty())
    }

    /// Those that are not ephemeral.
    pub fn permanent_proxy_count(&self) -> usize {
        self.proxies.keys().filter(|id| id.dataset().is_none()).count()
    }

    pub fn daemons(&self) -> impl Iterator<Item = Daemon> {
        let osds = self.osds.keys().copied().map(Daemon::Osd);
        osds.chain(self.proxies.keys().copied().map(Daemon::Proxy))
    }

    pub fn is_up(&self, daemon: Daemon) -> bool {
        match daemon {
            Daemon::Osd(id) => self.osds.get(&id).is_some_and(|osd| osd.up),
            Daemon::Proxy(id) => self.proxies.get(&id).is_some_and(|proxy| proxy.up),
        }
    }

    /// The nonce of the daemon's last boot: `None` if it is not in the map.
    pub fn process(&self, daemon: Daemon) -> Option<u64> {
        match daemon {
            Daemon::Osd(id) => Some(self.osds.get(&id)?.process),
            Daemon::Proxy(id) => Some(self.proxies.get(&id)?.process),
        }
    }

    /// The daemon's `up_from`: `None` if it is not in the map.
    pub fn up_from(&self, daemon: Daemon) -> Option<Epoch> {
        match daemon {
            Daemon::Osd(id) => Some(self.osds.get(&id)?.up_from),
            Daemon::Proxy(id) => Some(self.proxies.get(&id)?.up_from),
        }
    }
}
