//! From what the nodes offer to the daemons that they run, and how large those are.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use penstock_cluster::Size;

use super::plan::{Plan, Task};
use super::protocol::Facts;
use super::{Counts, Redundancy};
use crate::Error;

const MIB: u64 = 1 << 20;
/// So that two jobs that start together on one drive both fit.
const FREE_SPACE_PERCENT: u64 = 40;
const MIN_OSD_BYTES: u64 = 64 * MIB;
const MAX_OSD_BYTES: u64 = 64 << 40;
const NODES_PER_PROXY: usize = 8;
const MAX_DEFAULT_PROXIES: usize = 16;
/// Every shard keeps a connection to the monitors, which have room for about 4,000.
const MAX_DEFAULT_SHARDS: usize = 1024;
const SHARD_POOL_BYTES: (u64, u64) = (64 * MIB, 256 * MIB);
const CLIENT_POOL_BYTES: (u64, u64) = (32 * MIB, 128 * MIB);

pub(super) struct Node {
    pub name: String,
    pub facts: Facts,
    pub address: IpAddr,
    pub usage: Usage,
}

/// What a node is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Usage {
    Compute,
    /// Daemons run among the ranks.
    Shared,
    /// Daemons run beside the ranks, on cores of their own.
    Divided,
    Dedicated,
}

pub(super) struct Osd<'a> {
    pub node: &'a Node,
    /// Which of the node's drives it is on.
    pub drive: usize,
    pub shards: usize,
    pub pool_bytes: u64,
}

/// A daemon's id is its place in its list.
pub(super) struct Layout<'a> {
    pub monitors: Vec<&'a Node>,
    pub osds: Vec<Osd<'a>>,
    pub proxies: Vec<&'a Node>,
    pub client_pool_bytes: u64,
    /// An export has none.
    pub store: Option<Store>,
}

pub(super) struct Store {
    pub osd_bytes: u64,
    pub data: Redundancy,
    pub metadata: Redundancy,
    pub is_each_osd_a_domain: bool,
    pub districts: usize,
}

/// The address that each node is reached by. RDMA is used only if all have it on one subnet.
pub(super) fn addresses(facts: &[(String, Facts)], is_chosen: bool) -> Result<Vec<IpAddr>, Error> {
    let networks: BTreeSet<_> =
        facts.iter().map(|(_, facts)| (&facts.machine, facts.network_namespace)).collect();
    let on = |subnet: &IpAddr, facts: &Facts| {
        facts.rdma_addresses.iter().copied().find(|ip| facts.subnets.get(ip) == Some(subnet))
    };
    let fabric = facts.first().filter(|_| facts.len() > 1).and_then(|(_, first)| {
        let mut subnets = first.rdma_addresses.iter().filter_map(|ip| first.subnets.get(ip));
        subnets.find(|subnet| facts.iter().all(|(_, facts)| on(subnet, facts).is_some()))
    });
    let address = |(node, found): &(String, Facts)| {
        let address = match fabric {
            _ if is_chosen => found.address,
            Some(subnet) => on(subnet, found),
            None if networks.len() == 1 => Some(Ipv4Addr::LOCALHOST.into()),
            None => found.address,
        };
        let cause = "it has no address that other nodes could reach; name one with --interface";
        address.ok_or_else(|| Error::Node { node: node.clone(), cause: cause.into() })
    };
    facts.iter().map(address).collect()
}

impl<'a> Layout<'a> {
    pub fn of_scratch(nodes: &'a [Node], counts: &Counts) -> Result<Self, Error> {
        let servers = servers(nodes);
        let osds = deal_osds(&servers, servers[0].facts.drives.len(), counts);
        let hosts = osds.iter().map(|osd| &osd.node.name).collect::<BTreeSet<_>>().len();
        let data = counts.redundancy.unwrap_or(Redundancy::Replicas(hosts.min(2) as u8));
        if data.width() > osds.len() {
            return Err(Error::Options(format!(
                "{data} needs {} OSDs, and this job has {}; ask for less, or give more --osds",
                data.width(),
                osds.len()
            )));
        }
        let is_each_osd_a_domain = data.width() > hosts;
        let domains = if is_each_osd_a_domain { osds.len() } else { hosts };
        let metadata = Redundancy::Replicas((2 * data.spare()).clamp(3, 8).min(domains) as u8);

        let monitors = counts.monitors.unwrap_or(if servers.len() < 3 { 1 } else { 3 });
        if monitors > servers.len() {
            let cause = format!("--monitors {monitors} needs as many IO nodes; ask for fewer");
            return Err(Error::Options(cause));
        }
        let districts = counts.proxies.unwrap_or_else(|| default_proxies(nodes));
        // A second proxy stands by, so that no one node is needed.
        let proxies = counts.proxies.unwrap_or(districts.max(servers.len().min(2)));
        let osd_bytes = counts.osd_size.map_or_else(|| default_osd_bytes(&osds), |it| Ok(it.0))?;
        Ok(Self {
            monitors: servers[..monitors].into(),
            proxies: servers.iter().copied().cycle().take(proxies).collect(),
            osds,
            client_pool_bytes: client_pool_bytes(nodes),
            store: Some(Store { osd_bytes, data, metadata, is_each_osd_a_domain, districts }),
        })
    }

