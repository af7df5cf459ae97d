//! Judging a cluster's health, in words that say what to do.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use penstock_cluster::protocol::MAX_REASONS;
use penstock_cluster::{
    ClusterMap, Condition, Daemon, Health, Lag, MAX_ROLLBACKS, MonitorId, OsdId, OsdInfo, PoolInfo,
    PoolSpace, Report, Scheme, Size, Standing, Status,
};
use penstock_liop::PoolId;

use super::Moment;
use super::absence::Outage;
use super::census::{Census, Trouble};
use super::policy::{Hold, Policy};
use super::service;

const NAMES_IN_A_REASON: usize = 4;
const MAX_REASON_BYTES: usize = 1000;

type Finding = (Health, String);

/// All that health follows from.
pub struct Evidence<'a> {
    pub map: &'a ClusterMap,
    pub census: &'a Census,
    pub policy: &'a Policy,
    pub unmet_wishes: &'a [String],
    pub leader: MonitorId,
    pub quorum: Vec<MonitorId>,
    pub now: Moment,
}

impl Evidence<'_> {
    pub fn judge(self) -> Status {
        let map = self.map;
        let up = map.osds.iter().filter(|(_, osd)| osd.up);
        let report = |(&id, _)| Some((id, self.policy.roll.report(Daemon::Osd(id))?));
        let reports: Vec<_> = up.filter_map(report).collect();

        let mut findings: Vec<_> = self.troubled_groups(&reports).collect();
        findings.extend(service::findings(map));
        let faults = rollbacks(map).chain(self.absent_monitors());
        let faults = faults.chain(self.down_osds());
        let faults = faults
            .chain(self.missed_daemons())
            .chain(reports.iter().filter_map(|&(id, report)| self.fullness(id, report)))
            .chain(self.unmet_wishes.iter().cloned())
            .chain(reports.iter().flat_map(|(_, report)| notices(report)));
        findings.extend(faults.map(|reason| (Health::Degraded, reason)));
        findings.sort_by_key(|&(health, _)| Reverse(health));

        let sum = |bytes: fn(&Report) -> u64| {
            reports.iter().map(|(_, report)| bytes(report)).fold(0, u64::saturating_add)
        };
        Status {
            epoch: map.epoch,
            health: findings.first().map_or(Health::Ok, |&(health, _)| health),
            reasons: abridged(findings.into_iter().map(|(_, reason)| reason).collect()),
            used_bytes: sum(|report| report.used_bytes),
            total_bytes: sum(|report| report.total_bytes),
            space: space(map, &reports),
            groups: self.census.counts.clone(),
            lag: lag(map, &reports),
            leader: self.leader,
            quorum: self.quorum,
        }
    }

    /// The worst first.
    fn troubled_groups(&self, reports: &[(OsdId, &Report)]) -> impl Iterator<Item = Finding> {
        let notices = reports.iter().flat_map(|(_, report)| &report.notices);
        let noticed: BTreeSet<_> =
            notices.map(|notice| (self.map.condition(notice.group), notice.group.pool)).collect();
        let are_all_in = self.map.osds.values().all(|osd| osd.standing == Standing::In);
        self.census.troubles.iter().rev().filter_map(move |(&(condition, pool), trouble)| {
            let awaited = list(trouble.awaited.iter(), trouble.awaited.len() as u64);
            let remedy = match trouble.awaited.first() {
                Some(_) => &format!("waiting for {awaited}"),
                None if trouble.lacks_targets && are_all_in => {
                    "there are too few OSDs; start a new one, or let a removed one in again with \
                     `penstock osd add ID`"
                }
                None if trouble.lacks_targets => {
                    "too few OSDs are in; add one, or run `penstock osd restore ID`"
                }
                None if noticed.contains(&(condition, pool)) => {
                    "some need attention, as `penstock group ls` shows"
                }
                None => "recovery is under way",
            };
            describe(self.map.pool(pool)?, condition, trouble, remedy)
        })
    }

    fn absent_monitors(&self) -> impl Iterator<Item = String> {
        let absent = self.map.monitors.iter().filter(|(id, _)| !self.quorum.contains(id));
        absent.map(|(id, address)| {
            format!(
                "{id} at {address} is out of the quorum; start it, see its log, or replace it with \
                 `penstock monitor remove {}` and `penstock monitor add`",
                id.0
            )
        })
    }

    /// With no peer left to report them, they stay up until their beacons' grace ends.
    fn missed_daemons(&self) -> Option<String> {
        let missed = self.policy.roll.missed(self.map, self.now);
        (!missed.is_empty()).then(|| {
            format!(
                "no recent report from {}; check that each runs and can reach the monitors",
                list(missed.iter(), missed.len() as u64)
            )
        })
    }

    fn down_osds(&self) -> impl Iterator<Item = String> {
        let (outage, drainable) = (Outage::of(self.map), self.map.drainable_osds());
        let down = self.map.osds.iter().filter(|(_, osd)| !osd.up);
        down.filter_map(move |(&id, osd)| self.down_osd(id, osd, &outage, &drainable))
    }

    fn down_osd(
        &self,
        id: OsdId,
        osd: &OsdInfo,
        outage: &Outage<'_>,
        drainable: &BTreeSet<OsdId>,
    ) -> Option<String> {
        let (number, held) = (id.0, self.census.held.get(&id).copied().unwrap_or(0));
        if osd.standing == Standing::Drained && held == 0 {
            return None;
        }
        if self.map.is_export() && self.policy.recent_hold(id, self.now).is_none() {
            return Some(format!("{id} is down; see its log, and start it"));
        }
        let or_drain = if drainable.contains(&id) {
            format!(", or move its data with `penstock osd drain {number}`")
        } else {
            String::new()
        };
        let start = "start it, or replace its drive if its log shows that to have failed";
        let state = match self.policy.recent_hold(id, self.now) {
            Some(Hold::Estranged(peers)) => format!(
                "is down: it runs, but is out of touch with {}; check its networks",
                list(peers.iter(), peers.len() as u64)
            ),
            Some(Hold::Flapping(left)) => format!(
                "is down: it has failed again and again, and is held down for {} s more; see its \
                 log{or_drain}",
                left.as_secs() + 1
            ),
            None if osd.standing == Standing::Out => format!(
                "is down and out; see its log, and start it, or run `penstock osd replace {number}` \
                 for a new drive or `penstock osd remove {number}`"
            ),
            None => match outage.spares(osd).filter(|_| osd.standing == Standing::In) {
                Some(cause) if osd.store.is_some() => {
                    format!("is down, and will not be taken out while {cause}; {start}{or_drain}")
                }
                _ => format!("is down, and holds {}; {start}", groups(held)),
            },
        };
        Some(format!("{id} {state}"))
    }

    fn fullness(&self, id: OsdId, report: &Report) -> Option<String> {
        let cure = format!(
            "remove data, add an OSD, or lower its weight with `penstock osd reweight {}`",
            id.0
        );
        if report.full {
            return Some(format!("{id} is full, and refuses writes; {cure}"));
        }
        let percent =
            (u128::from(report.used_bytes) * 100).checked_div(report.total_bytes.into())?;
        (percent >= self.policy.healing.near_full.into()).then(|| {
            let free = Size(report.total_bytes.saturating_sub(report.used_bytes));
            format!("{id} is {percent}% full, with {free} left for writes; {cure}")
        })
    }
}

