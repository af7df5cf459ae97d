//! The order in which processors are given to shards.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;

use hwlocality::Topology;
use hwlocality::object::TopologyObject;
use hwlocality::object::types::ObjectType;

use super::Neighbours;

/// A hardware thread, numbered as the kernel numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Processor {
    pub number: usize,
    /// The nearest NUMA node whose memory this process may use.
    pub node: Option<usize>,
}

impl fmt::Display for Processor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "processor {}", self.number)?;
        self.node.map_or(Ok(()), |node| write!(f, " of NUMA node {node}"))
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Distance {
    SameNode,
    SameSocket,
    Far,
}

/// One thread of each core comes before any core's second. The NIC counts before the drive, since
/// a shard polls it and a replicated write crosses it several times. Among equals the highest
/// numbers come first, because launchers bind ranks from the lowest.
pub fn rank(
    topology: &Topology,
    near: &Neighbours,
    is_allowed: impl Fn(usize) -> bool,
) -> Vec<Processor> {
    let threads = topology.objects_with_type(ObjectType::PU).filter_map(|thread| {
        let number = thread.os_index().filter(|&number| is_allowed(number))?;
        let core = thread.first_ancestor_with_type(ObjectType::Core).unwrap_or(thread);
        let earlier_siblings = (core.cpuset()?.iter_set().map(usize::from))
            .filter(|&sibling| sibling < number && is_allowed(sibling))
            .count();
        let (nic, drive) = (distance(thread, &near.nic), distance(thread, &near.drive));
        let processor = Processor { number, node: nearest_node(topology, number) };
        Some(((earlier_siblings, nic, drive, Reverse(number)), processor))
    });
    let mut threads: Vec<_> = threads.collect();
    threads.sort_by(|(one, _), (other, _)| one.cmp(other));
    threads.into_iter().map(|(_, processor)| processor).collect()
}

fn distance(thread: &TopologyObject, nodes: &BTreeSet<usize>) -> Distance {
    let has_one = |object: &TopologyObject| {
        object.nodeset().is_some_and(|own| nodes.iter().any(|&node| own.is_set(node)))
    };
    if has_one(thread) {
        Distance::SameNode
    } else if thread.first_ancestor_with_type(ObjectType::Package).is_some_and(has_one) {
        Distance::SameSocket
    } else {
        Distance::Far
    }
}

/// A processor may have several, such as an expander that the whole socket shares.
fn nearest_node(topology: &Topology, processor: usize) -> Option<usize> {
    let local = topology.objects_with_type(ObjectType::NUMANode).filter_map(|node| {
        let sharers = node.cpuset().filter(|sharers| sharers.is_set(processor))?;
        Some((sharers.weight(), node.os_index()?))
    });
    local.min().map(|(_, node)| node)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Processors 0 to 3 are on the first socket, and 4 to 7 on the second.
    const TWO_SOCKETS: &str = "package:2 numa:1 core:2 pu:2";

    fn ranked(
        layout: &str,
        (nic, drive): (&[usize], &[usize]),
        is_allowed: impl Fn(usize) -> bool,
    ) -> (Vec<usize>, Vec<usize>) {
        let topology = Topology::builder().from_synthetic(layout).unwrap().build().unwrap();
        let [nic, drive] = [nic, drive].map(|nodes| nodes.iter().copied().collect());
        let processors = rank(&topology, &Neighbours { nic, drive }, is_allowed);
        processors.iter().map(|processor| (processor.number, processor.node.unwrap())).unzip()
    }

    #[test]
    fn the_socket_of_both_devices_comes_first_and_second_threads_last() {
        let (numbers, nodes) = ranked(TWO_SOCKETS, (&[0], &[0]), |_| true);
        assert_eq!(numbers, [2, 0, 6, 4, 3, 1, 7, 5]);
        assert_eq!(nodes, [0, 0, 1, 1, 0, 0, 1, 1]);
        assert_eq!(ranked(TWO_SOCKETS, (&[1], &[1]), |_| true).0[..4], [6, 4, 2, 0]);
    }

    #[test]
    fn on_different_sockets_the_nic_wins_and_the_drive_decides_without_one() {
        let first_cores = |near| ranked(TWO_SOCKETS, near, |_| true).0[..2].to_vec();
        assert_eq!(first_cores((&[0], &[1])), [2, 0]);
        assert_eq!(first_cores((&[1], &[0])), [6, 4]);
        assert_eq!(first_cores((&[], &[0])), [2, 0]);
        assert_eq!(first_cores((&[0, 1], &[0])), [2, 0]);
        assert_eq!(first_cores((&[], &[])), [6, 4]);
    }

    #[test]
    fn with_several_nodes_to_a_socket_the_nics_socket_comes_before_the_drives_node() {
        let (numbers, nodes) = ranked("package:2 numa:2 core:1 pu:1", (&[0], &[2]), |_| true);
        assert_eq!((numbers, nodes), (vec![0, 1, 2, 3], vec![0, 1, 2, 3]));
    }

    #[test]
    fn sockets_whose_processors_are_numbered_alternately_are_told_apart() {
        let layout = "package:2 numa:1 core:2 pu:1(indexes=0,2,1,3)";
        assert_eq!(ranked(layout, (&[0], &[]), |_| true), (vec![2, 0, 3, 1], vec![0, 0, 1, 1]));
    }

    #[test]
    fn only_the_cpuset_is_used_even_if_it_is_far_from_both_devices() {
        assert_eq!(ranked(TWO_SOCKETS, (&[0], &[0]), |cpu| [1, 6, 7].contains(&cpu)).0, [1, 6, 7]);
        assert_eq!(ranked(TWO_SOCKETS, (&[0], &[0]), |cpu| cpu == 5), (vec![5], vec![1]));
    }
}
