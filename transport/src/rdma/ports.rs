//! This node's RDMA ports, and the IP addresses that lead to each.

use std::fs;
use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};

use penstock_runtime::{Interface, Pool, interfaces};

use super::RdmaNetwork;
use super::link::Link;
use super::verbs::{self, CmId, Role};
use crate::Error;
use crate::fair::Commons;

const DEVICES: &str = "/sys/class/infiniband";

#[derive(Clone, Debug, Default)]
pub struct RdmaPort {
    pub device: String,
    pub number: u8,
    /// As the kernel spells it: `ACTIVE`, `DOWN`, or `INIT` while no subnet manager has found it.
    pub state: String,
    /// `InfiniBand` or `Ethernet`.
    pub link_layer: String,
    pub gigabits_per_s: f64,
    /// Known if the port has an address.
    pub mtu_bytes: Option<usize>,
    /// Those that rdma_cm puts on this port, but for IPv6's link-local ones.
    pub addresses: Vec<Interface>,
}

/// An entry of a port's table of GIDs.
#[derive(Clone, Debug)]
pub struct Gid {
    pub value: Ipv6Addr,
    /// Such as `RoCE v2`.
    pub kind: String,
}

/// In order of name. It fails, with the cause and the cure, on a node without RDMA.
pub fn rdma_ports() -> Result<Vec<RdmaPort>, Error> {
    verbs::probe().map_err(|cause| Error::Unavailable(cause.into()))?;
    let mut ports: Vec<_> = names(Path::new(DEVICES))
        .flat_map(|device| {
            let numbers = names(&Path::new(DEVICES).join(&device).join("ports"));
            numbers.filter_map(move |number| Some(RdmaPort::read(&device, number.parse().ok()?)))
        })
        .collect();
    ports.sort_by_key(|port| (port.device.clone(), port.number));
    for interface in interfaces() {
        let Some(id) = bound_to(interface.network.addr()) else {
            continue;
        };
        let place = id.context().map(|context| (context.name(), id.port_number()));
        let is_there = |port: &&mut RdmaPort| place == Some((port.device.clone(), port.number));
        if let Some(port) = ports.iter_mut().find(is_there) {
            port.mtu_bytes = id.port_mtu().ok().map(|mtu| mtu.bytes());
            port.addresses.push(interface);
        }
    }
    Ok(ports)
}

/// What `allow` must hold for all of this node's ports to be used. Empty on a node without RDMA.
pub fn rdma_addresses() -> Vec<IpAddr> {
    rdma_ports().iter().flatten().flat_map(RdmaPort::ips).collect()
}

impl RdmaPort {
    fn read(device: &str, number: u8) -> Self {
        let port = Self { device: device.into(), number, ..Self::default() };
        // They read as `4: ACTIVE` and `100 Gb/sec (4X EDR)`.
        let (state, rate) = (port.attribute("state"), port.attribute("rate"));
        Self {
            state: state.rsplit(' ').next().unwrap_or_default().into(),
            link_layer: port.attribute("link_layer"),
            gigabits_per_s: rate.split(' ').next().and_then(|it| it.parse().ok()).unwrap_or(0.0),
            ..port
        }
    }

    /// As `rdma link` prints it.
    pub fn name(&self) -> String {
        format!("{}/{}", self.device, self.number)
    }

    pub fn is_active(&self) -> bool {
        self.state == "ACTIVE"
    }

    pub fn ips(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().map(|interface| interface.network.addr())
    }

    /// Whether it should share the traffic of `first`. Calls keep their order, so a much slower
    /// port would hold up the faster.
    pub fn keeps_up_with(&self, first: &Self) -> bool {
        2.0 * self.gigabits_per_s >= first.gigabits_per_s
    }

    /// The entries that are in use, in order of index.
    pub fn gids(&self) -> Vec<Gid> {
        let entry = |index| {
            let value: Ipv6Addr = self.attribute(&format!("gids/{index}")).parse().ok()?;
            // An empty entry has no interface id, and on InfiniBand still has the subnet's prefix.
            (value.to_bits() as u64 != 0)
                .then(|| Gid { value, kind: self.attribute(&format!("gid_attrs/types/{index}")) })
        };
        (0..names(&self.folder().join("gids")).count()).filter_map(entry).collect()
    }

    /// Does all that a connection from this port does before it sends: pins `pool`, and makes the
    /// queues and a queue pair. Call it on a shard.
    pub fn try_opening(&self, pool: &Pool) -> Result<(), Error> {
        let failed = |cause: &dyn ToString| Error::Unavailable(cause.to_string());
        let network = RdmaNetwork::new(pool, Commons::new(pool.clone()))?;
        let id = self.ips().find_map(bound_to).ok_or_else(|| failed(&"it has no address"))?;
        let context = id.context().ok_or_else(|| failed(&"the RDMA device has gone"))?;
        let device = network.devices.get(context).map_err(|error| failed(&error))?;
        Link::new(device, id, Role::Caller).map(drop).map_err(|error| failed(&error))
    }

    fn folder(&self) -> PathBuf {
        format!("{DEVICES}/{}/ports/{}", self.device, self.number).into()
    }

    fn attribute(&self, name: &str) -> String {
        fs::read_to_string(self.folder().join(name)).unwrap_or_default().trim().into()
    }
}

/// The port that has `address`, and then the others that can share its traffic.
pub fn team(ports: &[RdmaPort], address: IpAddr) -> Vec<&RdmaPort> {
    let Some(first) = ports.iter().find(|port| port.ips().any(|ip| ip == address)) else {
        return Vec::new();
    };
    let others = ports.iter().filter(|port| port.name() != first.name());
    [first].into_iter().chain(others.filter(|port| port.keeps_up_with(first))).collect()
}

fn bound_to(ip: IpAddr) -> Option<CmId> {
    let is_link_local = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
    if ip.is_loopback() || is_link_local {
        return None;
    }
    CmId::new().ok().filter(|id| id.bind((ip, 0).into()).is_ok())
}

fn names(folder: &Path) -> impl Iterator<Item = String> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().to_string_lossy().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_much_slower_port_is_left_out_of_a_team() {
        let ports = [(1, 25.0), (2, 200.0), (3, 100.0)].map(|(number, gigabits_per_s)| {
            let network = IpAddr::from([10, 0, 0, number]).into();
            let addresses = vec![Interface { name: "ib".into(), network, is_running: true }];
            RdmaPort { number, gigabits_per_s, addresses, ..RdmaPort::default() }
        });
        let numbers = |last| {
            Vec::from_iter(team(&ports, [10, 0, 0, last].into()).iter().map(|port| port.number))
        };
        assert_eq!([numbers(2), numbers(1), numbers(9)], [vec![2, 3], vec![1, 2, 3], vec![]]);
    }
}
