//! What one shard's connections share on one device: memory, two queues, and the task that polls.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use penstock_runtime::{Instant, Permit, Scope, Semaphore, now, readable, timeout, yield_now};

use super::link::Link;
use super::memory::{Memory, Pools};
use super::ports::{RdmaPort, rdma_ports};
use super::verbs::{CompletionQueue, Context, Domain, QueuePair, ReceiveQueue, Role};

/// How long to go on polling after the last completion.
const SPIN: Duration = Duration::from_micros(50);
/// How long a survey of the ports is trusted, so that many connections share one.
const SURVEY_LIFE: Duration = Duration::from_secs(1);
const ANNEX_LINGER: Duration = Duration::from_secs(1);
/// Buffers posted beyond those promised. A queue pair that dies in mid-message may take one with
/// it unreported, which shows only when a later one is filled.
const SPARE_RECEIVES: usize = 8;

/// The devices that a shard has used. Each is opened, and the pool pinned on it, when first needed.
pub struct Devices {
    pub trusts_all: Rc<Cell<bool>>,
    pools: Pools,
    open: RefCell<Vec<Rc<Device>>>,
    survey: RefCell<Option<(Rc<[RdmaPort]>, Instant)>>,
}

impl Devices {
    pub fn new(pools: Pools) -> Self {
        Self {
            trusts_all: Rc::default(),
            pools,
            open: RefCell::default(),
            survey: RefCell::default(),
        }
    }

    pub fn get(&self, context: Context) -> io::Result<Rc<Device>> {
        let mut open = self.open.borrow_mut();
        if let Some(device) = open.iter().find(|device| device.domain.context() == context) {
            return Ok(device.clone());
        }
        let device = Device::open(context, self.pools.clone(), self.trusts_all.clone())
            .map_err(|error| io::Error::other(format!("{}: {error}", context.name())))?;
        open.push(device.clone());
        Ok(device)
    }

    /// Unpins the pool from the device that has `address`, if no link is on it.
    pub fn close_unless_used(&self, address: IpAddr) {
        let ports = self.ports();
        let Some(port) = ports.iter().find(|port| port.ips().any(|ip| ip == address)) else {
            return;
        };
        self.open.borrow_mut().retain(|device| {
            Rc::strong_count(device) > 1 || device.domain.context().name() != port.device
        });
    }

    pub fn ports(&self) -> Rc<[RdmaPort]> {
        let mut survey = self.survey.borrow_mut();
        survey.take_if(|(_, taken)| taken.elapsed() > SURVEY_LIFE);
        survey.get_or_insert_with(|| (rdma_ports().unwrap_or_default().into(), now())).0.clone()
    }
}

pub struct Device {
    pub memory: Memory,
    pub domain: Rc<Domain>,
    trusts_all: Rc<Cell<bool>>,
    /// The half of the completion queue that receives cannot fill.
    sends: Semaphore,
    completions: Rc<CompletionQueue>,
    receives: Rc<ReceiveQueue>,
    /// Messages that peers are entitled to send. The receive queue holds a buffer for each.
    promised: Cell<usize>,
    /// By queue pair number.
    links: RefCell<BTreeMap<u32, Weak<Link>>>,
    /// Its own scope, because it outlives whichever task first needed the device.
    poller: Scope,
}

impl Device {
    fn open(context: Context, pools: Pools, trusts_all: Rc<Cell<bool>>) -> io::Result<Rc<Self>> {
        let domain = Rc::new(Domain::new(context)?);
        let memory = Memory::register(&domain, pools)?;
        let completions = Rc::new(CompletionQueue::new(&domain)?);
        let half_depth = completions.depth() / 2;
        let device = Rc::new(Self {
            memory,
            trusts_all,
            sends: Semaphore::new(half_depth),
            completions: completions.clone(),
            receives: Rc::new(ReceiveQueue::new(&domain, half_depth)?),
            domain,
            promised: Cell::new(0),
            links: RefCell::default(),
            poller: Scope::default(),
        });
        let polled = Rc::downgrade(&device);
        device.poller.spawn(async move {
            if let Err(error) = poll(&polled, &completions).await {
                tracing::error!("cannot wait for {}: {error}", context.name());
            }
        });
        Ok(device)
    }

