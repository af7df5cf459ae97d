//! The server's rails: those of one connection, and the tokens by which they find it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use futures::future::try_join3;
use penstock_runtime::{Task, spawn};
use rustix::rand::{GetRandomFlags, getrandom};

use super::{FIRST_RAIL, MAX_RAILS};
use crate::MAX_CONNECTIONS;
use crate::rdma::frame::{self, Hello, Token};
use crate::rdma::link::Link;
use crate::rdma::listener::{self, Framing};
use crate::rdma::pulse;

/// One for each connection of a listener. Clones share them.
#[derive(Clone, Default)]
pub struct Junctions(Rc<RefCell<BTreeMap<Token, Weak<Junction>>>>);

/// Dropping it closes the rails.
pub struct Junction {
    pub token: Token,
    /// By number, the first too.
    rails: RefCell<BTreeMap<u16, Rc<Link>>>,
    all: Junctions,
}

impl Junctions {
    pub fn open(&self, first: &Rc<Link>) -> io::Result<Rc<Junction>> {
        let mut token = Token::default();
        getrandom(&mut token, GetRandomFlags::empty())?;
        let rails = RefCell::new([(FIRST_RAIL, first.clone())].into());
        let junction = Rc::new(Junction { token, rails, all: self.clone() });
        self.0.borrow_mut().insert(token, Rc::downgrade(&junction));
        Ok(junction)
    }
}

/// Takes rails, and no connections.
impl Framing for Junctions {
    const MAX_CONNECTIONS: usize = MAX_CONNECTIONS;

    fn accept(
        &self,
        link: &Rc<Link>,
        peer: SocketAddr,
        greeting: &[u8],
        read_depth: u8,
    ) -> io::Result<Task<()>> {
        let hello: Hello = frame::decode_greeting(greeting)?;
        let join = hello.join.ok_or_else(|| io::Error::other("this port takes only rails"))?;
        let junction = self.0.borrow().get(&join.token).and_then(Weak::upgrade);
        let junction = junction.ok_or_else(|| io::Error::other("the rail's connection is gone"))?;
        let mut rails = junction.rails.borrow_mut();
        rails.retain(|&number, rail| number == FIRST_RAIL || !rail.is_closed());
        if rails.len() == MAX_RAILS || rails.contains_key(&join.rail) {
            return Err(io::Error::other("the connection has no place for that rail"));
        }
        listener::welcome(link, &hello, read_depth, Default::default())?;
        link.report_to(&rails[&FIRST_RAIL]);
        rails.insert(join.rail, link.clone());

        let link = link.clone();
        Ok(spawn(async move {
            let take_probe = async {
                link.receive().await;
                Ok(())
            };
            let Err(error) =
                try_join3(link.watch(), take_probe, pulse::beat(&link, hello.pulse)).await;
            if !link.is_closed() && error.kind() != ErrorKind::ConnectionReset {
                tracing::warn!("lost the RDMA rail from {peer}: {error}");
            }
            link.fail(format!("its rail from {} failed: {error}", peer.ip()));
            link.close();
        }))
    }
}

impl Junction {
    /// The link that a call has named. A rail that has failed refuses all work.
    pub fn rail(&self, number: u16) -> io::Result<Rc<Link>> {
        let rail = self.rails.borrow().get(&number).cloned();
        rail.ok_or_else(|| io::Error::other("a call names a rail that is not there"))
    }
}

impl Drop for Junction {
    fn drop(&mut self) {
        self.all.0.borrow_mut().remove(&self.token);
        self.rails.get_mut().values().for_each(|rail| rail.close());
    }
}