    pub fn of_export(nodes: &'a [Node], counts: &Counts) -> Self {
        let servers = servers(nodes);
        Self {
            monitors: vec![servers[0]],
            osds: deal_osds(&servers, 1, counts),
            proxies: vec![servers[0]],
            client_pool_bytes: client_pool_bytes(nodes),
            store: None,
        }
    }

    pub fn plan(&self) -> Plan {
        let mut plan = match &self.store {
            Some(store) => Plan {
                spare_domains: store.data.spare().min(store.metadata.spare()),
                is_each_osd_a_domain: store.is_each_osd_a_domain,
                ..Plan::default()
            },
            None => Plan {
                spare_domains: self.osds.len() - 1,
                is_each_osd_a_domain: true,
                ..Plan::default()
            },
        };
        (0..).zip(&self.monitors).for_each(|(id, node)| plan.add(&node.name, Task::Monitor(id)));
        (0..).zip(&self.osds).for_each(|(id, osd)| plan.add(&osd.node.name, Task::Osd(id)));
        (0..).zip(&self.proxies).for_each(|(id, node)| plan.add(&node.name, Task::Proxy(id)));
        plan
    }
}

/// A job on a dataset runs only proxies, at most one on a node.
pub(super) fn dataset_plan(nodes: &[Node], counts: &Counts) -> Result<Plan, Error> {
    let (servers, mut plan) = (servers(nodes), Plan::default());
    if let Some(proxies) = counts.proxies.filter(|&proxies| proxies > servers.len()) {
        let cause = format!("--proxies {proxies} needs as many IO nodes; ask for fewer");
        return Err(Error::Options(cause));
    }
    for node in servers.iter().take(counts.proxies.unwrap_or_else(|| default_proxies(nodes))) {
        plan.add(&node.name, Task::DatasetProxy((node.address, node.facts.port).into()));
    }
    Ok(plan)
}

/// There is at least one.
fn servers(nodes: &[Node]) -> Vec<&Node> {
    nodes.iter().filter(|node| node.usage != Usage::Compute).collect()
}

fn default_proxies(nodes: &[Node]) -> usize {
    nodes.len().div_ceil(NODES_PER_PROXY).min(MAX_DEFAULT_PROXIES)
}

/// One for each drive of each server. Fewer go to the last servers, since the first have the proxies.
fn deal_osds<'a>(servers: &[&'a Node], drives: usize, counts: &Counts) -> Vec<Osd<'a>> {
    let count = counts.osds.unwrap_or(servers.len() * drives);
    let servers = &servers[servers.len().saturating_sub(count)..];
    let per_node = count.div_ceil(servers.len());
    let osd = |id: usize| {
        let node = servers[id % servers.len()];
        let (cores, memory_bytes) = match node.usage {
            Usage::Dedicated => (node.facts.cores, node.facts.memory_bytes / 2),
            Usage::Divided => (node.facts.cores, node.facts.memory_bytes / 8),
            Usage::Shared | Usage::Compute => (node.facts.cores / 16, node.facts.memory_bytes / 8),
        };
        let (cores, memory_bytes) = (cores / per_node, memory_bytes / per_node as u64);
        let most = cores.min((memory_bytes / SHARD_POOL_BYTES.0) as usize);
        let most = most.min(MAX_DEFAULT_SHARDS / count).clamp(1, 8);
        let shards = counts.shards.unwrap_or(1 << most.ilog2());
        let pool_bytes = whole_mib(memory_bytes / shards as u64, SHARD_POOL_BYTES);
        Osd { node, drive: id / servers.len() % drives, shards, pool_bytes }
    };
    (0..count).map(osd).collect()
}

/// All are alike, so the fullest drive decides.
fn default_osd_bytes(osds: &[Osd]) -> Result<u64, Error> {
    let mut sharers = BTreeMap::<_, Vec<&Osd>>::new();
    for osd in osds {
        let facts = &osd.node.facts;
        sharers.entry((&facts.machine, facts.drives[osd.drive].device)).or_default().push(osd);
    }
    sharers.values().try_fold(MAX_OSD_BYTES, |least, sharers| {
        let Osd { node, drive, shards, .. } = *sharers[0];
        let drive = node.facts.drives[drive];
        let limit = if drive.is_in_memory { node.facts.memory_bytes } else { u64::MAX };
        let free_bytes = drive.free_bytes.min(limit);
        match free_bytes / 100 * FREE_SPACE_PERCENT / sharers.len() as u64 / MIB * MIB {
            bytes if bytes >= MIN_OSD_BYTES * shards as u64 => Ok(least.min(bytes)),
            _ => Err(Error::Node {
                node: node.name.clone(),
                cause: format!(
                    "the scratch drive has only {} free; make room, or give another --scratch",
                    Size(free_bytes)
                ),
            }),
        }
    })
}

