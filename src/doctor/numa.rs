//! Whether shards can be pinned, and kept near their NIC and drive.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use penstock_cluster::Config;
use penstock_runtime::{Machine, Neighbours, Pool, Processor, Shard, ShardOptions};
use penstock_transport::rdma_addresses;

use super::finding::Finding;
use super::local_osds;

const SUBJECT: &str = "topology";

pub fn examine(config: Option<&Config>, folders: &[PathBuf]) -> Vec<Finding> {
    let machine = match Machine::survey() {
        Ok(machine) => machine,
        Err(error) => {
            let detail = format!("{error}, so shards are not pinned");
            return vec![Finding::warning(
                SUBJECT,
                detail,
                "mount /sys, and unset any HWLOC_ variable",
            )];
        }
    };
    let mut findings = vec![topology(&machine)];
    for osd in local_osds(config).into_iter().filter(|osd| osd.pin) {
        let near = Neighbours::find(&osd.device, osd.listen.ip());
        findings.push(placement(osd.id, &near, &machine.rank(&near), osd.shards));
    }
    for folder in folders {
        let address = rdma_addresses().first().copied().unwrap_or(Ipv4Addr::LOCALHOST.into());
        let near = Neighbours::find(folder, address);
        findings.push(placement(folder.display(), &near, &machine.rank(&near), 1));
    }
    findings
}

fn topology(machine: &Machine) -> Finding {
    let processors = machine.rank(&Neighbours::default());
    let counts = format!(
        "NUMA nodes: {}, processors in this cpuset: {}",
        machine.nodes().len(),
        processors.len()
    );
    let Some(&first) = processors.first() else {
        return Finding::warning(
            SUBJECT,
            format!("{counts}, so shards are not pinned"),
            "unset any HWLOC_ variable",
        );
    };
    match settle(machine, first) {
        Ok(()) => Finding::ok(SUBJECT, format!("{counts}; a shard was pinned to {first}")),
        Err(error) => Finding::warning(
            SUBJECT,
            format!("{counts}; cannot keep a shard and its buffers on {first}: {error}"),
            "in a container, allow sched_setaffinity and mbind, or set pin = false",
        ),
    }
}

fn settle(machine: &Machine, processor: Processor) -> io::Result<()> {
    let pool = Pool::new(1 << 20)?;
    processor.node.map_or(Ok(()), |node| machine.bind(&pool, node))?;
    Shard::new(ShardOptions { core: Some(processor.number), ..ShardOptions::default() }).map(drop)
}

fn placement(
    subject: impl Display,
    near: &Neighbours,
    ranked: &[Processor],
    shards: usize,
) -> Finding {
    let wanted = if near.nic.is_empty() { &near.drive } else { &near.nic };
    let nodes = BTreeSet::from_iter(ranked.iter().filter_map(|processor| processor.node));
    if ranked.len() < shards {
        let detail =
            format!("it has {shards} shards, and this cpuset has room for {}", ranked.len());
        Finding::warning(subject, detail, "give it more cores, or fewer shards")
    } else if !wanted.is_empty() && wanted.is_disjoint(&nodes) {
        let detail = format!("{near}, but this cpuset has no processor there");
        Finding::warning(subject, detail, "give it cores of that node, which `lscpu` lists")
    } else if !near.drive.is_empty() && wanted.is_disjoint(&near.drive) {
        let detail = format!("{near}, so all data crosses between nodes");
        Finding::warning(
            subject,
            detail,
            "listen on a NIC of the drive's node, or move one of the cards",
        )
    } else {
        Finding::ok(subject, near)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_on_different_nodes_are_told_from_devices_on_one() {
        let ranked = [0, 1].map(|number| Processor { number, node: Some(number) });
        let cure = |nic, drive| {
            placement("osd.0", &Neighbours { nic: [nic].into(), drive: [drive].into() }, &ranked, 2)
                .cure
        };
        assert_eq!(cure(1, 1), None);
        assert!(cure(0, 1).unwrap().contains("a NIC of the drive's node"));
    }
}
