//! Counting the groups in each condition without visiting those that are well.
//!
//! A group can be other than clean only if it has a roster, too few targets or a target that is
//! down. The [`Atlas`] finds the last two kinds, and lasts until CRUSH's answers change.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use penstock_cluster::{ClusterMap, Condition, Daemon, GroupId, OsdId, PoolInfo, Standing};
use penstock_liop::{Epoch, PoolId};
use penstock_runtime::yield_now;

/// Groups that are looked at before other tasks get a turn.
const GROUPS_PER_TURN: usize = 512;
const EXAMPLES: usize = 4;

pub struct Atlas {
    /// A map that has these targets.
    basis: Rc<ClusterMap>,
    targeted: BTreeMap<OsdId, Vec<GroupId>>,
    /// Groups with fewer targets than replicas.
    short: Vec<GroupId>,
}

impl Atlas {
    pub async fn draw(basis: Rc<ClusterMap>) -> Self {
        let (mut targeted, mut short) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for pool in basis.pools.values() {
            for group in pool.group_ids() {
                let targets = basis.targets(group);
                targets.iter().for_each(|&osd| targeted.entry(osd).or_default().push(group));
                if targets.len() < usize::from(pool.replicas) {
                    short.push(group);
                }
                pace(group.index as usize).await;
            }
        }
        Self { basis, targeted, short }
    }

    pub fn fits(&self, map: &ClusterMap) -> bool {
        fn osds_in(map: &ClusterMap) -> impl Iterator<Item = &OsdId> {
            map.osds.iter().filter(|(_, osd)| osd.standing == Standing::In).map(|(id, _)| id)
        }
        self.basis.epoch == map.epoch
            || self.basis.pools == map.pools
                && osds_in(&self.basis).eq(osds_in(map))
                && self.basis.crush == map.crush
    }

    /// Whether a group that has too few holders up would gain by `osd`, which is down and cannot
    /// work with the `estranged`.
    pub fn is_needed(&self, map: &ClusterMap, osd: OsdId, estranged: &BTreeSet<OsdId>) -> bool {
        if map.is_export() {
            return map.data_servers().next().is_none();
        }
        let rostered = map.rosters.iter().filter(|(_, roster)| roster.holders.contains(&osd));
        self.groups_of(osd).iter().chain(rostered.map(|(group, _)| group)).any(|&group| {
            let holders = map.holders(group);
            let up = || holders.iter().filter(|&&holder| map.is_up(Daemon::Osd(holder)));
            let Some(pool) = map.pool(group.pool) else { return false };
            up().count() < usize::from(pool.min_size)
                && (holders.contains(&osd) || up().count() >= pool.needed())
                && !up().any(|holder| estranged.contains(holder))
        })
    }

    fn groups_of(&self, osd: OsdId) -> &[GroupId] {
        self.targeted.get(&osd).map_or(&[], Vec::as_slice)
    }
}

pub struct Census {
    pub epoch: Epoch,
    pub counts: BTreeMap<Condition, u64>,
    pub troubles: BTreeMap<(Condition, PoolId), Trouble>,
    /// How many groups each OSD that is down holds, if any.
    pub held: BTreeMap<OsdId, u64>,
}

/// The groups of one pool that are in one condition.
#[derive(Default)]
pub struct Trouble {
    pub count: u64,
    pub examples: Vec<GroupId>,
    /// Their holders and targets that are down.
    pub awaited: BTreeSet<OsdId>,
    /// Whether any has fewer targets than replicas.
    pub lacks_targets: bool,
    /// The fewest holders that any has up, leaving out those that are forfeit.
    pub fewest_up: Option<usize>,
}

impl Census {
    pub async fn take(map: &ClusterMap, atlas: &Atlas) -> Self {
        let down = map.osds.iter().filter(|(_, osd)| !osd.up).map(|(&id, _)| id);
        let doubtful = down.flat_map(|osd| atlas.groups_of(osd)).chain(&atlas.short);
        let doubtful: BTreeSet<_> = doubtful.chain(map.rosters.keys()).collect();
        let (counts, troubles, held) = Default::default();
        let mut census = Self { epoch: map.epoch, counts, troubles, held };
        for (index, &group) in doubtful.into_iter().enumerate() {
            census.count(map, group);
            pace(index).await;
        }
        let all: u64 = map.pools.values().map(PoolInfo::group_count).sum();
        let clean = all.saturating_sub(census.counts.values().sum());
        census.counts.extend((clean > 0).then_some((Condition::Clean, clean)));
        census
    }

    fn count(&mut self, map: &ClusterMap, group: GroupId) {
        let (condition, holders) = (map.condition(group), map.holders(group));
        let is_down = |osd: &&OsdId| !map.is_up(Daemon::Osd(**osd));
        holders.iter().filter(is_down).for_each(|&osd| *self.held.entry(osd).or_default() += 1);
        if condition == Condition::Clean {
            return;
        }
        *self.counts.entry(condition).or_default() += 1;
        let trouble = self.troubles.entry((condition, group.pool)).or_default();
        trouble.count += 1;
        if trouble.examples.len() < EXAMPLES {
            trouble.examples.push(group);
        }
        if !map.is_forfeit(group) {
            let up = holders.len() - holders.iter().filter(is_down).count();
            trouble.fewest_up = Some(trouble.fewest_up.map_or(up, |fewest| fewest.min(up)));
        }
        let targets = map.targets(group);
        // Without enough holders, a target has nobody to learn from.
        let learners = if condition == Condition::Stranded { &[] } else { targets };
        trouble.awaited.extend(holders.iter().chain(learners).filter(is_down));
        trouble.lacks_targets |=
            map.pool(group.pool).is_some_and(|pool| targets.len() < usize::from(pool.replicas));
    }
}

async fn pace(index: usize) {
    if (index + 1).is_multiple_of(GROUPS_PER_TURN) {
        yield_now().await;
    }
}
