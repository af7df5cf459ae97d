//! Pools: what an administrator asks for, and what the map keeps.

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_crush::RuleId;
use penstock_liop::{Epoch, PoolId};

use crate::placement::Placements;
use crate::ring::RingOrders;
use crate::{Coding, FailureDomain, GroupId, MAX_SHARDS, RuleSpec, Scheme, name};

pub const MAX_REPLICAS: u8 = 8;
/// With at least as many groups as shards, a group that splits stays on its shard.
const MIN_POOL_GROUPS: u32 = MAX_SHARDS as u32;
pub(crate) const MAX_POOL_GROUPS: u32 = 1 << 20;
/// How many groups each OSD should hold of a pool whose count is left open.
const GROUPS_PER_OSD: usize = 64;
/// The roster of a code with more shares may be twice as long as any other.
const NARROW_SHARES: u8 = 12;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct PoolSpec {
    pub name: String,
    pub scheme: Scheme,
    /// K+M for a coded pool.
    pub replicas: u8,
    /// By default, half of the replicas, rounded up, or K+1.
    pub min_size: Option<u8>,
    /// By default, enough for the number of OSDs.
    pub groups: Option<u32>,
    pub failure_domain: FailureDomain,
    /// Keeps the pool to the OSDs of this class.
    pub device_class: Option<String>,
    /// A rule of the CRUSH map, in place of the failure domain and the class.
    pub rule: Option<String>,
}

impl PoolSpec {
    pub fn replicated(name: &str, replicas: u8) -> Self {
        Self {
            name: name.into(),
            scheme: Scheme::Replicated,
            replicas,
            min_size: None,
            groups: None,
            failure_domain: FailureDomain::Host,
            device_class: None,
            rule: None,
        }
    }

    pub fn proar(name: &str, replicas: u8) -> Self {
        Self { scheme: Scheme::Proar, ..Self::replicated(name, replicas) }
    }

    pub fn erasure(name: &str, data: u8, parity: u8) -> Self {
        Self::coded(name, Coding::new(data, parity))
    }

    pub fn coded(name: &str, coding: Coding) -> Self {
        Self { scheme: Scheme::Erasure(coding), ..Self::replicated(name, coding.shares()) }
    }

    pub(crate) fn rule_spec(&self) -> Result<RuleSpec, SpecError> {
        match (&self.rule, self.device_class.clone()) {
            (None, class) => Ok(RuleSpec::Spread { domain: self.failure_domain, class }),
            (Some(name), None) => Ok(RuleSpec::Named(name.clone())),
            (Some(_), Some(_)) => Err(SpecError {
                key: "device_class",
                cause: "a rule decides the class itself; give one or the other".into(),
            }),
        }
    }

    fn check_scheme(&self) -> Result<(), SpecError> {
        let replicas = self.replicas;
        let Scheme::Erasure(coding) = self.scheme else {
            return SpecError::unless((1..=MAX_REPLICAS).contains(&replicas), "replicas", || {
                format!("a pool has from 1 to {MAX_REPLICAS} replicas, not {replicas}")
            });
        };
        coding.check()?;
        SpecError::unless(replicas == coding.shares(), "replicas", || {
            format!("the code {coding} has {} shares, not {replicas}", coding.shares())
        })
    }
}

/// Why a pool or a file system cannot be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct SpecError {
    /// The key of the configuration that is at fault.
    pub key: &'static str,
    pub cause: String,
}

