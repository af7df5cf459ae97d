//! This node's network interfaces, and their addresses.

use std::net::IpAddr;

use ipnet::IpNet;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;

/// One address of an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    /// The address, with the length of its subnet's prefix.
    pub network: IpNet,
    /// Whether it is switched on and has a carrier.
    pub is_running: bool,
}

/// Empty if the kernel will not say.
pub fn interfaces() -> Vec<Interface> {
    getifaddrs().into_iter().flatten().filter_map(describe).collect()
}

fn describe(entry: InterfaceAddress) -> Option<Interface> {
    // An alias is labelled as in `eth0:1`, and no interface's own name holds a colon.
    let name = entry.interface_name.split(':').next()?.into();
    let network = IpNet::with_netmask(ip(entry.address?)?, ip(entry.netmask?)?).ok()?;
    Some(Interface { name, network, is_running: entry.flags.contains(InterfaceFlags::IFF_RUNNING) })
}

fn ip(address: SockaddrStorage) -> Option<IpAddr> {
    let v4 = address.as_sockaddr_in().map(|address| address.ip().into());
    v4.or_else(|| Some(address.as_sockaddr_in6()?.ip().into()))
}
