//! The transport over RDMA verbs: reliable connected queue pairs, opened through rdma_cm.
//!
//! A short message rides in one SEND. For a long one the caller lends its memory, and the server
//! moves the data with RDMA READ or WRITE, so a server hands out no key and grants no access.
//! A caller grants none either, until it is told how far to trust the server.
//! A shard's connections share one receive queue, and credits keep it from running dry.
//! `rails` spreads the data over several ports. `plain` is another framing over the same links, for
//! the 9P client in Linux.

#![deny(unsafe_code)]

mod caller;
mod credits;
mod device;
mod dial;
mod frame;
mod intake;
mod link;
mod listener;
mod memory;
mod plain;
mod ports;
mod pulse;
mod rails;
mod server;
#[allow(unsafe_code)]
mod verbs;

use std::rc::Rc;

use futures::future::LocalBoxFuture;
use penstock_runtime::Pool;

pub use self::plain::{PLAIN_RDMA_MESSAGE_BYTES, listen_for_plain_rdma};
pub use self::ports::{Gid, RdmaPort, rdma_addresses, rdma_ports};
use crate::fair::{Commons, Hall};
use crate::{Admission, Channel, Endpoint, Error, Listener, Network, Service};

/// The parsers, for fuzzing.
pub mod frames {
    pub use super::frame::{
        CallFrame, CallHead, CallerFrame, Hello, Join, Reply, ServerFrame, Terms, Welcome, decode,
        decode_greeting, encode_greeting, encode_tail,
    };
    pub use super::verbs::{Extent, Mtu};
}

#[derive(Clone)]
pub struct RdmaNetwork {
    devices: Rc<device::Devices>,
    commons: Rc<Commons>,
}

impl RdmaNetwork {
    /// Fails at once on a node without RDMA. Nothing is pinned until a device is used.
    pub fn new(pool: &Pool, commons: Rc<Commons>) -> Result<Self, Error> {
        Self::with_slots(pool, commons, frame::SLOT_BYTES)
    }

    fn with_slots(pool: &Pool, commons: Rc<Commons>, slot_bytes: usize) -> Result<Self, Error> {
        penstock_runtime::raise_locked_memory_limit();
        verbs::probe().map_err(|cause| Error::Unavailable(cause.into()))?;
        let pools = memory::Pools::new(pool, commons.own().clone(), slot_bytes)
            .map_err(Error::Unavailable)?;
        Ok(Self { devices: Rc::new(device::Devices::new(pools)), commons })
    }
}

impl Network for RdmaNetwork {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        let devices = self.devices.clone();
        Box::pin(async move {
            if is_loopback(peer) {
                return Err(not_on_a_device(peer));
            }
            Ok(Rc::new(dial::dial(devices, peer).await?) as _)
        })
    }

    fn listen(
        &self,
        address: Endpoint,
        admission: Admission,
        service: Rc<dyn Service>,
    ) -> Result<Listener, Error> {
        let doors = rails::Doors::new(self.devices.clone(), address.ip(), admission.clone());
        let hall = Hall::new(self.commons.clone(), service);
        listener::listen(self.devices.clone(), address, admission, server::Credited(hall, doors))
    }

    fn trust_all(&self) {
        self.devices.trusts_all.set(true);
    }
}

pub fn is_loopback(address: Endpoint) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn not_on_a_device(address: Endpoint) -> Error {
    Error::Unavailable(format!(
        "{} is not on an RDMA device; listen on the address of an interface that `rdma link` lists",
        address.ip()
    ))
}