fn space(map: &ClusterMap, reports: &[(OsdId, &Report)]) -> BTreeMap<PoolId, PoolSpace> {
    let reports = BTreeMap::from_iter(reports.iter().copied());
    let raw = |rule| {
        let reached = map.reach(rule).filter_map(|(id, _)| reports.get(&id));
        reached.fold((0_u64, 0_u64), |(total, free), report| {
            let left = report.total_bytes.saturating_sub(report.used_bytes);
            (total.saturating_add(report.total_bytes), free.saturating_add(left))
        })
    };
    let mut by_rule = BTreeMap::new();
    let of_pool = |pool: &PoolInfo| {
        let (total, free) = *by_rule.entry(pool.rule).or_insert_with(|| raw(pool.rule));
        (
            pool.id,
            PoolSpace {
                total_bytes: pool.usable_bytes(total),
                free_bytes: pool.usable_bytes(free),
            },
        )
    };
    map.pools.values().map(of_pool).collect()
}

fn lag(map: &ClusterMap, reports: &[(OsdId, &Report)]) -> BTreeMap<PoolId, Lag> {
    let of_pool = |id| {
        let lags = reports.iter().filter_map(|(_, report)| report.lag.get(&id).copied());
        (id, lags.fold(Lag::default(), Lag::and))
    };
    let pools = map.pools.values().filter(|pool| pool.scheme == Scheme::Proar);
    pools.map(|pool| of_pool(pool.id)).collect()
}

