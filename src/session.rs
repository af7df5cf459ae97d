//! A connection to the cluster on this thread, for the length of one command.

use std::time::Duration;

use anyhow::{Context, Result};
use penstock_client::Objects;
use penstock_cluster::{Actor, Config, Monitors, with_connections};
use penstock_runtime::{Pool, Shard, ShardOptions};

/// How long an operation waits for an OSD that is away. A person is waiting too.
const PATIENCE: Duration = Duration::from_secs(30);

pub fn with_monitors<T>(
    config: &Config,
    work: impl AsyncFnOnce(Monitors) -> Result<T>,
) -> Result<T> {
    with_connections(config, async |connections| {
        work(Monitors::connect(config, connections).await?).await
    })?
}

/// `work` is given half of the client's pool, for the data that it sends.
pub fn with_objects<T>(
    config: &Config,
    work: impl AsyncFnOnce(Objects, Pool) -> Result<T>,
) -> Result<T> {
    let pool = Pool::new(config.client.pool_bytes).context("cannot map the buffer pool")?;
    let options = ShardOptions { pool: None, core: None, backend: config.backend };
    Shard::new(options).context("cannot start a shard")?.block_on(async {
        let network = config.network(Actor::Client, &pool, pool.carve(pool.bytes() / 2))?;
        let objects = Objects::connect(config, network).await?;
        work(objects.with_patience(PATIENCE), pool.carve(pool.free_bytes())).await
    })
}
