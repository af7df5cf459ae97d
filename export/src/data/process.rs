//! A data server's life: start the shards, boot into the map, and report until it must stop.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use futures::future::{Either, join_all, select, try_join_all};
use penstock_client::Objects;
use penstock_cluster::protocol::Boot;
use penstock_cluster::{Actor, Config, Daemon, Monitors, OsdConfig, OsdId, Report};
use penstock_runtime::{
    Counter, Neighbours, Placement, Pool, Shard, ShardHandle, ShardOptions, ShardThread, backend,
    counters, random, readable, spawn,
};
use penstock_transport::{Connections, Endpoint};

use super::descriptors::Descriptors;
use super::lease::Lease;
use super::locator::Locator;
use super::server::{Buffers, Door, Server};
use super::standing::Standing;
use crate::Error;
use crate::process::{catch_signals, raise_file_limit};
use crate::tree::Tree;
use crate::workers::Workers;

const WORKERS: usize = 8;
/// For each shard. Each takes two of the process's, and may have half of those in all.
const MAX_DESCRIPTORS: usize = 4096;

/// What every shard of the process is made from.
#[derive(Clone)]
struct Plan {
    config: Config,
    osd: OsdConfig,
    tree: Arc<Tree>,
    workers: Workers,
    descriptors: usize,
    lease: Arc<Lease>,
}

/// Runs the data server until it fails, or gets SIGTERM or SIGINT. Shard 0 runs on the calling
/// thread, which must be the process's only one.
pub fn run_data_server(config: &Config, id: OsdId, path: &Path) -> Result<(), Error> {
    let osd = config.osd(id)?;
    let tree = Arc::new(Tree::open(path)?);
    config.await_key(Actor::Osd);
    let signals = catch_signals()?;
    let descriptors = (raise_file_limit()? / (4 * osd.shards)).clamp(1, MAX_DESCRIPTORS);
    let workers = Workers::start(WORKERS)?;
    let lease = Arc::new(Lease::new(config.healing.beacon_grace, Instant::now()));
    let plan = Plan { config: config.clone(), osd: osd.clone(), tree, workers, descriptors, lease };

    let placement = match osd.pin {
        true => Placement::choose(&Neighbours::find(path, osd.listen.ip()), osd.shards),
        false => Placement::default(),
    };
    let pools = (0..osd.shards).map(|index| placement.pool(index, osd.pool_bytes));
    let pools = pools.collect::<io::Result<Vec<_>>>()?;
    let options = |index: usize| ShardOptions {
        pool: Some(pools[index].clone()),
        core: placement.core(index),
        backend: config.backend,
    };
    let start_thread = |index| ShardThread::start(&format!("shard.{index}"), options(index));
    let threads = (1..osd.shards).map(start_thread).collect::<io::Result<Vec<_>>>()?;
    let shard = Shard::new(options(0))?;
    // It takes no leave of the monitors: they see its port close.
    shard.block_on(async {
        // Zero stands for no process.
        let (process, mut stop) = (random().max(1), pin!(readable(&signals)));
        let others = Vec::from_iter(threads.iter().map(|thread| thread.handle().clone()));
        let starting = pin!(plan.start_shards(process, &pools, &others));
        let (objects, endpoints) = match select(starting, &mut stop).await {
            Either::Left((started, _)) => started?,
            Either::Right((stopped, _)) => return Ok(stopped?),
        };
        let serving = pin!(plan.take_part(process, &objects, endpoints, &others));
        match select(serving, stop).await {
            Either::Left((Err(error), _)) => return Err(error),
            Either::Right((stopped, _)) => stopped?,
        }
        tracing::info!("{id} has stopped, as it was told to");
        Ok(())
    })
}

impl Plan {
    async fn start_shards(
        &self,
        process: u64,
        pools: &[Pool],
        others: &[ShardHandle],
    ) -> Result<(Objects, Vec<Endpoint>), Error> {
        let (objects, first) = self.start_shard(process, 0, &pools[0]).await?;
        let start = async |(index, shard): (usize, &ShardHandle)| {
            let (plan, pool) = (self.clone(), pools[index].clone());
            let start = async move || Ok(plan.start_shard(process, index, &pool).await?.1);
            shard
                .run(start)
                .await
                .unwrap_or_else(|| Err(Error::from(io::Error::other("a thread ended"))))
        };
        let mut endpoints = try_join_all((1..).zip(others).map(start)).await?;
        endpoints.insert(0, first);
        Ok((objects, endpoints))
    }

    /// It serves from then on, for as long as the shard runs.
    async fn start_shard(
        &self,
        process: u64,
        index: usize,
        pool: &Pool,
    ) -> Result<(Objects, Endpoint), Error> {
        let Self { config, osd, .. } = self;
        let buffers = Buffers::divide(pool);
        let network = config.network(Actor::Osd, pool, buffers.network.clone())?;
        let connections = Connections::new(network.clone());
        let monitors = Monitors::connect_patiently(config, connections.clone()).await?;
        let mut map = monitors.map();
        // A new cluster gets them from its first leader.
        while map.pools.is_empty() {
            map = monitors.changed(map.epoch).await;
        }
        let filesystem = map.filesystems.first().filter(|_| map.is_export());
        let filesystem = filesystem.ok_or(penstock_proxy::Error::NotAnExport)?.id;

        let objects = Objects::new(monitors.clone(), connections);
        let locator = Locator::new(&objects, filesystem, self.tree.clone(), self.workers.clone());
        let standing = Standing::new(monitors, osd.id, process, self.lease.clone());
        let server =
            Rc::new(Server::new(Descriptors::new(locator, self.descriptors), standing, buffers));
        let door = Rc::new(Door(server.clone()));
        let listener = network.listen(osd.shard_address(index), config.admission.clone(), door)?;
        let endpoint = listener.endpoint();
        // Reported even while it is zero, which is when it matters.
        Counter::PAYLOAD_BYTES_COPIED.add(0);
        let serving = async move {
            let _listening = listener;
            server.descriptors.tend().await
        };
        spawn(serving).detach();
        Ok((objects, endpoint))
    }

    async fn take_part(
        &self,
        process: u64,
        objects: &Objects,
        endpoints: Vec<Endpoint>,
        others: &[ShardHandle],
    ) -> Result<Infallible, Error> {
        let (id, location, monitors) = (self.osd.id, self.osd.location.clone(), objects.monitors());
        // It has no store, so it names the same one at each boot.
        let store = u128::from(id.0).to_le_bytes();
        let boot = Boot::Osd {
            id,
            store,
            location,
            endpoints: endpoints.clone(),
            peer_endpoints: Vec::new(),
        };
        let up_from = monitors.boot_osd(process, boot).await?;
        tracing::info!("{id} serves the tree on {endpoints:?} from epoch {up_from}");

        let sent = Cell::new(Instant::now());
        // Every shard has a part in a report, so the beacons stop if any is stuck.
        let report = async || {
            let mut report = Report {
                backend: backend().map_or_else(String::new, |backend| backend.to_string()),
                routes: objects.connections().routes(),
                ..Report::default()
            };
            let theirs = join_all(others.iter().map(|shard| shard.run(async || counters()))).await;
            for (name, count) in theirs.into_iter().flatten().flatten().chain(counters()) {
                *report.counters.entry(name.into()).or_default() += count;
            }
            sent.set(Instant::now());
            report
        };
        let acknowledged = |epoch| self.lease.renew(sent.get(), epoch, Instant::now());
        Err(monitors.beacon(Daemon::Osd(id), process, report, acknowledged).await.into())
    }
}