fn describe(
    pool: &PoolInfo,
    condition: Condition,
    trouble: &Trouble,
    remedy: &str,
) -> Option<Finding> {
    let (name, replicas, min_size) = (&pool.name, pool.replicas, pool.min_size);
    let parts = if pool.coding().is_some() { "shares" } else { "copies" };
    let too_few = format!("with fewer {parts} up than min_size, {min_size}; {remedy}");
    let lowering = |up| {
        let risk = match up - pool.needed().min(up) {
            0 => "one more lost drive then loses what is written".into(),
            spare => format!("what is written then survives the loss of only {spare} more"),
        };
        format!("run `penstock pool set {name} --min-size {up}`; {risk}")
    };
    let give_up = "or give up the data with `penstock osd replace ID --accept-data-loss` for each";
    let state = match (condition, trouble.fewest_up) {
        (Condition::Clean, _) => return None,
        (_, None) => format!("their data was given up, and they serve once emptied; {remedy}"),
        (Condition::Moving, _) => format!("enough {parts}, but not yet in their places; {remedy}"),
        (Condition::Degraded, _) => format!("fewer than {replicas} {parts} up; {remedy}"),
        (Condition::ReadOnly, Some(up)) => {
            format!(
                "reads go on, but writes wait, {too_few}. If other OSDs can take its place, \
                 `penstock osd drain ID` has them do so now, rather than after `out_after`. To \
                 write to fewer, {}",
                lowering(up)
            )
        }
        (Condition::BelowMinSize, Some(up)) => {
            format!("no reads or writes, {too_few}. To serve from fewer, {}", lowering(up))
        }
        (Condition::Stranded, _) => match pool.needed() {
            1 => format!(
                "no reads or writes, with no current copy up; {remedy}. Start one, {give_up}"
            ),
            needed => format!(
                "no reads or writes, with fewer than {needed} current shares up; {remedy}. Start \
                 them, {give_up}"
            ),
        },
    };
    let health =
        if condition > Condition::ReadOnly { Health::Unavailable } else { Health::Degraded };
    let (count, examples) = (groups(trouble.count), list(trouble.examples.iter(), trouble.count));
    Some((health, format!("{count} of the pool {name} ({examples}): {state}")))
}

/// One line for each OSD whose writes are known to be lost, and one where that is not known.
fn rollbacks(map: &ClusterMap) -> impl Iterator<Item = String> {
    let mut by_osd = BTreeMap::<_, Vec<_>>::new();
    for rollback in map.rollbacks.values() {
        by_osd.entry((rollback.lost.is_none(), rollback.osd)).or_default().push(rollback);
    }
    let summaries = by_osd.into_iter().map(|((is_open, osd), rollbacks)| {
        let count = rollbacks.len() as u64;
        let (count, examples) = (groups(count), list(rollbacks.iter().map(|it| it.group), count));
        let losses = rollbacks.iter().filter_map(|rollback| rollback.lost.as_ref());
        let writes = losses.map(|lost| lost.writes).fold(0, u64::saturating_add);
        if is_open {
            format!(
                "{count} ({examples}) went on without {osd}, which may have acknowledged writes \
                 that are now lost; it will tell if it returns with its drive"
            )
        } else {
            format!("{count} ({examples}) rolled back writes that {osd} may have acknowledged, {writes} in all")
        }
    });
    let overflow = map.rollbacks_overflowed_at.map(|_| {
        format!("over {MAX_ROLLBACKS} groups may have rolled back writes, and only the monitors' logs have the oldest")
    });
    summaries.chain(overflow).map(|summary| {
        format!(
            "{summary}. See `penstock group ls`, and end this warning with `penstock group dismiss`"
        )
    })
}

fn notices(report: &Report) -> impl Iterator<Item = String> {
    report.notices.iter().map(|notice| format!("group {}: {}", notice.group, notice.text))
}

fn groups(count: u64) -> String {
    format!("{count} group{}", if count == 1 { "" } else { "s" })
}

/// The first few of `count` names.
fn list(names: impl Iterator<Item = impl Display>, count: u64) -> String {
    let names: Vec<_> = names.take(NAMES_IN_A_REASON).map(|name| name.to_string()).collect();
    match count.saturating_sub(names.len() as u64) {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}

/// Cuts the reasons down to what a reply has room for.
fn abridged(mut reasons: Vec<String>) -> Vec<String> {
    if reasons.len() > MAX_REASONS {
        let left_out = reasons.drain(MAX_REASONS - 1..).count();
        reasons.push(format!("and {left_out} more"));
    }
    for reason in &mut reasons {
        while reason.len() > MAX_REASON_BYTES {
            reason.pop();
        }
    }
    reasons
}
