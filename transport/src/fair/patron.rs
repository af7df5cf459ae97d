//! A connection as its server accounts for it, whatever the fabric.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::future::pending;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};

use futures::future::try_join;
use penstock_runtime::{Buffer, Counter, Instant, Pool, Signal, now, sleep};

use super::shares::WeakShares;
use super::{Account, Hall, Pace, Share, Shares, Waits};
use crate::peer::is_daemon;
use crate::{Error, Message, Peer, Request, SMALL_HEAD_BYTES, STALL_LIMIT, Session};

const SLOW_CLIENTS: Counter = Counter("slow_clients_dropped");

/// The bytes that one principal's connections from one host have been seen to move.
type HostProgress = Cell<u64>;

/// What all the connections that a shard serves draw on.
pub struct Commons {
    own: Pool,
    /// Of the parts of the pool that calls are being received into.
    shares: RefCell<Vec<WeakShares>>,
    hosts: RefCell<BTreeMap<(String, IpAddr), Weak<HostProgress>>>,
}

pub struct Patron {
    pub address: SocketAddr,
    /// In order of arrival.
    pub(super) number: u64,
    pub(super) arrival: Instant,
    session: Rc<dyn Session>,
    commons: Rc<Commons>,
    hall: Weak<Hall>,
    accounts: RefCell<Vec<Account>>,
    waits: Waits,
    host: OnceCell<Rc<HostProgress>>,
    dismissal: OnceCell<&'static str>,
    dismissed: Signal,
}

/// A call, from its first bytes until its session has answered.
pub struct Order(Rc<Patron>);

impl Commons {
    /// `own` is the part of the pool that the transport allocates from.
    pub fn new(own: Pool) -> Rc<Self> {
        Rc::new(Self { own, shares: RefCell::default(), hosts: RefCell::default() })
    }

    pub fn own(&self) -> &Pool {
        &self.own
    }

    fn shares_of(&self, pool: &Pool) -> Shares {
        let mut all = self.shares.borrow_mut();
        all.retain(|shares| shares.upgrade().is_some());
        let known = all.iter().filter_map(WeakShares::upgrade).find(|it| it.are_of(pool));
        known.unwrap_or_else(|| {
            let shares = Shares::new(pool);
            all.push(shares.downgrade());
            shares
        })
    }

    fn progress_of(&self, principal: &str, host: IpAddr) -> Rc<HostProgress> {
        let mut hosts = self.hosts.borrow_mut();
        hosts.retain(|_, progress| progress.strong_count() > 0);
        let known = hosts.entry((principal.into(), host)).or_default();
        let progress = known.upgrade().unwrap_or_default();
        *known = Rc::downgrade(&progress);
        progress
    }
}

impl Patron {
    pub(super) fn new(
        hall: &Rc<Hall>,
        number: u64,
        peer: &Peer,
        session: Rc<dyn Session>,
    ) -> Rc<Self> {
        Rc::new(Self {
            address: peer.address,
            number,
            arrival: now(),
            session,
            commons: hall.commons.clone(),
            hall: Rc::downgrade(hall),
            accounts: RefCell::default(),
            waits: peer.waits.clone(),
            host: OnceCell::new(),
            dismissal: OnceCell::new(),
            dismissed: Signal::default(),
        })
    }

    pub fn is_stranger(&self) -> bool {
        self.session.is_stranger()
    }

    pub(super) fn principal(&self) -> Option<&str> {
        self.session.ticket().map(|ticket| ticket.name.as_str())
    }

    /// For a call of these lengths, which a stranger must keep short.
    pub fn order(self: &Rc<Self>, head_bytes: usize, payload_bytes: usize) -> io::Result<Order> {
        if (head_bytes > SMALL_HEAD_BYTES || payload_bytes > 0) && self.is_stranger() {
            return Err(too_forward());
        }
        Ok(Order(self.clone()))
    }

    /// Fails when the connection must make way, or has stayed a stranger's for too long.
    pub async fn watch(&self) -> io::Result<Infallible> {
        let dismissal = async {
            let cause = self.dismissed.until_some(|| self.dismissal.get()).await;
            Err::<Infallible, _>(io::Error::other(*cause))
        };
        let introduction = async {
            if self.is_stranger() {
                sleep(STALL_LIMIT).await;
            }
            if self.is_stranger() {
                self.dismiss("it has not proved a key in time");
            }
            Ok(())
        };
        Ok(try_join(dismissal, introduction).await?.0)
    }

    /// Dismisses a client that falls behind while others wait. A daemon is left to the heartbeats.
    pub async fn hold_to(&self, pace: &Pace) -> io::Result<Infallible> {
        let is_exempt = || self.session.ticket().is_some_and(|ticket| is_daemon(&ticket.rights));
        let matters = || self.commons.own.wants() > self.waits.count() && !is_exempt();
        pace.until_behind(|bytes| self.add_to_host(bytes), matters).await;
        if self.dismiss("it moves its data too slowly while others wait for buffers") {
            SLOW_CLIENTS.add(1);
        }
        pending().await
    }

    /// Has [`watch`](Self::watch) fail. Returns whether this is the first cause.
    pub(super) fn dismiss(&self, cause: &'static str) -> bool {
        self.dismissed.notify();
        self.dismissal.set(cause).is_ok()
    }

    /// Returns all that its host has moved. A stranger stands alone.
    fn add_to_host(&self, bytes: u64) -> u64 {
        if self.is_stranger() {
            return 0;
        }
        let principal = self.principal().unwrap_or_default();
        let host = self.host.get_or_init(|| self.commons.progress_of(principal, self.address.ip()));
        host.update(|moved| moved + bytes);
        host.get()
    }

    fn account(&self, pool: &Pool) -> Account {
        let mut accounts = self.accounts.borrow_mut();
        accounts.iter().find(|account| account.is_of(pool)).cloned().unwrap_or_else(|| {
            let principal = self.principal().unwrap_or_default();
            let shares = self.commons.shares_of(pool);
            let account = shares.account_of(principal, self.address.ip(), self.waits.clone());
            accounts.push(account.clone());
            account
        })
    }
}

impl Order {
    /// Waits for a buffer to receive the call into. Keep the share for as long as the buffer.
    pub async fn room(&self, kind: u8, len: usize) -> io::Result<(Buffer, Share)> {
        let Self(patron) = self;
        if patron.is_stranger() {
            return Err(too_forward());
        }
        let pool = patron.session.pool_for(kind).unwrap_or_else(|| patron.commons.own.clone());
        Ok(patron.account(&pool).allocate(len).await)
    }

    /// The reply is one that every fabric can carry.
    pub async fn serve(self, request: Request) -> Result<Message, Error> {
        let Self(patron) = &self;
        let was_stranger = patron.is_stranger();
        let reply = patron.session.clone().serve(request).await?;
        if was_stranger
            && !patron.is_stranger()
            && let Some(hall) = patron.hall.upgrade()
        {
            let lost =
                |cause: io::Error| Error::Lost { peer: patron.address, cause: cause.to_string() };
            hall.promote(patron).map_err(lost)?;
        }
        reply.check().map(|()| reply)
    }
}

fn too_forward() -> io::Error {
    io::Error::other("it sent a long message before it had proved a key")
}
