//! `penstock status`

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use penstock_cluster::{
    Actor, Config, Daemon, Health, Lag, MonitorError, Monitors, PoolInfo, Report, Size,
    with_connections,
};
use penstock_runtime::sleep;
use penstock_transport::{Connections, Endpoint, Route};
use serde_json::{Value, json};

use crate::survey::Survey;
use crate::wait::Wait;
use crate::{fs, group, monitor, osd, output, pool};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(mut_arg("wait", |wait| wait.help("Wait until the health is ok")))]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also print each daemon's counters, which JSON always has
    #[arg(long)]
    counters: bool,
    #[command(flatten)]
    wait: Wait,
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    if args.wait.wait {
        config.await_key(Actor::Client);
    }
    let (waited, survey) = with_connections(config, async |connections| {
        let waited =
            args.wait.until("the health is not ok", await_health(config, &connections)).await;
        let survey = async { Survey::take(&Monitors::connect(config, connections).await?).await };
        (waited, survey.await)
    })?;
    match survey {
        Ok(survey) if args.json => output::json(&survey.to_json(config))?,
        Ok(survey) => {
            survey.print(config)?;
            if args.counters {
                survey.print_counters()?;
            }
        }
        Err(error) => {
            let (health, reasons) = (Health::Unavailable.to_string(), [error.to_string()]);
            if args.json {
                output::json(
                    &json!({ "cluster": config.name, "health": health, "reasons": reasons }),
                )?;
            } else {
                output::line(format_args!("health:  {health}"))?;
            }
            return Err(error.into());
        }
    }
    waited
}

async fn await_health(config: &Config, connections: &Connections) -> Result<()> {
    let monitors = Monitors::connect_patiently(config, connections.clone()).await?;
    loop {
        match monitors.status().await {
            Ok(status) if status.health == Health::Ok => return Ok(()),
            Ok(_) | Err(MonitorError::Unreachable { .. } | MonitorError::NoLeader) => {
                sleep(POLL_INTERVAL).await
            }
            Err(error) => return Err(error.into()),
        }
    }
}

impl Survey {
    fn print(&self, config: &Config) -> Result<()> {
        let Self { status, map, .. } = self;
        output::line(format_args!("health:  {}", status.health))?;
        for reason in &status.reasons {
            output::line(format_args!("         {reason}"))?;
        }
        output::line(format_args!("cluster: {}, epoch {}", map.name, map.epoch.0))?;
        let (quorum, voters) = (output::words(&status.quorum), map.monitors.len());
        output::line(format_args!("quorum:  {quorum} of {voters}, led by {}", status.leader))?;
        if let Some(tree) = &config.export {
            output::line(format_args!("export:  {}", tree.display()))?;
            return self.print_daemons();
        }
        let groups = status.groups.iter().filter(|&(_, &count)| count > 0);
        let groups: Vec<_> =
            groups.map(|(condition, count)| format!("{count} {condition}")).collect();
        output::line(format_args!(
            "groups:  {}",
            if groups.is_empty() { "none".into() } else { groups.join(", ") }
        ))?;
        let (used, total) = (Size(status.used_bytes), Size(status.total_bytes));
        output::line(format_args!(
            "space:   {used} of {total} used, counting every copy and share"
        ))?;
        for (pool, Lag { writes, bytes, age_ms }) in
            map.pools.values().filter_map(|pool| Some((pool, status.lag.get(&pool.id)?)))
        {
            output::line(format_args!(
                "lag:     {}: {writes} writes, {}, {age_ms} ms",
                pool.name,
                Size(*bytes)
            ))?;
        }
        self.print_daemons()?;
        output::line("")?;
        pool::print(map, map.pools.values())?;
        if map.filesystems.is_empty() && map.remains.is_empty() {
            return Ok(());
        }
        output::line("")?;
        fs::report::print(map, &map.filesystems, &map.remains)
    }

    fn print_daemons(&self) -> Result<()> {
        output::line("")?;
        output::table(
            ["DAEMON", "STATE", "ADDRESS", "IO", "FABRIC", "DETAIL"],
            self.map.daemons().map(|daemon| self.row(daemon)),
        )?;
        self.print_fallbacks()
    }

