//! One listener's connections, and who makes way when there are too many.
//!
//! Strangers, who have yet to prove a key, are counted apart, so that they can keep out no guest.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use penstock_runtime::Counter;

use super::{Commons, Patron};
use crate::{MAX_CONNECTIONS, Peer, Service};

const DISPLACED: Counter = Counter("connections_displaced");

pub struct Hall {
    pub(super) commons: Rc<Commons>,
    service: Rc<dyn Service>,
    /// For strangers, and again for guests.
    places: usize,
    arrivals: Cell<u64>,
    strangers: RefCell<Crowd<IpAddr>>,
    /// By principal, or without a guard by host.
    guests: RefCell<Crowd<String>>,
}

/// Dropping it gives up the connection's place.
pub struct Seat {
    pub patron: Rc<Patron>,
    hall: Rc<Hall>,
}

struct Crowd<K> {
    /// Each by number. None is empty.
    groups: BTreeMap<K, BTreeMap<u64, Rc<Patron>>>,
    len: usize,
}

impl Hall {
    pub fn new(commons: Rc<Commons>, service: Rc<dyn Service>) -> Rc<Self> {
        Self::with_places(commons, service, MAX_CONNECTIONS)
    }

    pub fn with_places(commons: Rc<Commons>, service: Rc<dyn Service>, places: usize) -> Rc<Self> {
        Rc::new(Self {
            commons,
            service,
            places,
            arrivals: Cell::new(0),
            strangers: RefCell::new(Crowd::new()),
            guests: RefCell::new(Crowd::new()),
        })
    }

    /// Opens a session. The error is the reason to refuse the connection.
    pub fn admit(self: &Rc<Self>, peer: Peer) -> io::Result<Seat> {
        self.arrivals.update(|arrivals| arrivals + 1);
        let patron =
            Patron::new(self, self.arrivals.get(), &peer, self.service.accept(peer.clone()));
        if patron.is_stranger() {
            if self.strangers.borrow().len == self.places {
                self.displace_a_stranger(Duration::ZERO);
            }
            self.strangers.borrow_mut().insert(patron.address.ip(), &patron);
        } else {
            self.seat_guest(&patron)?;
        }
        Ok(Seat { patron, hall: self.clone() })
    }

    /// Dismisses the one that has waited longest, of the host that has most, if it has had `grace`.
    pub fn displace_a_stranger(&self, grace: Duration) {
        let mut strangers = self.strangers.borrow_mut();
        let oldest = strangers.largest().and_then(|it| it.values().next()).cloned();
        if let Some(oldest) = oldest.filter(|oldest| oldest.arrival.elapsed() >= grace) {
            strangers.remove(&oldest.address.ip(), &oldest);
            oldest.dismiss("it has proved no key, and its place is needed");
            DISPLACED.add(1);
        }
    }

    /// For a stranger that has just proved a key, unless its connection has ended meanwhile.
    pub(super) fn promote(&self, patron: &Rc<Patron>) -> io::Result<()> {
        let was_here = self.strangers.borrow_mut().remove(&patron.address.ip(), patron);
        if was_here { self.seat_guest(patron) } else { Ok(()) }
    }

    fn seat_guest(&self, patron: &Rc<Patron>) -> io::Result<()> {
        let (name, mut guests) = (guest_name(patron), self.guests.borrow_mut());
        if guests.len == self.places {
            let own = guests.groups.get(&name).map_or(0, BTreeMap::len);
            let most = guests.largest().filter(|most| most.len() > own + 1);
            let Some(newest) = most.and_then(|most| most.values().next_back()).cloned() else {
                return Err(io::Error::other(format!("{} connections are open", self.places)));
            };
            guests.remove(&guest_name(&newest), &newest);
            newest.dismiss("its principal has the most connections, and its place is needed");
            DISPLACED.add(1);
        }
        guests.insert(name, patron);
        Ok(())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let Self { patron, hall } = self;
        hall.strangers.borrow_mut().remove(&patron.address.ip(), patron);
        hall.guests.borrow_mut().remove(&guest_name(patron), patron);
    }
}

fn guest_name(patron: &Patron) -> String {
    patron.principal().map_or_else(|| patron.address.ip().to_string(), String::from)
}

impl<K: Ord> Crowd<K> {
    fn new() -> Self {
        Self { groups: BTreeMap::new(), len: 0 }
    }

    fn insert(&mut self, key: K, patron: &Rc<Patron>) {
        self.groups.entry(key).or_default().insert(patron.number, patron.clone());
        self.len += 1;
    }

