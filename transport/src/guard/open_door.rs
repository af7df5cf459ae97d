//! The network of a cluster that has no keys.

use std::rc::Rc;

use futures::TryFutureExt;
use futures::future::LocalBoxFuture;

use crate::{Admission, Channel, Endpoint, Error, Listener, Network, Reach, Service};

type Connecting = LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>>;

/// A network that trusts whatever answers at an address, with all of its pool.
pub fn unguarded(network: Rc<dyn Network>) -> Rc<dyn Network> {
    network.trust_all();
    Rc::new(OpenDoor(network))
}

struct OpenDoor(Rc<dyn Network>);

impl Network for OpenDoor {
    fn connect(&self, peer: Endpoint) -> Connecting {
        trusting(self.0.connect(peer))
    }

    fn connect_soon(&self, peer: Endpoint) -> Connecting {
        trusting(self.0.connect_soon(peer))
    }

    fn listen(
        &self,
        address: Endpoint,
        admission: Admission,
        service: Rc<dyn Service>,
    ) -> Result<Listener, Error> {
        self.0.listen(address, admission, service)
    }
}

fn trusting(connecting: Connecting) -> Connecting {
    Box::pin(connecting.inspect_ok(|channel| channel.allow(Reach::Pool)))
}
