//! Whether the buffer pools can be pinned.

use std::collections::BTreeSet;

use anyhow::Result;
use penstock_cluster::{Config, Size};
use penstock_runtime::{Pool, Shard, ShardOptions, locked_memory_limit};
use penstock_transport::{Preference, RdmaPort, rdma_ports};

use super::finding::Finding;
use super::{local_osds, rdma};

const SUBJECT: &str = "limit";
const CURE: &str = "run `ulimit -l unlimited`; to allow that, root sets memlock in \
    /etc/security/limits.conf, or LimitMEMLOCK=infinity for slurmd or the service";
/// The pool of a client, and of an OSD's shard, that nobody has sized.
const USUAL_POOL_BYTES: usize = 128 << 20;
/// A larger need is only compared with the limit.
const MAX_TRIAL_BYTES: usize = 256 << 20;

pub fn examine(config: Option<&Config>) -> Result<Finding> {
    penstock_runtime::raise_locked_memory_limit();
    let transport = config.map(|config| config.transport).unwrap_or_default();
    let mut ports = rdma_ports().unwrap_or_default();
    ports.retain(|port| transport != Preference::Tcp && rdma::is_ready(port));
    if ports.is_empty() && penstock_runtime::try_io_uring().is_err() {
        return Ok(Finding::skipped(SUBJECT, "without RDMA and io_uring, nothing is pinned"));
    }

    let (limit, need_bytes) = (locked_memory_limit(), need_bytes(config));
    let fits = |bytes: usize| limit.is_none_or(|limit| limit >= bytes as u64);
    let stated = limit.map_or("there is none".into(), |limit| format!("it is {}", Size(limit)));
    let stated = format!("{stated}, and a process needs {}", Size(need_bytes as u64));
    let pool = Pool::new(need_bytes.min(MAX_TRIAL_BYTES))?;
    let devices = BTreeSet::from_iter(ports.iter().map(|port| &port.device)).len();
    Ok(match (can_pin(&pool, ports.first())? && fits(need_bytes), devices) {
        (true, 2..) if !fits(devices * need_bytes) => {
            let detail = format!("{stated} on each of {devices} RDMA devices, so some stay idle");
            Finding::warning(SUBJECT, detail, CURE)
        }
        (true, _) => {
            Finding::ok(SUBJECT, format!("{stated}; {} were pinned", Size(pool.bytes() as u64)))
        }
        (false, 0) => {
            let detail =
                format!("{stated}; that cannot be pinned, so io_uring pins each transfer's pages");
            Finding::warning(SUBJECT, detail, CURE)
        }
        (false, _) if transport == Preference::Rdma => {
            Finding::failed(SUBJECT, format!("{stated}; that cannot be pinned for RDMA"), CURE)
        }
        (false, _) => Finding::warning(
            SUBJECT,
            format!("{stated}; that cannot be pinned, so TCP is used"),
            CURE,
        ),
    })
}

/// That of the hungriest process on this node.
fn need_bytes(config: Option<&Config>) -> usize {
    let client_bytes = config.map_or(USUAL_POOL_BYTES, |config| config.client.pool_bytes);
    local_osds(config).iter().map(|osd| osd.shards * osd.pool_bytes).fold(client_bytes, usize::max)
}

fn can_pin(pool: &Pool, port: Option<&RdmaPort>) -> Result<bool> {
    let Some(port) = port else {
        return Ok(penstock_runtime::can_pin_for_io_uring(pool));
    };
    Ok(Shard::new(ShardOptions::default())?.block_on(async { port.try_opening(pool).is_ok() }))
}