    /// Whether it was there.
    fn remove(&mut self, key: &K, patron: &Patron) -> bool {
        let Some(group) = self.groups.get_mut(key) else { return false };
        let was_there = group.remove(&patron.number).is_some();
        if group.is_empty() {
            self.groups.remove(key);
        }
        self.len -= usize::from(was_there);
        was_there
    }

    /// Among equals, that with the oldest connection.
    fn largest(&self) -> Option<&BTreeMap<u64, Rc<Patron>>> {
        self.groups.values().max_by_key(|group| (group.len(), Reverse(group.keys().next())))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::OnceCell;
    use std::net::SocketAddr;

    use futures::FutureExt;
    use futures::future::LocalBoxFuture;
    use penstock_auth::{Rights, Secret, Ticket};
    use penstock_runtime::{Pool, Shard, sleep};

    use super::*;
    use crate::{Error, Message, Request, Session};

    /// Believes a caller's first message, which is its name.
    #[derive(Default)]
    struct Credulous(OnceCell<Ticket>);

    impl Service for Credulous {
        fn accept(&self, _: Peer) -> Rc<dyn Session> {
            Rc::new(Self::default())
        }
    }

    impl Session for Credulous {
        fn serve(self: Rc<Self>, call: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
            let (name, key) = (call.message.decode().unwrap(), Secret::random().public_key());
            let rights = Rights::Admin;
            self.0.get_or_init(|| Ticket {
                name,
                holder: key,
                stem: key,
                rights,
                epoch: 0,
                expires_s: 0,
            });
            Box::pin(async { Ok(call.message) })
        }

        fn is_stranger(&self) -> bool {
            self.0.get().is_none()
        }

        fn ticket(&self) -> Option<&Ticket> {
            self.0.get()
        }
    }

    fn with_four_places(test: impl AsyncFnOnce(&dyn Fn(u8) -> Seat)) {
        let commons = Commons::new(Pool::new(1).unwrap());
        let hall = Hall::with_places(commons, Rc::new(Credulous::default()), 4);
        let arrive = |host| hall.admit(SocketAddr::from(([10, 0, 0, host], 1)).into()).unwrap();
        Shard::simulated(0).block_on(test(&arrive));
        assert_eq!((hall.strangers.borrow().len, hall.guests.borrow().len), (0, 0));
    }

    async fn prove(seat: Seat, name: &str) -> Result<Seat, Error> {
        let request = Request { tag: 0, message: Message::encode(&name)? };
        seat.patron.order(1, 0).unwrap().serve(request).await.map(|_| seat)
    }

    fn stays(seat: &Seat) -> bool {
        seat.patron.watch().now_or_never().is_none()
    }

    #[test]
    fn a_flood_of_strangers_displaces_its_own_and_is_given_no_room() {
        with_four_places(async |arrive| {
            let (guest, slow) = (prove(arrive(1), "ann").await.unwrap(), arrive(2));
            let flood = Vec::from_iter((0..100).map(|_| arrive(1)));
            assert_eq!(flood.iter().position(stays), Some(97));
            assert!(flood[99].patron.order(1, 0).unwrap().room(0, 1).await.is_err());
            let late = prove(arrive(1), "bob").await.unwrap();
            assert!([guest, prove(slow, "eve").await.unwrap(), late].iter().all(stays));
        });
    }

    #[test]
    fn a_stranger_is_not_displaced_within_its_grace() {
        with_four_places(async |arrive| {
            let (seat, grace) = (arrive(1), Duration::from_secs(1));
            seat.hall.displace_a_stranger(grace);
            assert!(stays(&seat));
            sleep(grace).await;
            seat.hall.displace_a_stranger(grace);
            assert!(!stays(&seat));
        });
    }

    #[test]
    fn a_principal_with_every_place_gives_way_until_the_others_have_as_many() {
        with_four_places(async |arrive| {
            let (mut seats, mut refusals) = (Vec::new(), Vec::new());
            for name in ["ann", "ann", "ann", "ann", "ann", "bob", "bob", "bob", "ann"] {
                match prove(arrive(1), name).await {
                    Ok(seat) => seats.push(seat),
                    Err(error) if error.to_string().ends_with("4 connections are open") => {
                        refusals.push(name);
                    }
                    Err(error) => panic!("{error}"),
                }
            }
            assert_eq!(refusals, ["ann", "bob", "ann"]);
            let staying = Vec::from_iter(seats.iter().map(stays));
            assert_eq!(staying, [true, true, false, false, true, true]);
        });
    }
}
