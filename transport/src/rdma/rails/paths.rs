//! Which of the caller's ports to join to which of the server's. It does no I/O.

use ipnet::IpNet;

use crate::Endpoint;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    /// The name of the caller's port.
    pub port: String,
    pub source: IpNet,
    pub door: Endpoint,
}

impl Path {
    pub fn is_routed(&self) -> bool {
        !self.source.contains(&self.door.ip())
    }
}

/// The next path to try, which brings in a port that is idle at one end at least. Paths within a
/// subnet come before those that need a router, and among them those that are idle at both ends.
pub fn next(
    sources: &[(String, IpNet)],
    doors: &[Endpoint],
    in_use: &[Path],
    failed: &[Path],
) -> Option<Path> {
    let pairs = sources.iter().flat_map(|source| doors.iter().map(move |&door| (source, door)));
    let candidates = pairs.filter_map(|((port, network), door)| {
        let path = Path { port: port.clone(), source: *network, door };
        let here = in_use.iter().filter(|used| used.port == path.port).count();
        let there = in_use.iter().filter(|used| used.door == door).count();
        let is_worth_trying = here.min(there) == 0
            && network.addr().is_ipv4() == door.is_ipv4()
            && !failed.contains(&path);
        // Within one node, a port that talks to itself spares the switch.
        let cost = (path.is_routed(), here + there, network.addr() != door.ip());
        is_worth_trying.then_some((cost, path))
    });
    candidates.min_by_key(|(cost, _)| *cost).map(|(_, path)| path)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rails that are opened beside the one between the first of each, as `SOURCE>DOOR`.
    /// Addresses are `10.0.x.y/24`, given as `x.y`.
    fn rails(sources: &[&str], doors: &[&str], works: impl Fn(&str) -> bool) -> Vec<String> {
        let source = |it: &&str| (it.to_string(), format!("10.0.{it}/24").parse().unwrap());
        let sources: Vec<(String, IpNet)> = sources.iter().map(source).collect();
        let doors: Vec<_> =
            doors.iter().map(|it| format!("10.0.{it}:1").parse().unwrap()).collect();
        let name = |path: &Path| format!("{}>{}", path.port, &path.door.ip().to_string()[5..]);
        let first = Path { port: sources[0].0.clone(), source: sources[0].1, door: doors[0] };
        let (mut in_use, mut failed) = (vec![first], Vec::new());
        while let Some(path) = next(&sources, &doors, &in_use, &failed) {
            if works(&name(&path)) { in_use.push(path) } else { failed.push(path) }
        }
        in_use[1..].iter().map(name).collect()
    }

    #[test]
    fn ports_are_paired_one_to_one_and_by_subnet() {
        assert_eq!(rails(&["1.1", "1.2"], &["1.8", "1.9"], |_| true), ["1.2>1.9"]);
        let three = rails(&["1.1", "2.1", "3.1"], &["1.9", "3.9", "2.9"], |_| true);
        assert_eq!(three, ["2.1>2.9", "3.1>3.9"]);
        assert!(rails(&["1.1"], &["1.9"], |_| true).is_empty());
    }

    #[test]
    fn a_single_port_serves_both_of_the_other_end() {
        assert_eq!(rails(&["1.1"], &["1.8", "1.9"], |_| true), ["1.1>1.9"]);
        assert_eq!(rails(&["1.1", "1.2"], &["1.9"], |_| true), ["1.2>1.9"]);
    }

    #[test]
    fn a_dead_port_is_passed_over_and_its_partner_is_still_used() {
        let (sources, doors) = (["1.1", "1.2"], ["1.8", "1.9"]);
        assert_eq!(rails(&sources, &doors, |path| !path.starts_with("1.2")), ["1.1>1.9"]);
        assert_eq!(rails(&sources, &doors, |path| !path.ends_with("1.9")), ["1.2>1.8"]);
        assert!(rails(&sources, &doors, |_| false).is_empty());
    }

    #[test]
    fn a_router_is_tried_where_no_subnet_is_shared() {
        assert_eq!(rails(&["1.1", "2.1"], &["3.9", "4.9"], |_| true), ["2.1>4.9"]);
    }
}
