//! Another storage than the object store, behind the same gate and the same plain 9P.

use std::rc::Rc;

use futures::future::LocalBoxFuture;
use penstock_client::files::relay::Relay;
use penstock_p9p::{Server, Storage};
use penstock_transport::Service;

use crate::Error;
use crate::gate::{Door, Gate};
use crate::term::Term;

/// Serves a term, until it is dropped or the proxy must stop.
pub type Guest = Box<dyn Fn(Post) -> LocalBoxFuture<'static, Error>>;

/// What a [`Guest`] is given for a term.
pub struct Post {
    pub term: Term,
    /// Whether the cluster is an export, by its map.
    pub is_export: bool,
    /// Whether an earlier process of this proxy may have granted locks.
    pub has_predecessor: bool,
    pub(crate) gate: Gate,
    pub(crate) server: Rc<Server<Relay>>,
}

impl Post {
    /// Leads clients to `storage`, and the daemons that send [`PEER_KIND`](crate::PEER_KIND) to
    /// `peers`, until the answer is dropped.
    pub fn open<S: Storage>(&self, storage: Rc<S>, peers: Rc<dyn Service>) -> impl Sized + use<S> {
        let Term { filesystem, district, .. } = self.term;
        let clients = Rc::new(self.server.with_storage(filesystem, storage));
        [
            self.gate.open(Door::Peers(filesystem, district), peers),
            self.gate.open(Door::Clients(filesystem, district), clients),
        ]
    }
}