/// Every rank may be a client, so it is an eighth of the memory that goes with one processor.
fn client_pool_bytes(nodes: &[Node]) -> u64 {
    let shares = nodes.iter().map(|node| node.facts.memory_bytes / node.facts.cpus.max(1) as u64);
    whole_mib(shares.min().unwrap_or(0) / 8, CLIENT_POOL_BYTES)
}

fn whole_mib(bytes: u64, (least, most): (u64, u64)) -> u64 {
    (bytes / MIB * MIB).clamp(least, most)
}

#[cfg(test)]
mod tests {
    use super::super::protocol::Drive;
    use super::*;

    fn nodes(count: usize, usage: Usage, memory_gib: u64) -> Vec<Node> {
        let node = |number| Node {
            name: format!("n{number}"),
            facts: Facts {
                machine: format!("m{number}"),
                address: Some([192, 0, 2, number as u8].into()),
                cores: 32,
                cpus: 64,
                memory_bytes: memory_gib << 30,
                drives: vec![Drive { device: 1, free_bytes: 1000 << 30, is_in_memory: false }],
                ..Facts::default()
            },
            address: Ipv4Addr::LOCALHOST.into(),
            usage,
        };
        (0..count).map(node).collect()
    }

    #[test]
    fn the_defaults_outlive_any_one_node_from_three_nodes_on() {
        for count in [1, 2, 3, 4, 40, 200] {
            let nodes = nodes(count, Usage::Shared, 256);
            let plan = Layout::of_scratch(&nodes, &Counts::default()).unwrap().plan();
            let without = |lost: &[Node]| {
                let on = |node: &Node| {
                    Vec::from_iter(plan.on(&node.name).map(|task| (node.name.clone(), task)))
                };
                plan.survives(&lost.iter().flat_map(on).collect())
            };
            assert_eq!(nodes.chunks(1).all(without), count >= 3, "{count}");
            assert!(!nodes.windows(2).any(without));
        }
    }

    #[test]
    fn shards_and_pools_follow_cores_and_memory() {
        for (usage, memory_gib, shards, pool_mib, client_mib) in [
            (Usage::Shared, 256, 2, 256, 128),
            (Usage::Dedicated, 256, 8, 256, 128),
            (Usage::Divided, 1, 2, 64, 32),
        ] {
            let nodes = nodes(3, usage, memory_gib);
            let layout = Layout::of_scratch(&nodes, &Counts::default()).unwrap();
            let osd = &layout.osds[0];
            let found = (osd.shards, osd.pool_bytes / MIB, layout.client_pool_bytes / MIB);
            assert_eq!(found, (shards, pool_mib, client_mib));
        }
    }

    #[test]
    fn osds_on_one_drive_share_its_free_space() {
        let mut nodes = nodes(2, Usage::Shared, 256);
        let gib = |nodes: &[Node]| {
            let layout = Layout::of_scratch(nodes, &Counts::default());
            layout.ok().map(|layout| layout.store.unwrap().osd_bytes >> 30)
        };
        assert_eq!(gib(&nodes), Some(400));
        nodes[1].facts.machine = nodes[0].facts.machine.clone();
        assert_eq!(gib(&nodes), Some(200));
        nodes[0].facts.drives[0].free_bytes = 100 * MIB;
        assert_eq!(gib(&nodes), None);
    }

    #[test]
    fn rdma_addresses_are_used_if_all_share_a_subnet_and_no_interface_is_named() {
        let nodes = nodes(2, Usage::Shared, 1).into_iter();
        let mut facts: Vec<_> = nodes.map(|node| (node.name, node.facts)).collect();
        let first = |facts: &[_], is_chosen| addresses(facts, is_chosen).unwrap()[0].to_string();
        let add = |facts: &mut Facts, [a, b, c, d]: [u8; 4]| {
            facts.rdma_addresses.push([a, b, c, d].into());
            facts.subnets.insert([a, b, c, d].into(), [a, b, c, 0].into());
        };
        add(&mut facts[0].1, [203, 0, 113, 1]);
        add(&mut facts[1].1, [198, 51, 100, 2]);
        assert_eq!(first(&facts, false), "192.0.2.0");
        add(&mut facts[0].1, [198, 51, 100, 1]);
        assert_eq!(first(&facts, false), "198.51.100.1");
        assert_eq!(first(&facts, true), "192.0.2.0");
        assert_eq!(first(&facts[..1], false), "127.0.0.1");
    }
}
