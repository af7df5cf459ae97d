//! A cluster in front of an existing tree. Its OSDs are data servers, which keep nothing, so any of
//! them serves any object.

use crate::pool::MAX_POOL_GROUPS;
use crate::{
    ClusterMap, FailureDomain, FilesystemSpec, GroupId, MAX_SHARDS, OsdId, PoolSpec, Scheme,
    Standing,
};

const POOL_NAME: &str = "export";

impl PoolSpec {
    /// An export's one pool. Nobody holds its groups: they only spread the work.
    pub(crate) fn export() -> Self {
        Self {
            scheme: Scheme::Export,
            groups: Some(MAX_POOL_GROUPS),
            failure_domain: FailureDomain::Osd,
            ..Self::replicated(POOL_NAME, 1)
        }
    }
}

impl FilesystemSpec {
    pub(crate) fn export() -> Self {
        let (metadata_pool, data_pool) = (POOL_NAME.into(), POOL_NAME.into());
        Self { name: "main".into(), metadata_pool, data_pool, districts: 1 }
    }
}

impl ClusterMap {
    /// An export's pool is the only one of its cluster.
    pub fn is_export(&self) -> bool {
        self.pools.values().next().is_some_and(|pool| pool.scheme == Scheme::Export)
    }

    /// The data servers that are given work: those that are up, and drained only if all are.
    pub fn data_servers(&self) -> impl Iterator<Item = OsdId> + Clone {
        let up = self.osds.iter().filter(|(_, osd)| osd.up);
        let are_all_drained = up.clone().all(|(_, osd)| osd.standing == Standing::Drained);
        up.filter(move |(_, osd)| are_all_drained || osd.standing != Standing::Drained)
            .map(|(&id, _)| id)
    }

    /// The group's lowest bits are left to pick the shard.
    pub(crate) fn data_server(&self, group: GroupId) -> Option<OsdId> {
        let mut servers = self.data_servers();
        servers.nth((group.number() as usize / MAX_SHARDS).checked_rem(servers.clone().count())?)
    }
}
