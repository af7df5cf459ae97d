//! `penstock osd`

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use penstock_cluster::{
    ClusterMap, Config, Daemon, GroupId, Loss, Monitors, Order, OsdId, OsdInfo, Report, Size,
    Standing, Weight,
};
use serde_json::{Value, json};

use crate::output;
use crate::session::with_monitors;
use crate::survey::Survey;
use crate::wait::{self, Wait};

#[derive(clap::Args)]
#[command(arg_required_else_help = true)]
pub struct Args {
    /// Run this [[osd]] of the configuration
    #[arg(long)]
    id: Option<u32>,
    #[command(subcommand)]
    action: Option<Action>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the OSDs, with what each holds
    Ls,
    /// Put an [[osd]] of the configuration into the cluster, as starting it also does
    Add {
        id: u32,
        /// Its device class, such as ssd [default: the configuration's]
        #[arg(long)]
        class: Option<String>,
    },
    /// Move an OSD's groups to the others. It serves them until they have moved
    #[command(mut_arg("wait", |wait| wait.help("Wait until it holds no group")))]
    Drain {
        id: u32,
        #[command(flatten)]
        wait: Wait,
    },
    /// Let an OSD that is drained or out hold groups again
    Restore { id: u32 },
    /// Change an OSD's share of the data
    Reweight {
        id: u32,
        #[arg(value_parser = parse_weight)]
        weight: Weight,
    },
    /// Change an OSD's device class
    Classify {
        id: u32,
        /// Such as ssd [default: none]
        class: Option<String>,
    },
    /// Take an OSD that is drained or down out of the cluster
    Remove(Parting),
    /// Forget the drive of an OSD that is down, so that it can start on a blank one
    Replace(Parting),
}

#[derive(clap::Args)]
struct Parting {
    id: u32,
    /// Go ahead though some groups lose data without it: their only current copy, or one of their last K shares
    #[arg(long)]
    accept_data_loss: bool,
}

impl Parting {
    fn loss(&self) -> Loss {
        if self.accept_data_loss { Loss::Accept } else { Loss::Refuse }
    }
}

fn parse_weight(text: &str) -> Result<Weight> {
    let weight =
        text.parse().ok().and_then(Weight::from_f64).filter(|&weight| weight > Weight::ZERO);
    weight.context(
        "a weight is a number of at least 1/65536 and under 65536; to empty an OSD, drain it",
    )
}

impl Action {
    /// The OSD that it is about, and what it asks of the monitors.
    fn order(&self, config: &Config) -> Result<Option<(OsdId, Order)>> {
        let on = |id, order: &dyn Fn(OsdId) -> Order| Some((OsdId(id), order(OsdId(id))));
        Ok(match *self {
            Self::Ls => None,
            Self::Add { id, ref class } => {
                let mut location = config.osd(OsdId(id))?.location.clone();
                location.class = class.clone().or(location.class);
                on(id, &|id| Order::AddOsd { id, location: location.clone() })
            }
            Self::Drain { id, .. } => on(id, &Order::Drain),
            Self::Restore { id } => on(id, &Order::Restore),
            Self::Reweight { id, weight } => on(id, &|id| Order::Reweight { id, weight }),
            Self::Classify { id, ref class } => {
                on(id, &|id| Order::Classify { id, class: class.clone() })
            }
            Self::Remove(ref parting) => {
                on(parting.id, &|id| Order::RemoveOsd { id, loss: parting.loss() })
            }
            Self::Replace(ref parting) => {
                on(parting.id, &|id| Order::ReplaceOsd { id, loss: parting.loss() })
            }
        })
    }
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    let Some(action) = args.action else {
        let id = args.id.context("say which OSD to run with --id, or give a subcommand")?;
        return match &config.export {
            Some(tree) => Ok(penstock_export::run_data_server(config, OsdId(id), tree)?),
            None => Ok(penstock_osd_engine::run(config, OsdId(id))?),
        };
    };
    ensure!(args.id.is_none(), "--id runs an OSD, and goes with no subcommand");
    let order = action.order(config)?;
    with_monitors(config, async |monitors| {
        let Some((id, order)) = order else {
            let survey = Survey::take(&monitors).await?;
            let listings = Listing::all(&survey);
            return if args.json {
                output::json(&listings.iter().map(Listing::to_json).collect())
            } else {
                Listing::print(&listings)
            };
        };
        let given_up = wait::for_monitors(give(&monitors, order)).await?;
        if !args.json && !given_up.is_empty() {
            let groups = output::words(&given_up);
            output::line(format_args!("Gave up the data of these groups: {groups}"))?;
            output::line(
                "Files with objects in them keep their size, and may read as zeros or as older \
                 contents, with no error.",
            )?;
        }
        if let Action::Drain { wait, .. } = &action {
            let shortfall = format!("{id} still holds groups (see \"penstock group ls\")");
            wait.until(&shortfall, await_drained(&monitors, id)).await?;
        }
        let survey = Survey::take(&monitors).await?;
        if let Action::Remove(_) = action {
            warn_of_short_pools(&survey.map);
        }
        let listing = Listing::all(&survey).into_iter().find(|listing| listing.id == id);
        if args.json {
            let removed = json!({ "id": id.0, "standing": "removed" });
            let mut json = listing.as_ref().map_or(removed, Listing::to_json);
            if let Action::Remove(_) | Action::Replace(_) = action {
                json["groups_given_up"] = given_up.iter().map(GroupId::to_string).collect();
            }
            return output::json(&json);
        }
        match listing {
            Some(listing) => Listing::print(&[listing]),
            None => output::line(format_args!("{id} is removed.")),
        }
    })
}