    fn row(&self, daemon: Daemon) -> [String; 6] {
        let report = self.reports.get(&daemon);
        let (address, detail) = match daemon {
            Daemon::Osd(id) => (
                self.map.osds[&id].endpoints.first().copied(),
                report.map(|report| match self.map.is_export() {
                    true => "data server".into(),
                    false => {
                        format!("{} of {} used", Size(report.used_bytes), Size(report.total_bytes))
                    }
                }),
            ),
            Daemon::Proxy(id) => {
                (self.map.proxies[&id].endpoint, Some(fs::report::duties(&self.map, id)))
            }
        };
        let routes = report.iter().flat_map(|report| &report.routes);
        let fabrics: BTreeSet<_> = routes.map(|(_, route)| route.fabric.to_string()).collect();
        [
            Some(daemon.to_string()),
            Some(self.state(daemon)),
            address.map(|address| address.to_string()),
            report.map(|report| report.backend.clone()),
            fabrics.into_iter().reduce(|all, fabric| format!("{all}+{fabric}")),
            detail,
        ]
        .map(|cell| cell.unwrap_or("-".into()))
    }

    fn state(&self, daemon: Daemon) -> String {
        let state = if self.map.is_up(daemon) { "up" } else { "down" };
        match daemon {
            Daemon::Osd(id) => {
                format!("{state}, {}", osd::standing_word(self.map.osds[&id].standing))
            }
            Daemon::Proxy(_) => state.into(),
        }
    }

    /// One line for each reason, however many connections share it.
    fn print_fallbacks(&self) -> Result<()> {
        let mut daemons = BTreeMap::<_, BTreeSet<_>>::new();
        for (daemon, report) in &self.reports {
            for reason in
                report.routes.iter().filter_map(|(_, route)| route.fallback_reason.as_ref())
            {
                daemons.entry(reason).or_default().insert(daemon);
            }
        }
        daemons.into_iter().try_for_each(|(reason, daemons)| {
            let names: Vec<_> = daemons.into_iter().map(Daemon::to_string).collect();
            output::line(format_args!("{} fell back to TCP: {reason}", names.join(", ")))
        })
    }

    fn print_counters(&self) -> Result<()> {
        let rows = self.reports.iter().flat_map(|(daemon, report)| {
            report
                .counters
                .iter()
                .map(|(name, count)| [daemon.to_string(), name.clone(), count.to_string()])
        });
        output::line("")?;
        output::table(["DAEMON", "COUNTER", "VALUE"], rows)
    }

    fn to_json(&self, config: &Config) -> Value {
        let Self { status, map, .. } = self;
        let report = |daemon| self.reports.get(&daemon).map(report_to_json);
        let osds = osd::Listing::all(self).into_iter().map(|listing| {
            let mut json = listing.to_json();
            json["report"] = json!(report(Daemon::Osd(listing.id)));
            json
        });
        let groups = group::CONDITIONS.map(|condition| {
            (group::condition_key(condition), status.groups.get(&condition).copied().unwrap_or(0))
        });
        let proxies = map.proxies.iter().map(|(&id, proxy)| {
            json!({
                "id": id.0,
                "up": proxy.up,
                "up_from": proxy.up_from,
                "endpoint": proxy.endpoint,
                "report": report(Daemon::Proxy(id)),
            })
        });
        json!({
            "cluster": map.name,
            "export": config.export.as_deref().map(output::path_to_json),
            "health": status.health.to_string(),
            "reasons": status.reasons,
            "epoch": map.epoch,
            "used_bytes": status.used_bytes,
            "total_bytes": status.total_bytes,
            "leader": status.leader.0,
            "quorum": Value::from_iter(status.quorum.iter().map(|id| id.0)),
            "groups": Value::from_iter(groups),
            "rollbacks": Value::from_iter(map.rollbacks.values().map(group::rollback_to_json)),
            "monitors": monitor::to_json(map, status),
            "osds": Value::from_iter(osds),
            "proxies": Value::from_iter(proxies),
            "pools": Value::from_iter(map.pools.values().map(|pool| self.pool_to_json(pool))),
            "filesystems": fs::report::all_to_json(map),
        })
    }

    fn pool_to_json(&self, pool: &PoolInfo) -> Value {
        let mut json = pool::to_json(&self.map, pool);
        let space = self.status.space.get(&pool.id);
        json["total_bytes"] = json!(space.map(|space| space.total_bytes));
        json["free_bytes"] = json!(space.map(|space| space.free_bytes));
        let lag =
            |lag: &Lag| json!({ "writes": lag.writes, "bytes": lag.bytes, "age_ms": lag.age_ms });
        json["lag"] = json!(self.status.lag.get(&pool.id).map(lag));
        json
    }
}

fn report_to_json(report: &Report) -> Value {
    let route = |(peer, route): &(Endpoint, Route)| json!({ "peer": peer, "fabric": route.fabric, "fallback_reason": route.fallback_reason });
    json!({
        "used_bytes": report.used_bytes,
        "total_bytes": report.total_bytes,
        "backend": report.backend,
        "counters": report.counters,
        "routes": Value::from_iter(report.routes.iter().map(route)),
    })
}
