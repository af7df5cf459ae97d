//! `penstock group`

use std::cmp::Reverse;
use std::collections::BTreeMap;

use anyhow::Result;
use penstock_cluster::{
    ClusterMap, Condition, Config, Daemon, GroupId, Lost, Monitors, OsdId, Rollback, Share,
};
use serde_json::{Value, json};

use crate::session::with_monitors;
use crate::survey::Survey;
use crate::{output, pool, wait};

pub const CONDITIONS: [Condition; 6] = [
    Condition::Clean,
    Condition::Moving,
    Condition::Degraded,
    Condition::ReadOnly,
    Condition::BelowMinSize,
    Condition::Stranded,
];

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the groups that are not clean or need attention, the worst first
    Ls {
        /// Only this pool's
        pool: Option<String>,
        /// The clean ones too
        #[arg(long)]
        all: bool,
    },
    /// End the warning about PROAR writes that were, or may have been, rolled back
    Dismiss {
        /// Only this pool's
        pool: Option<String>,
    },
}

pub fn run(Args { action, json }: Args, config: &Config) -> Result<()> {
    match action {
        Action::Ls { pool, all } => {
            let mut placements = with_monitors(config, async |monitors| {
                placements(&Survey::take(&monitors).await?, pool.as_deref())
            })?;
            placements
                .retain(|one| all || one.condition != Condition::Clean || !one.notices.is_empty());
            if json {
                output::json(&placements.iter().map(Placement::to_json).collect())
            } else if placements.is_empty() {
                output::line("Every group is clean.")
            } else {
                Placement::print(placements)
            }
        }
        Action::Dismiss { pool } => {
            let dismissed = with_monitors(config, async |monitors| dismiss(&monitors, pool).await)?;
            if json {
                return output::json(&dismissed.iter().map(rollback_to_json).collect());
            }
            for rollback in &dismissed {
                output::line(format_args!("group {} {rollback}", rollback.group))?;
            }
            output::line(format_args!("Rollbacks dismissed: {}", dismissed.len()))
        }
    }
}

async fn dismiss(monitors: &Monitors, pool: Option<String>) -> Result<Vec<Rollback>> {
    let map = monitors.at_least(monitors.status().await?.epoch).await?;
    let pool = pool.map(|name| pool::named(&map, &name)).transpose()?.map(|pool| pool.id);
    wait::for_monitors(monitors.order(map.dismissal(pool))).await?;
    let is_chosen = |rollback: &&Rollback| pool.is_none_or(|pool| rollback.group.pool == pool);
    Ok(map.rollbacks.values().filter(is_chosen).cloned().collect())
}

pub fn rollback_to_json(Rollback { group, groups, osd, kept, lost, .. }: &Rollback) -> Value {
    let names = |lost: &Lost| Value::from_iter(lost.objects.iter().map(output::object_to_json));
    json!({
        "group": group.to_string(),
        "groups": groups,
        "osd": osd.0,
        "last_kept": kept.to_string(),
        "writes": lost.as_ref().map(|lost| lost.writes),
        "objects": lost.as_ref().map(names),
    })
}

/// With their notices, the worst first.
fn placements(Survey { map, reports, .. }: &Survey, pool: Option<&str>) -> Result<Vec<Placement>> {
    let mut notices = BTreeMap::<_, Vec<_>>::new();
    for rollback in map.rollbacks.values() {
        notices.entry(rollback.group).or_default().push(rollback.to_string());
    }
    for (_, report) in reports.iter().filter(|&(&daemon, _)| map.is_up(daemon)) {
        for notice in &report.notices {
            notices.entry(notice.group).or_default().push(notice.text.clone());
        }
    }
    let mut placements: Vec<_> = select(map, pool)?
        .into_iter()
        .map(|group| Placement {
            notices: notices.remove(&group).unwrap_or_default(),
            ..Placement::of(map, group)
        })
        .collect();
    placements.sort_by_key(|placement| Reverse(placement.condition));
    Ok(placements)
}

/// The groups of the pool, or else of every pool.
pub fn select(map: &ClusterMap, pool: Option<&str>) -> Result<Vec<GroupId>> {
    Ok(match pool {
        Some(name) => pool::named(map, name)?.group_ids().collect(),
        None => map.group_ids().collect(),
    })
}

