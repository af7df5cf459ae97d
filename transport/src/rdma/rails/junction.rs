//! The server's rails: those of one connection, and the tokens by which they find it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use futures::future::try_join4;
use penstock_runtime::{Task, spawn};
use rustix::rand::{GetRandomFlags, getrandom};

use super::{FIRST_RAIL, MAX_RAILS};
use crate::MAX_CONNECTIONS;
use crate::fair::Patron;
use crate::rdma::frame::{self, Hello, Terms, Token};
use crate::rdma::link::Link;
use crate::rdma::listener::{self, Framing};
use crate::rdma::pulse;

/// One for each connection of a listener. Clones share them.
#[derive(Clone, Default)]
pub struct Junctions(Rc<RefCell<BTreeMap<Token, Weak<Junction>>>>);

/// Dropping it closes the rails.
pub struct Junction {
    pub token: Token,
    pub countersign: Token,
    pub has_vital_rail: Cell<bool>,
    patron: Rc<Patron>,
    /// By number, the first too.
    rails: RefCell<BTreeMap<u16, Rc<Link>>>,
    all: Junctions,
}

impl Junctions {
    pub fn open(&self, first: &Rc<Link>, patron: &Rc<Patron>) -> io::Result<Rc<Junction>> {
        let token = random_token()?;
        let junction = Rc::new(Junction {
            token,
            countersign: random_token()?,
            has_vital_rail: Cell::new(false),
            patron: patron.clone(),
            rails: RefCell::new([(FIRST_RAIL, first.clone())].into()),
            all: self.clone(),
        });
        self.0.borrow_mut().insert(token, Rc::downgrade(&junction));
        Ok(junction)
    }
}

fn random_token() -> io::Result<Token> {
    let mut token = Token::default();
    getrandom(&mut token, GetRandomFlags::empty())?;
    Ok(token)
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
        if junction.patron.is_stranger() {
            return Err(io::Error::other("the rail's connection has proved no key"));
        }
        let mut rails = junction.rails.borrow_mut();
        rails.retain(|&number, rail| number == FIRST_RAIL || !rail.is_closed());
        if rails.len() == MAX_RAILS || rails.contains_key(&join.rail) {
            return Err(io::Error::other("the connection has no place for that rail"));
        }
        let terms = Terms { countersign: junction.countersign, ..Terms::default() };
        listener::welcome(link, &hello, read_depth, terms)?;
        link.report_to(&rails[&FIRST_RAIL]);
        rails.insert(join.rail, link.clone());
        junction.has_vital_rail.update(|has| has || join.is_vital);

        let (link, patron) = (link.clone(), junction.patron.clone());
        let first = Rc::downgrade(&rails[&FIRST_RAIL]);
        Ok(spawn(async move {
            let take_probe = async {
                link.receive().await;
                Ok(())
            };
            let (beat, pace) = (pulse::beat(&link, join.pulse), patron.hold_to(&link.pace));
            let Err(error) = try_join4(link.watch(), take_probe, beat, pace).await;
            let cause = format!("its rail from {} failed: {error}", peer.ip());
            let has_hung_up = error.kind() == ErrorKind::ConnectionReset;
            match first.upgrade().filter(|_| join.is_vital) {
                Some(first) if has_hung_up => first.note_hang_up(),
                Some(first) => first.fail(cause.clone()),
                None if has_hung_up || link.is_closed() => {}
                None => tracing::warn!("lost the RDMA rail from {peer}: {error}"),
            }
            link.fail(cause);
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
