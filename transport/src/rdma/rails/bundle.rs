//! The caller's rails: opening them, and choosing one for each call.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::future::pending;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use ipnet::IpNet;
use penstock_runtime::{Signal, Task, sleep, spawn};

use super::paths::{self, Path};
use super::{FIRST_RAIL, MAX_RAILS};
use crate::rdma::device::Devices;
use crate::rdma::dial::{self, Joining, Line};
use crate::rdma::frame::Terms;
use crate::rdma::link::{Ending, Link};
use crate::rdma::ports;
use crate::{Endpoint, Reach};

/// A call that lends less stays on the first link, which answers sooner.
const MIN_BOOKING_BYTES: usize = 32 << 10;
/// A connection that has moved less has no rails, and so pins nothing on other devices.
const WARM_UP_BYTES: usize = 1 << 20;
/// The pause before idle ports are tried again doubles from the one to the other.
const RETRY_PAUSES: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(320));

pub struct Bundle {
    first: Rc<Rail>,
    /// The first too. The one that was booked longest ago is in front.
    rails: RefCell<VecDeque<Rc<Rail>>>,
    /// If there is one, all memory is lent on it.
    confined: OnceCell<Rc<Rail>>,
    moved_bytes: Cell<usize>,
    warmed_up: Signal,
}

struct Rail {
    number: u16,
    link: Rc<Link>,
    booked_bytes: Cell<usize>,
}

/// A call's share of a rail's load, until it is answered.
pub struct Booking {
    rail: Rc<Rail>,
    bytes: usize,
}

impl Bundle {
    pub fn new(first: Rc<Link>) -> Self {
        let first = Rc::new(Rail { number: FIRST_RAIL, link: first, booked_bytes: Cell::new(0) });
        Self {
            rails: RefCell::new([first.clone()].into()),
            first,
            confined: OnceCell::new(),
            moved_bytes: Cell::new(0),
            warmed_up: Signal::default(),
        }
    }

    /// The least loaded rail. Equals take turns.
    pub fn book(&self, bytes: usize) -> Booking {
        let mut rail = self.confined.get().unwrap_or(&self.first).clone();
        if bytes >= MIN_BOOKING_BYTES && !self.is_confined() {
            let mut rails = self.rails.borrow_mut();
            let sound = (0..rails.len()).filter(|&index| rails[index].link.is_sound());
            let least = sound.min_by_key(|&index| rails[index].booked_bytes.get());
            if let Some(least) = least.and_then(|index| rails.remove(index)) {
                rails.push_back(least.clone());
                rail = least;
            }
        }
        rail.booked_bytes.update(|booked| booked + bytes);
        Booking { rail, bytes }
    }

    /// Counts bulk data that has travelled, in either direction.
    pub fn moved(&self, bytes: usize) {
        if self.moved_bytes.get() < WARM_UP_BYTES {
            self.moved_bytes.update(|moved| moved + bytes);
            self.warmed_up.notify();
        }
    }

    /// Once this returns, the server can touch no memory through any link.
    pub fn close(&self) {
        self.rails.borrow().iter().for_each(|rail| rail.link.close());
    }

    pub fn is_confined(&self) -> bool {
        self.confined.get().is_some()
    }

    /// For a server that is not trusted with the pool: opens the one rail that it is lent memory
    /// on, beside the first link, and fails when that does.
    pub async fn confine(&self, devices: &Devices, peer: Endpoint, terms: &Terms) -> Ending {
        let (source, number) = (self.first.link.id.local_address()?.ip(), FIRST_RAIL + 1);
        let joining = Joining { terms, rail: number, reach: Reach::Messages };
        let opened = dial::open_line(devices, Some(source), peer, Some(joining)).await;
        let (line, _) = opened.map_err(io::Error::other)?;
        let rail = Rc::new(Rail { number, link: line.link.clone(), booked_bytes: Cell::new(0) });
        self.rails.borrow_mut().push_back(self.confined.get_or_init(|| rail).clone());
        self.first.link.changed.notify();
        line.watch().await
    }

