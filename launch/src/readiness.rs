//! Asking the monitors whether daemons serve. The caller sets the time limit.

use std::time::Duration;

use penstock_cluster::{
    ClusterMap, Config, Daemon, MonitorConfig, MonitorError, Monitors, Order, with_connections,
};
use penstock_liop::Epoch;
use penstock_runtime::sleep;
use penstock_transport::{Connections, Error};

pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The map of whichever monitor answers soon, which may be behind the others.
pub(crate) fn glimpse(config: &Config) -> Option<ClusterMap> {
    let map = with_connections(config, async |connections| {
        let monitors = Monitors::connect(config, connections).await.ok()?;
        Some(ClusterMap::clone(&monitors.map()))
    });
    map.ok().flatten()
}

/// Asks again for as long as the monitors have no leader.
pub(crate) async fn patiently<T>(
    ask: impl AsyncFn() -> Result<T, MonitorError>,
) -> Result<T, MonitorError> {
    loop {
        match ask().await {
            Err(MonitorError::Unreachable { .. } | MonitorError::NoLeader) => {
                sleep(POLL_INTERVAL).await
            }
            outcome => return outcome,
        }
    }
}

pub(crate) async fn agreed_map(monitors: &Monitors) -> Result<ClusterMap, MonitorError> {
    let map = patiently(async || monitors.at_least(monitors.status().await?.epoch).await).await?;
    Ok(ClusterMap::clone(&map))
}

/// Waits until the monitor is in the quorum. One that is there to join is added first.
pub(crate) async fn votes(
    monitors: &Monitors,
    connections: &Connections,
    monitor: &MonitorConfig,
) -> Result<(), MonitorError> {
    let (id, address) = (monitor.id, monitor.listen);
    if monitor.join {
        while !matches!(connections.channel(address).await, Ok(_) | Err(Error::Undecided { .. })) {
            sleep(POLL_INTERVAL).await;
        }
        patiently(async || monitors.order(Order::AddMonitor { id, address }).await).await?;
    }
    while !patiently(async || monitors.status().await).await?.quorum.contains(&id) {
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}

/// Waits until a process of the daemon that booted after `after` is up and has reported.
pub(crate) async fn serves(
    monitors: &Monitors,
    daemon: Daemon,
    after: Epoch,
) -> Result<(), MonitorError> {
    let mut map = monitors.map();
    while !map.is_up(daemon) || map.up_from(daemon) <= Some(after) {
        map = monitors.changed(map.epoch).await;
    }
    while patiently(async || monitors.report(daemon).await).await?.is_none() {
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}
