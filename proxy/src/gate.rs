//! Ties each connection to one term of one district, since its opens and locks do not outlast that.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, LocalBoxFuture, ready, select};
use penstock_auth::{Access, Roll};
use penstock_cluster::Monitors;
use penstock_p9p::message::{self, Join, Reply, Write};
use penstock_p9p::plain::Qid;
use penstock_p9p::{District, Errno, FilesystemId};
use penstock_runtime::{Pool, Signal, timeout};
use penstock_transport::{Error, Message, Peer, Request, Service, Session};

use crate::peers;

/// A caller may learn that this proxy has a district before the proxy does, or has replayed its
/// journal.
const START_LIMIT: Duration = Duration::from_secs(5);

/// Whom a service is for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Door {
    Clients(FilesystemId, District),
    Peers(FilesystemId, District),
    /// Those that join no district, and so can only use fids. No term ends their connections.
    Unjoined,
}

/// Clones share it.
#[derive(Clone, Default)]
pub struct Gate(Rc<Doors>);

#[derive(Default)]
struct Doors {
    open: RefCell<BTreeMap<Door, Rc<dyn Service>>>,
    changed: Signal,
    write_pool: Option<Pool>,
    monitors: OnceCell<Monitors>,
}

/// When it is dropped, calls in progress get no answer: their connections end, and their callers
/// look again.
pub struct Opening {
    doors: Rc<Doors>,
    door: Door,
    service: Rc<dyn Service>,
}

impl Gate {
    /// Plain 9P's writes are received into `pool`, where they hold up no other connection's calls.
    pub fn with_write_pool(pool: Pool) -> Self {
        Self(Rc::new(Doors { write_pool: Some(pool), ..Doors::default() }))
    }

    /// From now on, keys that their map has revoked are turned away.
    pub fn heed(&self, monitors: Monitors) {
        self.0.monitors.get_or_init(|| monitors);
    }

    pub fn open(&self, door: Door, service: Rc<dyn Service>) -> Opening {
        self.0.open.borrow_mut().insert(door, service.clone());
        self.0.changed.notify();
        Opening { doors: self.0.clone(), door, service }
    }
}

impl Doors {
    fn leads_to(&self, door: Door, service: &Rc<dyn Service>) -> bool {
        self.open.borrow().get(&door).is_some_and(|now| Rc::ptr_eq(now, service))
    }
}

impl Drop for Opening {
    fn drop(&mut self) {
        if self.doors.leads_to(self.door, &self.service) {
            self.doors.open.borrow_mut().remove(&self.door);
            self.doors.changed.notify();
        }
    }
}

impl Service for Gate {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        let (joined, admitted) = Default::default();
        Rc::new(Visitor { doors: self.0.clone(), peer, joined, admitted })
    }

    fn roll(&self) -> Option<Roll> {
        self.0.monitors.get()?.map().roll()
    }
}

struct Visitor {
    doors: Rc<Doors>,
    peer: Peer,
    joined: Cell<Option<(FilesystemId, District)>>,
    admitted: OnceCell<Admitted>,
}

struct Admitted {
    door: Door,
    service: Rc<dyn Service>,
    session: Rc<dyn Session>,
}

impl Visitor {
    /// Only a connection's first call can be one.
    fn join(&self, message: &Message) -> Option<Result<Message, Error>> {
        let is_first = self.joined.get().is_none() && self.admitted.get().is_none();
        if message.kind() != Join::KIND || !is_first {
            return None;
        }
        let Ok(message::Request::Join(Join { filesystem, district })) = message.decode() else {
            return None;
        };
        if self.peer.rights().on_dataset(filesystem.0).is_none() {
            return Some(Message::encode(&Reply::<Qid>::Error(Errno::EACCES)));
        }
        self.joined.set(Some((filesystem, district)));
        Some(Message::encode(&Reply::<Qid>::Join(())))
    }

    async fn admit(&self, kind: u8) -> Option<&Admitted> {
        if let Some(admitted) = self.admitted.get() {
            return Some(admitted);
        }
        let door = match self.joined.get() {
            Some((filesystem, district)) if kind == peers::KIND => {
                let may_serve = self.peer.rights().on_dataset(filesystem.0) == Some(Access::Serve);
                may_serve.then_some(Door::Peers(filesystem, district))?
            }
            Some((filesystem, district)) => Door::Clients(filesystem, district),
            None => Door::Unjoined,
        };
        let opened = self.doors.changed.until_some(|| self.doors.open.borrow().get(&door).cloned());
        let service = timeout(START_LIMIT, opened).await.ok()?;
        let admit = || Admitted { door, session: service.accept(self.peer.clone()), service };
        Some(self.admitted.get_or_init(admit))
    }

    async fn answer(&self, request: Request) -> Option<Result<Message, Error>> {
        let Admitted { door, service, session } = self.admit(request.message.kind()).await?;
        let over = self.doors.changed.until(|| !self.doors.leads_to(*door, service));
        match select(pin!(over), session.clone().serve(request)).await {
            Either::Left(_) => None,
            Either::Right((reply, _)) => Some(reply),
        }
    }
}

impl Session for Visitor {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        if let Some(reply) = self.join(&request.message) {
            return Box::pin(ready(reply));
        }
        Box::pin(async move {
            self.answer(request).await.unwrap_or_else(|| {
                let cause = "this proxy does not serve the district".into();
                Err(Error::Lost { peer: self.peer.address, cause })
            })
        })
    }

    fn pool_for(&self, kind: u8) -> Option<Pool> {
        self.doors.write_pool.clone().filter(|_| kind == Write::KIND)
    }
}
