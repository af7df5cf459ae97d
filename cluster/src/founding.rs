//! Making a first map, and adding pools to one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use penstock_crush::Fault;
use penstock_liop::{Epoch, PoolId};

use crate::map::{MAX_GROUPS, MapFormat};
use crate::{
    ClusterId, ClusterMap, Config, MAX_POOLS, OsdInfo, PoolInfo, PoolSpec, Scheme, SpecError,
    hierarchy,
};

impl ClusterMap {
    /// The map at epoch 1: the founding monitors, the configured OSDs, all down, and nothing else.
    ///
    /// # Panics
    /// If the OSDs have more classes than CRUSH can hold, which no configuration that was read has.
    pub fn new(id: ClusterId, config: &Config) -> Self {
        Self::found(id, config).expect("the configuration was checked")
    }

    pub(crate) fn found(id: ClusterId, config: &Config) -> Result<Self, Fault> {
        let epoch = Epoch(1);
        let founders = config.monitors.iter().filter(|monitor| !monitor.join);
        let osds =
            config.osds.iter().map(|osd| (osd.id, OsdInfo::new(osd.location.clone(), epoch)));
        let osds = osds.collect();
        Ok(Self {
            format: MapFormat::V5,
            id,
            name: config.name.clone(),
            epoch,
            monitors: founders.map(|monitor| (monitor.id, monitor.listen)).collect(),
            removed_monitors: BTreeSet::new(),
            crush: Arc::new(hierarchy::first_map(&osds)?),
            osds,
            removed: BTreeMap::new(),
            rosters: BTreeMap::new(),
            rollbacks: BTreeMap::new(),
            rollbacks_overflowed_at: None,
            pools: BTreeMap::new(),
            proxies: BTreeMap::new(),
            filesystems: Vec::new(),
            filesystems_made: 0,
            remains: Vec::new(),
            principals: Arc::default(),
        })
    }

    /// Adds the pool, if its groups can have all their replicas.
    pub fn add_pool(&mut self, spec: &PoolSpec) -> Result<PoolId, SpecError> {
        let id = PoolId(self.pools.keys().last().map_or(1, |last| last.0 + 1));
        let mut pool = PoolInfo::new(id, spec, self.epoch)?;
        SpecError::unless(self.pool_named(&spec.name).is_none(), "name", || {
            format!("there is a pool named {} already", spec.name)
        })?;
        SpecError::unless(self.pools.len() < MAX_POOLS, "name", || {
            format!("the cluster has {MAX_POOLS} pools, which is the most it can")
        })?;
        let is_alone = self.pools.is_empty();
        SpecError::unless(
            is_alone || !self.is_export() && spec.scheme != Scheme::Export,
            "name",
            || "a cluster either exports a tree or has pools; make another cluster for this".into(),
        )?;
        let crush_before = self.crush.clone();
        self.fit(&mut pool, spec).inspect_err(|_| self.crush = crush_before)?;
        self.pools.insert(id, pool);
        Ok(id)
    }

    /// Gives a new pool its rule, and as many groups as suit the OSDs that the rule reaches.
    fn fit(&mut self, pool: &mut PoolInfo, spec: &PoolSpec) -> Result<(), SpecError> {
        let rule = spec.rule_spec()?;
        pool.rule = self.provide_rule(&rule, pool.scheme)?;
        if spec.groups.is_none() {
            pool.size_for(self.crush.domains(pool.rule).len());
        }
        self.check_room_for(pool.room())?;
        self.check_rule(pool, &rule)
    }

    pub(crate) fn check_room_for(&self, more: u64) -> Result<(), SpecError> {
        let groups: u64 = self.pools.values().map(PoolInfo::room).sum();
        SpecError::unless(groups + more <= MAX_GROUPS, "groups", || {
            format!(
                "the pools have {groups} groups, and may have {MAX_GROUPS} in all; ask for fewer"
            )
        })
    }
}