/// Has the order carried out, and returns the groups whose data it gave up.
async fn give(monitors: &Monitors, order: Order) -> Result<Vec<GroupId>> {
    if let Order::RemoveOsd { loss: Loss::Accept, .. }
    | Order::ReplaceOsd { loss: Loss::Accept, .. } = order
    {
        // The map at hand may be that of a monitor that is behind.
        monitors.at_least(monitors.status().await?.epoch).await?;
    }
    let given_up = monitors.map().given_up_by(&order).await;
    monitors.order(order).await?;
    Ok(given_up)
}

fn warn_of_short_pools(map: &ClusterMap) {
    for pool in map.pools.values() {
        if pool.group_ids().any(|group| map.targets(group).len() < usize::from(pool.replicas)) {
            tracing::warn!(
                "the pool {} has too few OSDs left for its {} {}; add one",
                pool.name,
                pool.replicas,
                pool.parts_word()
            );
        }
    }
}

async fn await_drained(monitors: &Monitors, id: OsdId) -> Result<()> {
    let mut map = monitors.map();
    // It is a target of no group, so only a roster can name it.
    loop {
        if map.osds.get(&id).is_some_and(|osd| osd.standing == Standing::In) {
            bail!("{id} was restored before it had drained");
        }
        if !map.rosters.values().any(|roster| roster.holders.contains(&id)) {
            return Ok(());
        }
        map = monitors.changed(map.epoch).await;
    }
}

pub fn standing_word(standing: Standing) -> &'static str {
    match standing {
        Standing::In => "in",
        Standing::Out => "out",
        Standing::Drained => "drained",
    }
}

/// What is shown of one OSD.
pub struct Listing<'a> {
    pub id: OsdId,
    osd: &'a OsdInfo,
    report: Option<&'a Report>,
    load: Load,
}

/// The numbers of groups that an OSD is a holder and a target of.
#[derive(Clone, Copy, Default)]
struct Load {
    held: u64,
    targeted: u64,
}

fn loads(map: &ClusterMap) -> BTreeMap<OsdId, Load> {
    let mut loads = BTreeMap::<_, Load>::new();
    for group in map.group_ids() {
        map.holders(group).iter().for_each(|&id| loads.entry(id).or_default().held += 1);
        map.targets(group).iter().for_each(|&id| loads.entry(id).or_default().targeted += 1);
    }
    loads
}

impl<'a> Listing<'a> {
    pub fn all(Survey { map, reports, .. }: &'a Survey) -> Vec<Self> {
        let loads = loads(map);
        let listing = |(&id, osd)| Self {
            id,
            osd,
            report: reports.get(&Daemon::Osd(id)),
            load: loads.get(&id).copied().unwrap_or_default(),
        };
        map.osds.iter().map(listing).collect()
    }

    fn is_safe_to_remove(&self) -> bool {
        self.load.held == 0 && self.load.targeted == 0
    }

    fn print(listings: &[Self]) -> Result<()> {
        let row = |listing @ Self { id, osd, report, load }: &Self| {
            let usage = |report: &Report| {
                format!("{} of {}", Size(report.used_bytes), Size(report.total_bytes))
            };
            [
                id.to_string(),
                osd.location.host.clone(),
                output::words(&osd.location.class),
                if osd.up { "up" } else { "down" }.into(),
                standing_word(osd.standing).into(),
                format!("{:.3}", osd.location.weight.to_f64()),
                report.map_or("-".into(), usage),
                load.held.to_string(),
                load.targeted.to_string(),
                if listing.is_safe_to_remove() { "yes" } else { "no" }.into(),
            ]
        };
        output::table(
            [
                "OSD",
                "HOST",
                "CLASS",
                "STATE",
                "STANDING",
                "WEIGHT",
                "USED",
                "HOLDS",
                "TARGET_OF",
                "SAFE_TO_REMOVE",
            ],
            listings.iter().map(row),
        )
    }

    pub fn to_json(&self) -> Value {
        let Self { id, osd, report, load } = self;
        json!({
            "id": id.0,
            "up": osd.up,
            "up_from": osd.up_from,
            "standing": standing_word(osd.standing),
            "host": osd.location.host,
            "rack": osd.location.rack,
            "class": osd.location.class,
            "weight": osd.location.weight.to_f64(),
            "used_bytes": report.map(|report| report.used_bytes),
            "total_bytes": report.map(|report| report.total_bytes),
            "groups_held": load.held,
            "groups_targeted": load.targeted,
            "safe_to_remove": self.is_safe_to_remove(),
            "endpoints": osd.endpoints,
            "peer_endpoints": osd.peer_endpoints,
        })
    }
}