    /// Opens rails to the pool, and opens them again when they fail. No call waits for that.
    pub async fn grow(&self, devices: Rc<Devices>, peer: Endpoint, terms: &Terms) -> Ending {
        self.warmed_up.until(|| self.moved_bytes.get() >= WARM_UP_BYTES).await;
        let Some(first) = self.first_path(&devices, peer) else {
            return pending().await;
        };
        let mut growth = Growth {
            bundle: self,
            devices,
            first,
            doors: [peer].into_iter().chain(terms.doors.iter().copied()).collect(),
            join: Joining { terms, rail: FIRST_RAIL, reach: Reach::Pool },
            open: Vec::new(),
            hopeless: Vec::new(),
        };
        let mut pause = RETRY_PAUSES.0;
        loop {
            let has_grown = growth.try_idle_ports().await;
            pause = if has_grown { RETRY_PAUSES.0 } else { pause };
            sleep(pause).await;
            pause = (2 * pause).min(RETRY_PAUSES.1);
        }
    }

    fn first_path(&self, devices: &Devices, door: Endpoint) -> Option<Path> {
        let address = self.first.link.id.local_address().ok()?.ip();
        devices.ports().iter().find_map(|port| {
            let own = port.addresses.iter().find(|own| own.network.addr() == address)?;
            Some(Path { port: port.name(), source: own.network, door })
        })
    }
}

struct Growth<'a> {
    bundle: &'a Bundle,
    devices: Rc<Devices>,
    first: Path,
    doors: Vec<Endpoint>,
    /// With the last number that a rail was given.
    join: Joining<'a>,
    /// Each with the task that ends when the rail does.
    open: Vec<(Path, Task<()>)>,
    /// Paths that are not tried again: the server turned them down, or no router is known to exist.
    hopeless: Vec<Path>,
}

impl Growth<'_> {
    /// Whether it opened a rail.
    async fn try_idle_ports(&mut self) -> bool {
        self.open.retain(|(_, watch)| !watch.is_finished());
        self.bundle.rails.borrow_mut().retain(|rail| !rail.link.is_closed());
        let (mut failed, open_before) = (self.hopeless.clone(), self.open.len());
        while let Some(path) = self.next_path(&failed) {
            if !self.try_path(&path).await {
                failed.push(path);
            }
        }
        self.open.len() > open_before
    }

    fn next_path(&self, failed: &[Path]) -> Option<Path> {
        let open = self.open.iter().map(|(path, _)| path);
        let in_use: Vec<_> = open.chain([&self.first]).cloned().collect();
        paths::next(&self.sources(), &self.doors, &in_use, failed)
            .filter(|_| in_use.len() < MAX_RAILS)
    }

    /// The addresses of the ports that are up.
    fn sources(&self) -> Vec<(String, IpNet)> {
        let ports = self.devices.ports();
        let team = ports::team(&ports, self.first.source.addr())
            .into_iter()
            .filter(|port| port.is_active());
        team.flat_map(|port| port.addresses.iter().map(|it| (port.name(), it.network))).collect()
    }

    async fn try_path(&mut self, path: &Path) -> bool {
        let Path { port, source, door } = path;
        self.join.rail = self.join.rail.checked_add(1).unwrap_or(FIRST_RAIL + 1);
        match dial::open_line(&self.devices, Some(source.addr()), *door, Some(self.join)).await {
            Ok((line, _)) => {
                tracing::debug!("{port} shares the traffic to {}, through {door}", self.first.door);
                let (number, link) = (self.join.rail, line.link.clone());
                let rail = Rail { number, link, booked_bytes: Cell::new(0) };
                self.bundle.rails.borrow_mut().push_front(Rc::new(rail));
                self.open.push((path.clone(), spawn(watch(line, path.clone()))));
                true
            }
            Err(error) => {
                tracing::debug!("{port} is passed over: {error}");
                if dial::is_refusal(&error) || path.is_routed() && !self.first.is_routed() {
                    self.hopeless.push(path.clone());
                }
                self.devices.close_unless_used(source.addr());
                false
            }
        }
    }
}

/// The server ends the connection if a call needed the rail.
async fn watch(line: Line, Path { port, door, .. }: Path) {
    let Err(error) = line.watch().await;
    tracing::debug!("lost the rail from {port} to {door}: {error}");
}

impl Booking {
    pub fn rail(&self) -> u16 {
        self.rail.number
    }

    pub fn link(&self) -> &Link {
        &self.rail.link
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        self.rail.booked_bytes.update(|booked| booked - self.bytes);
    }
}
