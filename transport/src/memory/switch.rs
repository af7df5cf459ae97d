//! Who listens where, and how long a message takes between two addresses, if it gets there at all.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use futures::channel::mpsc;
use penstock_runtime::{Instant, Signal, random, sleep, true_now};

use super::link::{Link, ServerEnd};
use crate::Endpoint;

const MAX_LATENCY: Duration = Duration::from_micros(200);
/// The longest that a sender waits to try again, once the way has opened.
const MAX_RETRANSMISSION_WAIT: Duration = Duration::from_millis(200);
/// One in so many of the connections that were blocked has given up when its way opens.
const GIVING_UP_ODDS: u64 = 4;

#[derive(Default)]
pub struct Switch {
    pub listeners: RefCell<BTreeMap<Endpoint, mpsc::UnboundedSender<ServerEnd>>>,
    pub ports_given: Cell<u16>,
    pub overtaking: Cell<bool>,
    pub deaf: RefCell<BTreeSet<IpAddr>>,
    links: RefCell<Vec<Weak<Link>>>,
    faults: RefCell<Faults>,
    rewired: Signal,
}

#[derive(Default)]
pub struct Faults {
    pub blocked: BTreeSet<(IpAddr, IpAddr)>,
    pub unplugged: BTreeSet<IpAddr>,
    pub delays: BTreeMap<IpAddr, Duration>,
}

impl Switch {
    pub fn add(&self, link: &Rc<Link>) {
        let mut links = self.links.borrow_mut();
        links.retain(|link| link.strong_count() > 0);
        links.push(Rc::downgrade(link));
    }

    pub fn open_links(&self) -> Vec<Rc<Link>> {
        let links = self.links.borrow();
        links.iter().filter_map(Weak::upgrade).filter(|link| link.is_open()).collect()
    }

    pub fn rewire<T>(&self, change: impl FnOnce(&mut Faults) -> T) {
        let mut blocked = self.open_links();
        blocked.retain(|link| link.is_blocked());
        change(&mut self.faults.borrow_mut());
        for link in blocked {
            let gives_up = !link.is_blocked() && random().is_multiple_of(GIVING_UP_ODDS);
            if gives_up {
                link.hang_up();
            }
            link.notice_reset();
        }
        self.rewired.notify();
    }

    pub fn is_open(&self, from: IpAddr, to: IpAddr) -> bool {
        let Faults { blocked, unplugged, .. } = &*self.faults.borrow();
        let is_unplugged = unplugged.contains(&from) || unplugged.contains(&to);
        from == to || !(is_unplugged || blocked.contains(&(from, to)))
    }

    /// When a message that is sent now will arrive, if its way is open then.
    pub fn arrival(&self, from: IpAddr, to: IpAddr) -> Instant {
        let delays = &self.faults.borrow().delays;
        let spikes = [from, to].into_iter().filter_map(|address| delays.get(&address));
        true_now() + up_to(MAX_LATENCY + spikes.sum())
    }

    pub async fn deliver(&self, from: IpAddr, to: IpAddr, arrival: Instant) {
        sleep(arrival - true_now()).await;
        while !self.is_open(from, to) {
            self.rewired.until(|| self.is_open(from, to)).await;
            sleep(up_to(MAX_RETRANSMISSION_WAIT)).await;
        }
    }

    pub async fn travel(&self, from: IpAddr, to: IpAddr) {
        self.deliver(from, to, self.arrival(from, to)).await;
    }
}

pub fn up_to(longest: Duration) -> Duration {
    Duration::from_micros(1 + random() % (longest.as_micros() as u64).max(1))
}
