//! Where shards run and keep their buffers: near the NIC and the drive, within the cpuset.
//!
//! `neighbours` finds the devices' NUMA nodes, `ranking` has hwloc order the processors by them,
//! and `claim` keeps the shards of this node's processes from piling on to the best one.

mod claim;
mod neighbours;
mod ranking;

use std::collections::BTreeSet;
use std::io;

use hwlocality::Topology;
use hwlocality::memory::binding::{MemoryBindingFlags, MemoryBindingPolicy};
use hwlocality::memory::nodeset::NodeSet;
use hwlocality::object::types::ObjectType;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use self::claim::Claim;
pub use self::neighbours::Neighbours;
pub use self::ranking::Processor;
use crate::Pool;

/// This node as hwloc sees it, and the processors that the calling thread may run on.
pub struct Machine {
    topology: Topology,
    allowed: CpuSet,
}

impl Machine {
    pub fn survey() -> io::Result<Self> {
        let failed = |error| io::Error::other(format!("hwloc cannot read the topology: {error}"));
        Ok(Self { topology: Topology::new().map_err(failed)?, allowed: sched_getaffinity(None)? })
    }

    /// A sandbox may forbid it. Setting the cpuset that the thread has already changes nothing.
    fn may_pin(self) -> io::Result<Self> {
        let refused = |error| io::Error::other(format!("sched_setaffinity is refused: {error}"));
        sched_setaffinity(None, &self.allowed).map(|()| self).map_err(refused)
    }

    /// Those whose memory this process may use.
    pub fn nodes(&self) -> BTreeSet<usize> {
        let nodes = self.topology.objects_with_type(ObjectType::NUMANode);
        nodes.filter_map(|node| node.os_index()).collect()
    }

    /// The allowed processors, best first.
    pub fn rank(&self, near: &Neighbours) -> Vec<Processor> {
        ranking::rank(&self.topology, near, |cpu| cpu < CpuSet::MAX_CPU && self.allowed.is_set(cpu))
    }

    /// Has the pages of an unused pool come from `node` while it has any, whichever thread touches
    /// them first and whatever memory policy the process was started with.
    pub fn bind(&self, pool: &Pool, node: usize) -> io::Result<()> {
        if self.nodes().len() == 1 {
            return Ok(());
        }
        let whole = pool.try_allocate(pool.bytes()).expect("the pool is unused");
        let (mut nodes, flags) = (NodeSet::new(), MemoryBindingFlags::empty());
        nodes.set(node);
        let bound =
            self.topology.bind_memory_area(&whole[..], &nodes, MemoryBindingPolicy::Bind, flags);
        bound.map_err(|error| io::Error::other(error.to_string()))
    }
}

/// The processors of one daemon's shards. Other daemons keep off them for as long as it is held.
/// The default leaves every shard to the kernel.
#[derive(Default)]
pub struct Placement {
    machine: Option<Machine>,
    claims: Vec<Claim>,
}

impl Placement {
    /// Call it before the thread is pinned. Where pinning cannot work, it says so and pins nothing.
    pub fn choose(near: &Neighbours, shards: usize) -> Self {
        let machine = match Machine::survey().and_then(Machine::may_pin) {
            Ok(machine) => machine,
            Err(error) => {
                tracing::warn!("{error}; the shards are not pinned");
                return Self::default();
            }
        };
        let claims = claim::least_used("penstock/processor", &machine.rank(near), shards);
        for (shard, Claim { processor, .. }) in claims.iter().enumerate() {
            tracing::info!("shard {shard} runs on {processor}; {near}");
        }
        Self { machine: Some(machine), claims }
    }

    /// For [`ShardOptions::core`](crate::ShardOptions::core).
    pub fn core(&self, shard: usize) -> Option<usize> {
        Some(self.claims.get(shard)?.processor.number)
    }

    /// A new pool, on the shard's NUMA node.
    pub fn pool(&self, shard: usize, bytes: usize) -> io::Result<Pool> {
        let pool = Pool::new(bytes)?;
        let node = self.claims.get(shard).and_then(|claim| claim.processor.node);
        if let Some((machine, node)) = self.machine.as_ref().zip(node)
            && let Err(error) = machine.bind(&pool, node)
        {
            tracing::warn!(
                "cannot bind shard {shard}'s buffers to NUMA node {node} ({error}); \
                 each page goes to the node that touches it first"
            );
        }
        Ok(pool)
    }
}

pub(crate) fn pin_thread(core: usize) -> io::Result<()> {
    let mut only = CpuSet::new();
    only.set(core);
    Ok(sched_setaffinity(None, &only)?)
}