impl SpecError {
    pub(crate) fn unless(
        holds: bool,
        key: &'static str,
        cause: impl FnOnce() -> String,
    ) -> Result<(), Self> {
        holds.then_some(()).ok_or_else(|| Self { key, cause: cause() })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct PoolInfo {
    pub id: PoolId,
    pub name: String,
    pub scheme: Scheme,
    /// K+M for a coded pool.
    pub replicas: u8,
    pub min_size: u8,
    /// The number of placement groups, each of which has [`roles`](Self::roles) ids.
    pub groups: u32,
    /// The number that it was made with, which is part of the keys in the OSDs' stores.
    pub first_groups: u32,
    /// The epoch since which it has had this number of groups.
    pub split_at: Epoch,
    pub rule: RuleId,
    pub(crate) ring_orders: RingOrders,
    #[borsh(skip)]
    pub(crate) placements: Placements,
}

impl PoolInfo {
    /// It has yet to get its rule, and its number of groups if `spec` leaves that open.
    pub(crate) fn new(id: PoolId, spec: &PoolSpec, epoch: Epoch) -> Result<Self, SpecError> {
        name::check(&spec.name).map_err(|cause| SpecError { key: "name", cause })?;
        spec.check_scheme()?;
        let &PoolSpec { scheme, replicas, .. } = spec;
        let min_size = match scheme {
            Scheme::Replicated | Scheme::Proar | Scheme::Export => replicas.div_ceil(2),
            Scheme::Erasure(coding) => coding.data + 1,
        };
        let groups = spec.groups.unwrap_or(MIN_POOL_GROUPS);
        let pool = Self {
            id,
            name: spec.name.clone(),
            scheme,
            replicas,
            min_size: spec.min_size.unwrap_or(min_size),
            groups,
            first_groups: groups,
            split_at: epoch,
            rule: RuleId(0),
            ring_orders: RingOrders::default(),
            placements: Placements::default(),
        };
        pool.check_min_size()?;
        check_groups(groups)?;
        Ok(pool)
    }

    pub(crate) fn size_for(&mut self, osds: usize) {
        let places = usize::from(self.replicas) * usize::from(self.roles().max(1));
        let enough = (osds * GROUPS_PER_OSD / places).next_power_of_two() as u32;
        self.groups = enough.clamp(MIN_POOL_GROUPS, MAX_POOL_GROUPS);
        self.first_groups = self.groups;
    }

    /// Whether the pool is as `spec` asks, but for its rule and for what `spec` leaves open. Groups
    /// may have been split since.
    pub(crate) fn meets(&self, spec: &PoolSpec) -> bool {
        (self.scheme, self.replicas) == (spec.scheme, spec.replicas)
            && spec.min_size.is_none_or(|min_size| min_size == self.min_size)
            && spec.groups.is_none_or(|groups| (self.first_groups..=self.groups).contains(&groups))
    }

    pub fn coding(&self) -> Option<Coding> {
        match self.scheme {
            Scheme::Erasure(coding) => Some(coding),
            Scheme::Replicated | Scheme::Proar | Scheme::Export => None,
        }
    }

    /// How many holders it takes to have a group's data: K, or one.
    pub fn needed(&self) -> usize {
        self.coding().map_or(1, |coding| coding.data.into())
    }

    /// The positions on a group's ring: one, unless the pool is PROAR. An export has none, and so
    /// no group to place, hold or heal.
    pub fn roles(&self) -> u8 {
        match self.scheme {
            Scheme::Replicated | Scheme::Erasure(_) => 1,
            Scheme::Proar => self.replicas,
            Scheme::Export => 0,
        }
    }

    /// How much of an object's data fits in `raw_bytes` of the OSDs.
    pub fn usable_bytes(&self, raw_bytes: u64) -> u64 {
        raw_bytes / u64::from(self.replicas.max(1)) * self.needed() as u64
    }

    /// What its holders have, in words.
    pub fn parts_word(&self) -> &'static str {
        if self.coding().is_some() { "shares" } else { "replicas" }
    }

    pub fn has(&self, group: GroupId) -> bool {
        group.pool == self.id && group.number() < self.groups && group.role() < self.roles()
    }

    /// Each role of each group, in the order of the ids.
    pub fn group_ids(&self) -> impl Iterator<Item = GroupId> + use<> {
        let (pool, groups) = (self.id, self.groups);
        (0..self.roles())
            .flat_map(move |role| (0..groups).map(move |number| GroupId::new(pool, number, role)))
    }

    /// How many [`group_ids`](Self::group_ids) there are.
    pub fn group_count(&self) -> u64 {
        u64::from(self.groups) * u64::from(self.roles())
    }

    /// What it takes of the groups that a map has room for.
    pub(crate) fn room(&self) -> u64 {
        self.group_count() * if self.replicas > NARROW_SHARES { 2 } else { 1 }
    }

    pub(crate) fn check_min_size(&self) -> Result<(), SpecError> {
        let Self { min_size, replicas, .. } = *self;
        let allowed = self.needed()..=usize::from(replicas);
        SpecError::unless(allowed.contains(&usize::from(min_size)), "min_size", || {
            match self.coding() {
                Some(coding) => format!(
                    "min_size must be from {} to {replicas} for the code {coding}, not {min_size}",
                    coding.data
                ),
                None => format!(
                    "min_size must be from 1 to the number of replicas, {replicas}, not {min_size}"
                ),
            }
        })
    }
}

pub(crate) fn check_groups(groups: u32) -> Result<(), SpecError> {
    let is_allowed = (MIN_POOL_GROUPS..=MAX_POOL_GROUPS).contains(&groups);
    SpecError::unless(is_allowed && groups.is_power_of_two(), "groups", || {
        format!(
            "the number of groups must be a power of two from {MIN_POOL_GROUPS} to \
             {MAX_POOL_GROUPS}, not {groups}"
        )
    })
}