/// The condition's name in JSON.
pub fn condition_key(condition: Condition) -> &'static str {
    match condition {
        Condition::Clean => "clean",
        Condition::Moving => "moving",
        Condition::Degraded => "degraded",
        Condition::ReadOnly => "read_only",
        Condition::BelowMinSize => "below_min_size",
        Condition::Stranded => "stranded",
    }
}

/// Where a group is, and where it should be.
pub struct Placement {
    group: GroupId,
    condition: Condition,
    primary: Option<OsdId>,
    holders: Vec<OsdId>,
    /// Those of the holders, if the pool is coded.
    shares: Vec<Share>,
    targets: Vec<OsdId>,
    waits_for: Option<String>,
    notices: Vec<String>,
}

impl Placement {
    pub fn of(map: &ClusterMap, group: GroupId) -> Self {
        Self {
            group,
            condition: map.condition(group),
            primary: map.primary(group),
            holders: map.holders(group).to_vec(),
            shares: map.shares(group).to_vec(),
            targets: map.targets(group).to_vec(),
            waits_for: waits_for(map, group),
            notices: Vec::new(),
        }
    }

    pub fn print(placements: impl IntoIterator<Item = Self>) -> Result<()> {
        let row = |placement: Self| {
            [
                placement.group.to_string(),
                placement.condition.to_string(),
                output::words(placement.primary),
                placement.holders_in_words(),
                output::words(placement.targets),
                output::words(placement.waits_for),
                if placement.notices.is_empty() {
                    "-".into()
                } else {
                    placement.notices.join("; ")
                },
            ]
        };
        output::table(
            ["GROUP", "CONDITION", "PRIMARY", "HOLDERS", "TARGETS", "WAITS_FOR", "NOTICES"],
            placements.into_iter().map(row),
        )
    }

    /// Each with its share, as in `osd.4:2`, if it has one.
    fn holders_in_words(&self) -> String {
        output::words(self.holders.iter().enumerate().map(|(place, osd)| {
            self.shares.get(place).map_or(osd.to_string(), |share| format!("{osd}:{share}"))
        }))
    }

    pub fn to_json(&self) -> Value {
        let numbers = |osds: &[OsdId]| Value::from_iter(osds.iter().map(|osd| osd.0));
        json!({
            "group": self.group.to_string(),
            "condition": condition_key(self.condition),
            "primary": self.primary.map(|osd| osd.0),
            "holders": numbers(&self.holders),
            "shares": Value::from_iter(self.shares.iter().map(|share| share.0)),
            "targets": numbers(&self.targets),
            "waits_for": self.waits_for,
            "notices": self.notices,
        })
    }
}

/// What has to happen before the group is clean.
pub fn waits_for(map: &ClusterMap, group: GroupId) -> Option<String> {
    let (holders, targets) = (map.holders(group), map.targets(group));
    let names = |osds: Vec<OsdId>, between| {
        let names: Vec<_> = osds.iter().map(ToString::to_string).collect();
        (!names.is_empty()).then(|| names.join(between))
    };
    let (pool, is_up) = (map.pool(group.pool)?, |&osd: &OsdId| map.is_up(Daemon::Osd(osd)));
    match map.condition(group) {
        Condition::Clean => return None,
        Condition::Stranded if !map.is_forfeit(group) => {
            let (up, down): (Vec<_>, _) = holders.iter().copied().partition(is_up);
            return match pool.needed().saturating_sub(up.len()) {
                0 | 1 => names(down, " or ").map(|any| format!("{any} to come up")),
                more => names(down, ", ").map(|all| format!("{more} of {all} to come up")),
            };
        }
        _ => {}
    }
    let (up, down): (Vec<_>, _) = targets.iter().copied().partition(is_up);
    let learners = up.into_iter().filter(|osd| !holders.contains(osd)).collect();
    let missing = usize::from(pool.replicas).saturating_sub(targets.len());
    let needs = [
        names(learners, " and ").map(|learners| format!("{learners} to recover")),
        names(down, " and ").map(|down| format!("{down} to come up or go out")),
        (missing > 0).then(|| format!("an OSD in {missing} more of its failure domains")),
    ];
    let needs = needs.into_iter().flatten().reduce(|all, need| format!("{all}, and {need}"));
    let last =
        if map.is_forfeit(group) { "its primary to empty it" } else { "its targets to take over" };
    needs.or(Some(last.into()))
}
