//! Where a server takes rails: at most one address on each of its other ports.
//!
//! A door opens only on an address that the listener's admission covers, admits the same peers as
//! the listener, and takes nothing but rails that bring the token of an open connection.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use super::MAX_RAILS;
use super::junction::Junctions;
use crate::rdma::device::Devices;
use crate::rdma::{listener, ports};
use crate::{Admission, Endpoint, Listener};

pub struct Doors {
    pub junctions: Junctions,
    devices: Rc<Devices>,
    /// The listener's own.
    address: IpAddr,
    admission: Admission,
    /// By the port's name. A door stays while its port is down, for callers to come back to.
    open: RefCell<BTreeMap<String, Listener>>,
}

impl Doors {
    pub fn new(devices: Rc<Devices>, address: IpAddr, admission: Admission) -> Self {
        Self {
            junctions: Junctions::default(),
            devices,
            address,
            admission,
            open: RefCell::default(),
        }
    }

    /// The doors to tell a new caller of. It opens them on ports that have none yet.
    pub fn offer(&self) -> Vec<Endpoint> {
        let (ports, mut open) = (self.devices.ports(), self.open.borrow_mut());
        for port in ports::team(&ports, self.address).into_iter().skip(1) {
            let fits =
                |&ip: &IpAddr| ip.is_ipv4() == self.address.is_ipv4() && self.admission.allows(ip);
            let is_needed = match open.get(&port.name()) {
                Some(door) => port.ips().all(|ip| ip != door.endpoint().ip()),
                None => open.len() + 1 < MAX_RAILS,
            };
            let Some(ip) = port.ips().find(fits).filter(|_| is_needed) else {
                continue;
            };
            let (devices, admission) = (self.devices.clone(), self.admission.clone());
            match listener::listen_unpinned(
                devices,
                (ip, 0).into(),
                admission,
                self.junctions.clone(),
            ) {
                Ok(door) => {
                    tracing::info!("taking rails on {}, at {}", port.name(), door.endpoint());
                    open.insert(port.name(), door);
                }
                Err(error) => tracing::debug!("{} is passed over: {error}", port.name()),
            }
        }
        open.values().map(Listener::endpoint).collect()
    }
}
