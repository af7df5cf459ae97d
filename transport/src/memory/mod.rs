//! A network within one shard, on its clock and its randomness: the simulator's fabric.
//!
//! Nothing here runs in a task of its own. A message is stamped when it is sent, and its receiver
//! waits until it has had time to travel and its way is open. So what a process sent still arrives
//! after that process has frozen or died, as it would from a kernel's buffers.

mod caller;
mod link;
mod server;
mod switch;

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use penstock_runtime::{Pool, random};

use self::switch::Switch;
use crate::fair::{Commons, Hall};
use crate::{Admission, Channel, Endpoint, Error, Listener, Network, Service};

/// The wires between hosts. Clones share them.
///
/// A process that dies resets its connections, and further ones are refused. To have a host fall
/// silent instead, [`unplug`](Self::unplug) it first.
#[derive(Clone, Default)]
pub struct MemoryNetwork(Rc<Switch>);

impl MemoryNetwork {
    /// The network as a host at `address` sees it. The host receives calls into `pool`.
    pub fn host(&self, address: IpAddr, pool: Pool) -> Rc<dyn Network> {
        self.host_on(&[address], pool)
    }

    /// A host on several networks. It calls a peer from the address that is most like the peer's.
    ///
    /// # Panics
    /// If there is no address.
    pub fn host_on(&self, addresses: &[IpAddr], pool: Pool) -> Rc<dyn Network> {
        assert!(!addresses.is_empty(), "a host needs an address");
        Rc::new(Host {
            switch: self.0.clone(),
            addresses: addresses.to_vec(),
            commons: Commons::new(pool),
        })
    }

    /// Holds up all that `from` sends to `to`: calls, replies, and the news of a reset. Connecting
    /// needs both directions. Once the way opens, a connection flows again or breaks.
    pub fn block(&self, from: IpAddr, to: IpAddr) {
        self.0.rewire(|faults| faults.blocked.insert((from, to)));
    }

    pub fn unblock(&self, from: IpAddr, to: IpAddr) {
        self.0.rewire(|faults| faults.blocked.remove(&(from, to)));
    }

    /// Blocks both directions between `address` and every other.
    pub fn unplug(&self, address: IpAddr) {
        self.0.rewire(|faults| faults.unplugged.insert(address));
    }

    pub fn plug(&self, address: IpAddr) {
        self.0.rewire(|faults| faults.unplugged.remove(&address));
    }

    /// Each message to or from `address` takes up to `longest` more. Zero ends that.
    pub fn delay(&self, address: IpAddr, longest: Duration) {
        self.0.rewire(|faults| faults.delays.insert(address, longest));
    }

    /// Ends every block and delay. What is unplugged stays so.
    pub fn heal(&self) {
        self.0.rewire(|faults| (faults.blocked, faults.delays) = Default::default());
    }

    /// From now on a call may be served before earlier ones whose large payloads are still moving.
    pub fn allow_overtaking(&self) {
        self.0.overtaking.set(true);
    }

    /// From now on `address` takes no replies. Each stays with its server until the connection ends.
    pub fn deafen(&self, address: IpAddr) {
        self.0.deaf.borrow_mut().insert(address);
    }

    /// Resets one open connection, chosen at random. Calls on their way may still be served.
    pub fn cut_any(&self) {
        let links = self.0.open_links();
        if !links.is_empty() {
            links[random() as usize % links.len()].hang_up();
        }
    }

    /// Resets every connection to or from `address`.
    pub fn cut_all(&self, address: IpAddr) {
        let links = self.0.open_links().into_iter();
        links.filter(|link| link.touches(address)).for_each(|link| link.hang_up());
    }
}

struct Host {
    switch: Rc<Switch>,
    addresses: Vec<IpAddr>,
    commons: Rc<Commons>,
}

impl Network for Host {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        let nearest = self.addresses.iter().min_by_key(|&&own| bits(own) ^ bits(peer.ip()));
        let from = *nearest.expect("a host has an address");
        Box::pin(caller::connect(self.switch.clone(), from, peer))
    }

    fn listen(
        &self,
        address: Endpoint,
        admission: Admission,
        service: Rc<dyn Service>,
    ) -> Result<Listener, Error> {
        server::listen(&self.switch, address, admission, Hall::new(self.commons.clone(), service))
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
