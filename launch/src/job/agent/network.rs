//! The addresses and the port that a node offers.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::{fs, io};

use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};

use crate::Error;

/// Below those that Linux hands out by itself, for TCP and for RDMA.
const PORTS: Range<u16> = 12_000..32_000;
const PORT_ATTEMPTS: usize = 100;
const MAX_ADDRESSES: usize = 64;

struct Address {
    interface: String,
    ip: IpAddr,
    subnet: IpAddr,
}

/// A port that no other job can choose, and on which a monitor can still listen.
pub(super) struct HeldPort {
    pub number: u16,
    _socket: OwnedFd,
}

impl HeldPort {
    pub fn any() -> io::Result<Self> {
        let open = |family| socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None);
        let (socket, any): (_, IpAddr) = match open(AddressFamily::INET6) {
            Ok(socket) => {
                sockopt::set_ipv6_v6only(&socket, false)?;
                (socket, Ipv6Addr::UNSPECIFIED.into())
            }
            Err(_) => (open(AddressFamily::INET)?, Ipv4Addr::UNSPECIFIED.into()),
        };
        for number in (0..PORT_ATTEMPTS).map(|_| fastrand::u16(PORTS)) {
            match bind(&socket, &SocketAddr::new(any, number)) {
                Err(Errno::ADDRINUSE) => continue,
                outcome => outcome?,
            }
            // Linux lets two sockets have a port if both set this and the first does not listen.
            // Listeners set it before they bind; another agent, like this one, only afterwards.
            sockopt::set_socket_reuseaddr(&socket, true)?;
            return Ok(Self { number, _socket: socket });
        }
        Err(Errno::ADDRINUSE.into())
    }
}

/// That of the named interface. With no name, that of the default route's, or else of any.
pub(super) fn address(interface: Option<&str>) -> Result<Option<IpAddr>, Error> {
    let all = addresses()?;
    let of = |wanted: &str| all.iter().find(|it| it.interface == wanted).map(|it| it.ip);
    let Some(interface) = interface else {
        let any = || all.iter().map(|it| it.ip).find(|ip| !ip.is_loopback());
        return Ok(default_interface().and_then(|name| of(&name)).or_else(any));
    };
    of(interface).map(Some).ok_or_else(|| {
        let known: Vec<_> = all.iter().map(|it| format!("{} ({})", it.interface, it.ip)).collect();
        Error::Job(format!(
            "there is no interface {interface} that is up and has an address; give --interface \
             one of {}",
            known.join(", ")
        ))
    })
}

/// Every address that the node may connect to another from, with the first of its subnet.
pub(super) fn subnets() -> Result<BTreeMap<IpAddr, IpAddr>, Error> {
    let outward = addresses()?.into_iter().filter(|it| !it.ip.is_loopback());
    Ok(outward.take(MAX_ADDRESSES).map(|it| (it.ip, it.subnet)).collect())
}

/// IPv4 first.
fn addresses() -> Result<Vec<Address>, Error> {
    let listed = getifaddrs().map_err(|errno| Error::doing("list the interfaces")(errno.into()))?;
    let mut all: Vec<_> = listed
        .filter(|it| it.flags.contains(InterfaceFlags::IFF_RUNNING))
        .filter_map(|it| {
            let ip = ip_of(it.address?)?;
            let subnet = match (ip, it.netmask.and_then(ip_of)) {
                (IpAddr::V6(ip), _) if ip.is_unicast_link_local() => return None,
                (IpAddr::V6(ip), Some(IpAddr::V6(mask))) => (ip & mask).into(),
                (IpAddr::V4(ip), Some(IpAddr::V4(mask))) => (ip & mask).into(),
                _ => ip,
            };
            Some(Address { interface: it.interface_name, ip, subnet })
        })
        .collect();
    all.sort_by_key(|it| it.ip.is_ipv6());
    Ok(all)
}

fn ip_of(address: SockaddrStorage) -> Option<IpAddr> {
    let v6 = address.as_sockaddr_in6().map(|it| it.ip().into());
    v6.or(address.as_sockaddr_in().map(|it| it.ip().into()))
}

fn default_interface() -> Option<String> {
    let routes = fs::read_to_string("/proc/net/route").ok()?;
    routes.lines().find_map(|line| {
        let mut fields = line.split_whitespace();
        let name = fields.next()?;
        (fields.next()? == "00000000").then(|| name.into())
    })
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use rustix::net::socket;

    use super::*;

    #[test]
    fn a_held_port_is_closed_to_another_agent_and_open_to_a_listener() {
        let held = HeldPort::any().unwrap();
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, held.number));
        let rival = socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
        assert_eq!(bind(&rival, &address), Err(Errno::ADDRINUSE));
        TcpListener::bind(address).unwrap();
    }
}
