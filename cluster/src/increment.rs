//! The difference between two maps: what monitors agree on, and what followers fetch.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_auth::Principal;
use penstock_crush::{
    Bucket, BucketId, Device, DeviceId, Level, Map, Rule, RuleId, Tunables, Weight, WeightSet,
    WeightSetId,
};
use penstock_liop::{Epoch, PoolId};
use penstock_transport::Endpoint;

use crate::map::MapFormat;
use crate::{
    ClusterMap, Filesystem, GroupId, MonitorId, OsdId, OsdInfo, PoolInfo, ProxyId, ProxyInfo,
    Remains, Rollback, Roster,
};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Increment {
    format: MapFormat,
    /// The epoch of the map that it applies to.
    pub base: Epoch,
    /// The epoch of the map that results.
    pub epoch: Epoch,
    contents: Contents,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Contents {
    monitors: Changes<MonitorId, Endpoint>,
    removed_monitors: Option<BTreeSet<MonitorId>>,
    crush: Option<CrushChanges>,
    osds: Changes<OsdId, OsdInfo>,
    removed: Changes<OsdId, Epoch>,
    pools: Changes<PoolId, PoolInfo>,
    rosters: Changes<GroupId, Roster>,
    rollbacks: Changes<(GroupId, Epoch), Rollback>,
    rollbacks_overflowed_at: Option<Option<Epoch>>,
    proxies: Changes<ProxyId, ProxyInfo>,
    filesystems: Option<Vec<Filesystem>>,
    filesystems_made: Option<u16>,
    remains: Option<Vec<Remains>>,
    principals: Changes<String, Principal>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct CrushChanges {
    tunables: Option<Tunables>,
    levels: Changes<Level, String>,
    devices: Changes<DeviceId, Device>,
    buckets: Changes<BucketId, Bucket>,
    rules: Changes<RuleId, Rule>,
    weight_sets: Changes<WeightSetId, WeightSet>,
    reweights: Changes<DeviceId, Weight>,
}

/// The entries of a table that are set anew, or with `None` removed.
type Changes<K, V> = Vec<(K, Option<V>)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an increment from epoch {base} does not apply to the map of epoch {epoch}")]
pub struct WrongBase {
    pub base: Epoch,
    pub epoch: Epoch,
}

impl Increment {
    /// Whether it changes nothing but the epoch.
    pub fn is_empty(&self) -> bool {
        self.contents == Contents::default()
    }
}

impl ClusterMap {
    /// What leads from this map to `next`, which is of the same cluster.
    pub fn diff(&self, next: &Self) -> Increment {
        let contents = Contents {
            monitors: changes(&self.monitors, &next.monitors),
            removed_monitors: replacement(&self.removed_monitors, &next.removed_monitors),
            crush: (self.crush != next.crush).then(|| CrushChanges::new(&self.crush, &next.crush)),
            osds: changes(&self.osds, &next.osds),
            removed: changes(&self.removed, &next.removed),
            pools: changes(&self.pools, &next.pools),
            rosters: changes(&self.rosters, &next.rosters),
            rollbacks: changes(&self.rollbacks, &next.rollbacks),
            rollbacks_overflowed_at: replacement(
                &self.rollbacks_overflowed_at,
                &next.rollbacks_overflowed_at,
            ),
            proxies: changes(&self.proxies, &next.proxies),
            filesystems: replacement(&self.filesystems, &next.filesystems),
            filesystems_made: replacement(&self.filesystems_made, &next.filesystems_made),
            remains: replacement(&self.remains, &next.remains),
            principals: match Arc::ptr_eq(&self.principals, &next.principals) {
                true => Changes::new(),
                false => changes(&self.principals, &next.principals),
            },
        };
        Increment { format: self.format, base: self.epoch, epoch: next.epoch, contents }
    }

    pub fn apply(&self, increment: &Increment) -> Result<Self, WrongBase> {
        self.apply_all([increment])
    }

    /// Applies a run of increments for the price of one copy of the map.
    pub fn apply_all<'a>(
        &self,
        increments: impl IntoIterator<Item = &'a Increment>,
    ) -> Result<Self, WrongBase> {
        let mut next = self.clone();
        for &Increment { base, epoch, ref contents, .. } in increments {
            if base != next.epoch || epoch < base {
                return Err(WrongBase { base, epoch: next.epoch });
            }
            next.epoch = epoch;
            next.take_in(contents);
        }
        next.inherit_placements(self);
        Ok(next)
    }

    fn take_in(&mut self, contents: &Contents) {
        if let Some(changes) = &contents.crush {
            changes.apply(Arc::make_mut(&mut self.crush));
        }
        if !contents.principals.is_empty() {
            update(Arc::make_mut(&mut self.principals), &contents.principals);
        }
        update(&mut self.monitors, &contents.monitors);
        update(&mut self.osds, &contents.osds);
        update(&mut self.removed, &contents.removed);
        update(&mut self.pools, &contents.pools);
        update(&mut self.rosters, &contents.rosters);
        update(&mut self.rollbacks, &contents.rollbacks);
        update(&mut self.proxies, &contents.proxies);
        if let Some(epoch) = contents.rollbacks_overflowed_at {
            self.rollbacks_overflowed_at = epoch;
        }
        if let Some(monitors) = &contents.removed_monitors {
            self.removed_monitors.clone_from(monitors);
        }
        if let Some(filesystems) = &contents.filesystems {
            self.filesystems.clone_from(filesystems);
        }
        self.filesystems_made = contents.filesystems_made.unwrap_or(self.filesystems_made);
        if let Some(remains) = &contents.remains {
            self.remains.clone_from(remains);
        }
    }
}

impl CrushChanges {
    fn new(old: &Map, new: &Map) -> Self {
        let Map { tunables, levels, devices, buckets, rules, weight_sets, reweights } = new;
        Self {
            tunables: replacement(&old.tunables, tunables),
            levels: changes(&old.levels, levels),
            devices: changes(&old.devices, devices),
            buckets: changes(&old.buckets, buckets),
            rules: changes(&old.rules, rules),
            weight_sets: changes(&old.weight_sets, weight_sets),
            reweights: changes(&old.reweights, reweights),
        }
    }

    fn apply(&self, map: &mut Map) {
        map.tunables = self.tunables.unwrap_or(map.tunables);
        update(&mut map.levels, &self.levels);
        update(&mut map.devices, &self.devices);
        update(&mut map.buckets, &self.buckets);
        update(&mut map.rules, &self.rules);
        update(&mut map.weight_sets, &self.weight_sets);
        update(&mut map.reweights, &self.reweights);
    }
}

fn replacement<T: Clone + PartialEq>(old: &T, new: &T) -> Option<T> {
    (old != new).then(|| new.clone())
}

fn changes<K: Clone + Ord, V: Clone + PartialEq>(
    old: &BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
) -> Changes<K, V> {
    let (mut old, mut changes) = (old.iter().peekable(), Changes::new());
    for (key, value) in new {
        while let Some((gone, _)) = old.next_if(|&(other, _)| other < key) {
            changes.push((gone.clone(), None));
        }
        if old.next_if(|&(other, _)| other == key).is_none_or(|(_, before)| before != value) {
            changes.push((key.clone(), Some(value.clone())));
        }
    }
    changes.extend(old.map(|(gone, _)| (gone.clone(), None)));
    changes
}

fn update<K: Clone + Ord, V: Clone>(table: &mut BTreeMap<K, V>, changes: &Changes<K, V>) {
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(key.clone(), value.clone()),
            None => table.remove(key),
        };
    }
}
