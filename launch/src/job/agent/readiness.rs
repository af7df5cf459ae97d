//! Waiting until a node's tasks serve.

use std::path::Path;
use std::time::Duration;

use penstock_cluster::{
    Config, Daemon, MonitorError, MonitorId, Monitors, OsdId, ProxyId, with_connections,
};
use penstock_liop::Epoch;
use penstock_runtime::timeout;
use penstock_transport::Connections;
use rustix::process::Pid;

use crate::Error;
use crate::job::brief::Brief;
use crate::job::plan::{Role, Task};
use crate::job::protocol::Answer;
use crate::process::wait_until;
use crate::readiness::{agreed_map, serves, votes};

/// The tasks have one role. Returns `None` if they take longer than `limit`.
pub(super) fn wait(
    tasks: &[(Task, Pid)],
    epoch: u64,
    limit: Duration,
    brief: &Brief,
    node: &str,
) -> Result<Option<Answer>, Error> {
    match *tasks {
        [(task, pid)] if task.role() == Role::Mount => {
            mount_serves(&brief.point_of(task, node), pid, limit)
        }
        _ => {
            let config = brief.load_config()?;
            // The connection ends with the call, so that no RDMA resource is open during a fork.
            let outcome = with_connections(&config, async |connections| {
                timeout(limit, daemons_serve(tasks, Epoch(epoch), &config, connections)).await
            });
            Ok(outcome.map_err(Error::doing("reach the monitors"))?.ok().transpose()?)
        }
    }
}

fn mount_serves(point: &Path, pid: Pid, limit: Duration) -> Result<Option<Answer>, Error> {
    if !wait_until(limit, || penstock_mount::server_of(point) == Some(pid)) {
        return Ok(None);
    }
    point.metadata().map(|_| Some(Answer::Done)).map_err(Error::at("use the mount", point))
}

async fn daemons_serve(
    tasks: &[(Task, Pid)],
    after: Epoch,
    config: &Config,
    connections: Connections,
) -> Result<Answer, MonitorError> {
    let monitors = Monitors::connect_patiently(config, connections.clone()).await?;
    for &(task, _) in tasks {
        match task {
            Task::Monitor(id) => {
                for monitor in config.monitors.iter().filter(|it| it.id == MonitorId(id)) {
                    votes(&monitors, &connections, monitor).await?;
                }
            }
            Task::Osd(id) => serves(&monitors, Daemon::Osd(OsdId(id)), after).await?,
            Task::Proxy(id) => serves(&monitors, Daemon::Proxy(ProxyId(id)), after).await?,
            Task::DatasetProxy(address) => {
                let mut map = monitors.map();
                while !map.proxies.values().any(|it| it.up && it.endpoint == Some(address)) {
                    map = monitors.changed(map.epoch).await;
                }
                return Ok(Answer::Done);
            }
            Task::Mount | Task::StagingMount => {}
        }
    }
    Ok(Answer::Serving(agreed_map(&monitors).await?.epoch.0))
}