    pub fn queue_pair(&self, role: Role) -> io::Result<QueuePair<[Permit; 2]>> {
        QueuePair::new(&self.domain, &self.completions, Some(&self.receives), role)
    }

    /// A caller's, in another domain than that of the pool.
    pub fn confined_queue_pair(&self, domain: &Rc<Domain>) -> io::Result<QueuePair<[Permit; 2]>> {
        QueuePair::new(domain, &self.completions, None, Role::Caller)
    }

    /// Some drivers grant remote access whatever they are asked, which would open the pool to a peer
    /// that has proved nothing. The message is short, so that it fits in a rejection.
    pub fn check_closed<T>(&self, started: &QueuePair<T>) -> io::Result<()> {
        if !self.trusts_all.get() && started.grants_access()? {
            let name = self.domain.context().name();
            return Err(io::Error::other(format!("{name} cannot deny remote access; use TCP")));
        }
        Ok(())
    }

    /// A place in the completion queue. Stalled peers can hold them all, as they can the pool.
    pub async fn place_for_a_send(&self) -> Permit {
        if let Some(place) = self.sends.try_acquire(1) {
            return place;
        }
        let _want = self.memory.own().want();
        self.sends.acquire(1).await
    }

    pub fn attach(&self, number: u32, link: &Rc<Link>) {
        self.links.borrow_mut().insert(number, Rc::downgrade(link));
    }

    /// Forgets a link whose queue pair is gone, and the messages that were promised to it.
    pub fn detach(&self, number: u32, unused_promises: usize) {
        self.links.borrow_mut().remove(&number);
        // The number may be given out again, so nothing that bears it may stay queued.
        self.reap();
        self.receives.reclaim();
        self.promised.update(|promised| promised - unused_promises);
        // A peer that overran its credits has used buffers that were promised to others.
        let _ = self.stock(self.promised.get());
    }

    /// Makes sure of a buffer for one more message.
    pub fn promise(&self) -> io::Result<()> {
        self.stock(self.promised.get() + 1)?;
        self.promised.update(|promised| promised + 1);
        Ok(())
    }

    pub fn promise_kept(&self) {
        self.promised.update(|promised| promised - 1);
    }

    fn stock(&self, needed: usize) -> io::Result<()> {
        while self.receives.waiting() < needed + SPARE_RECEIVES {
            if let Err(error) = self.memory.slot().and_then(|slot| self.receives.post(slot)) {
                return if self.receives.waiting() < needed { Err(error) } else { Ok(()) };
            }
        }
        Ok(())
    }

    /// Hands each completion to its link, and says how many there were.
    pub fn reap(&self) -> usize {
        self.completions.drain(|completion| {
            let received = self.receives.take(&completion);
            let number = completion.queue_pair_number();
            let link = self.links.borrow().get(&number).and_then(Weak::upgrade);
            if let Some(link) = link {
                link.complete(&completion, received);
            }
        })
    }
}

async fn poll(device: &Weak<Device>, completions: &CompletionQueue) -> io::Result<()> {
    let reap = || device.upgrade().map_or(0, |device| device.reap());
    loop {
        let mut last_busy = now();
        while last_busy.elapsed() < SPIN {
            yield_now().await;
            if reap() > 0 {
                last_busy = now();
            }
        }
        completions.arm()?;
        if reap() > 0 {
            continue;
        }
        if !device.upgrade().is_some_and(|device| device.memory.has_annexes()) {
            readable(completions).await?;
        } else if timeout(ANNEX_LINGER, readable(completions)).await.is_err()
            && let Some(device) = device.upgrade()
        {
            device.memory.release_idle_annexes();
        }
    }
}
