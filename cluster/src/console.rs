//! A way to the monitors for commands that move no data.

use std::io;

use penstock_runtime::{Pool, Shard, ShardOptions};
use penstock_transport::{Connections, Preference};

use crate::{Actor, Config};

const POOL_BYTES: usize = 32 << 20;

/// Runs `work` on a shard of its own, on the calling thread.
pub fn with_connections<T>(
    config: &Config,
    work: impl AsyncFnOnce(Connections) -> T,
) -> io::Result<T> {
    // Where a monitor listens on both fabrics, TCP connects sooner and pins no memory.
    let preference = match config.transport {
        Preference::Auto => Preference::Tcp,
        only => only,
    };
    let pool = Pool::new(POOL_BYTES)?;
    let shard = Shard::new(ShardOptions { backend: config.backend, ..ShardOptions::default() })?;
    shard.block_on(async {
        let network = penstock_transport::open(preference, &pool, pool.clone());
        let network = network.and_then(|network| config.guard(Actor::Client, network));
        let network = network.map_err(io::Error::other)?;
        Ok(work(Connections::new(network)).await)
    })
}
