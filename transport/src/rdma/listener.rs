//! Answering requests to connect.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use penstock_runtime::{Task, sleep, spawn};

use super::device::Devices;
use super::frame::{self, Hello, Terms, Welcome};
use super::link::Link;
use super::verbs::{CmId, Event, Offer, Role};
use crate::{Admission, Endpoint, Error, Listener};

/// How long to wait when out of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// What is spoken on a listener's connections.
pub trait Framing: 'static {
    const MAX_CONNECTIONS: usize;

    /// Accepts a request that came with the private data `greeting`, and serves the connection
    /// until the task is dropped. An error's text is the reason to give the peer.
    fn accept(
        &self,
        link: &Rc<Link>,
        peer: SocketAddr,
        greeting: &[u8],
        read_depth: u8,
    ) -> io::Result<Task<()>>;
}

/// Fails now, and not at the first connection, if the pool cannot be pinned.
pub fn listen(
    devices: Rc<Devices>,
    address: Endpoint,
    admission: Admission,
    framing: impl Framing,
) -> Result<Listener, Error> {
    let (id, endpoint) = bind(address)?;
    // A wildcard address has no device until a peer comes.
    if let Some(context) = id.context() {
        devices.get(context).map_err(|error| Error::Unavailable(error.to_string()))?;
    }
    let acceptor = Acceptor { devices, admission, framing, connections: Vec::new() };
    Ok(Listener::new(endpoint, spawn(acceptor.run(id))))
}

/// Pins the pool on the address's device only when a peer has been admitted there.
pub fn listen_unpinned(
    devices: Rc<Devices>,
    address: Endpoint,
    admission: Admission,
    framing: impl Framing,
) -> Result<Listener, Error> {
    let (id, endpoint) = bind(address)?;
    let acceptor = Acceptor { devices, admission, framing, connections: Vec::new() };
    Ok(Listener::new(endpoint, spawn(acceptor.run(id))))
}

fn bind(address: Endpoint) -> Result<(CmId, Endpoint), Error> {
    // rdma_cm takes loopback for a wildcard, and would listen on every device.
    if super::is_loopback(address) {
        return Err(super::not_on_a_device(address));
    }
    let failed = |error: io::Error| match error.raw_os_error() {
        Some(libc::ENODEV | libc::EADDRNOTAVAIL) => super::not_on_a_device(address),
        _ => Error::Listen { address, cause: format!("RDMA: {error}") },
    };
    let id = CmId::new().map_err(failed)?;
    id.listen(address).map_err(failed)?;
    let endpoint = id.local_address().map_err(failed)?;
    Ok((id, endpoint))
}

/// Accepts a link in Penstock's own framing. The first message on it will be the caller's probe.
pub fn welcome(link: &Link, hello: &Hello, read_depth: u8, terms: Terms) -> io::Result<()> {
    link.expect()?;
    let welcome = Welcome { mtu: hello.mtu.min(link.id.port_mtu()?), terms };
    link.with_queue_pair(|queue_pair| {
        queue_pair.start(&link.id, welcome.mtu)?;
        link.device.check_closed(queue_pair)?;
        link.id.accept(&Offer {
            queue_pair_number: queue_pair.number(),
            read_depth: read_depth.min(link.device.domain.read_depth()),
            private_data: &frame::encode_greeting(&welcome)?,
        })
    })?
}

struct Acceptor<F> {
    devices: Rc<Devices>,
    admission: Admission,
    framing: F,
    connections: Vec<Task<()>>,
}

impl<F: Framing> Acceptor<F> {
    async fn run(mut self, listening: CmId) {
        loop {
            match listening.event().await {
                Ok(Event::Request { id, private_data, read_depth }) => {
                    // Dropping the id of a request that was not answered rejects it.
                    let Ok(peer) = id.peer_address() else {
                        continue;
                    };
                    if let Err(error) = self.answer(id, peer, &private_data, read_depth) {
                        tracing::warn!("refused {peer} over RDMA: {error}");
                    }
                }
                Ok(Event::Failed(cause)) => tracing::warn!("the RDMA listener reports {cause}"),
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!("cannot accept an RDMA connection: {error}");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn answer(
        &mut self,
        mut id: CmId,
        peer: SocketAddr,
        private_data: &[u8],
        read_depth: u8,
    ) -> io::Result<()> {
        let vetted = self.vet(peer).and_then(|()| {
            id.separate()?;
            self.devices.get(id.context().ok_or(ErrorKind::NotConnected)?)
        });
        let device = vetted.inspect_err(|error| id.reject(&error.to_string()))?;
        let link = Link::new(device, id, Role::Server)?;
        let serving = self.framing.accept(&link, peer, private_data, read_depth);
        self.connections.push(serving.inspect_err(|error| link.id.reject(&error.to_string()))?);
        Ok(())
    }

    fn vet(&mut self, peer: SocketAddr) -> io::Result<()> {
        self.connections.retain(|connection| !connection.is_finished());
        // The caller states its own address, and no true one over RDMA is loopback.
        if super::is_loopback(peer) || !self.admission.allows(peer.ip()) {
            let address = peer.ip();
            Err(io::Error::other(format!("{address} is not under `allow`, or `--allow`")))
        } else if self.connections.len() == F::MAX_CONNECTIONS {
            Err(io::Error::other(format!("{} connections are open", F::MAX_CONNECTIONS)))
        } else {
            Ok(())
        }
    }
}
