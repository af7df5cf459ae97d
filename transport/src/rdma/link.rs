//! What both ends of a connection have: a queue pair, an inbox, and the watch for its end.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;

use borsh::BorshSerialize;
use bytes::Bytes;
use futures::future::try_join3;
use penstock_runtime::{Buffer, Counter, Permit, Semaphore, Signal, sleep};

use super::device::Device;
use super::frame;
use super::memory::{cannot_pin, patiently};
use super::verbs::{
    CmId, Completion, Domain, Event, Lent, QueuePair, Role, Room, SEND_QUEUE_DEPTH, Span, Work,
};
use crate::STALL_LIMIT;
use crate::fair::Pace;

const SENDS: Counter = Counter("rdma_sends");
const INLINE_SENDS: Counter = Counter("rdma_inline_sends");

const HUNG_UP: &str = "the peer closed the connection";

/// How many times the send queue is looked at within [`STALL_LIMIT`].
const STALL_CHECKS: u32 = 10;

/// The outcome of a task that runs for as long as its connection is sound.
pub type Ending = io::Result<Infallible>;

/// A posted request. Earlier ones have completed by the time it has.
#[derive(Clone, Copy, Default)]
pub struct Ticket(u64);

/// Requests on some link, up to a ticket.
pub struct Transfer {
    pub link: Rc<Link>,
    pub last: Ticket,
}

impl Transfer {
    /// Whether they have all succeeded, or the link has failed.
    pub fn is_over(&self) -> bool {
        let completed = self.link.with_queue_pair(|queue_pair| queue_pair.progress().1);
        !self.link.is_sound() || completed.is_ok_and(|completed| completed >= self.last.0)
    }

    /// How they went, once they are over.
    pub fn outcome(&self) -> io::Result<()> {
        self.link.fault.get().map_or(Ok(()), |cause| Err(io::Error::other(cause.clone())))
    }
}

pub struct Link {
    pub device: Rc<Device>,
    pub id: CmId,
    /// Notified at each completion. The ends use it for their own queues too.
    pub changed: Rc<Signal>,
    /// The bytes that READs and WRITEs have moved through this link's port.
    pub port_bytes: Counter,
    /// Of the requests that are posted.
    pub pace: Pace,
    /// A domain of its own, in which nothing is registered but what is lent on this link.
    confinement: Option<Rc<Domain>>,
    /// For a rail, that of its connection's first link.
    first_changed: OnceCell<Rc<Signal>>,
    /// `None` once the link is closed.
    queue_pair: RefCell<Option<QueuePair<[Permit; 2]>>>,
    send_queue: Semaphore,
    posted: Signal,
    /// Messages that the peer may still send.
    expected: Cell<usize>,
    received: Cell<u64>,
    /// Bounded by what was expected.
    inbox: RefCell<VecDeque<Buffer>>,
    fault: OnceCell<String>,
    /// The fault is only that the peer has hung up.
    is_left: Cell<bool>,
}

impl Link {
    pub fn new(device: Rc<Device>, id: CmId, role: Role) -> io::Result<Rc<Self>> {
        Self::around(device.queue_pair(role)?, device, id, None)
    }

    /// A caller's rail through which the server can reach what it is lent, and not the pool.
    pub fn confined(device: Rc<Device>, id: CmId) -> io::Result<Rc<Self>> {
        let domain = Rc::new(Domain::new(device.domain.context())?);
        Self::around(device.confined_queue_pair(&domain)?, device, id, Some(domain))
    }

    fn around(
        queue_pair: QueuePair<[Permit; 2]>,
        device: Rc<Device>,
        id: CmId,
        confinement: Option<Rc<Domain>>,
    ) -> io::Result<Rc<Self>> {
        queue_pair.prepare(&id)?;
        let number = queue_pair.number();
        let port = format!("{}/{}", device.domain.context().name(), id.port_number());
        let link = Rc::new(Self {
            device,
            id,
            changed: Rc::default(),
            port_bytes: Counter::named(&format!("rdma_bytes:{port}")),
            pace: Pace::default(),
            confinement,
            first_changed: OnceCell::new(),
            queue_pair: RefCell::new(Some(queue_pair)),
            send_queue: Semaphore::new(SEND_QUEUE_DEPTH),
            posted: Signal::default(),
            expected: Cell::new(0),
            received: Cell::new(0),
            inbox: RefCell::default(),
            fault: OnceCell::new(),
            is_left: Cell::new(false),
        });
        link.device.attach(number, &link);
        Ok(link)
    }

    pub fn with_queue_pair<T>(
        &self,
        act: impl FnOnce(&mut QueuePair<[Permit; 2]>) -> T,
    ) -> io::Result<T> {
        self.queue_pair.borrow_mut().as_mut().map(act).ok_or_else(|| {
            self.fault.get().map_or_else(closed, |cause| io::Error::other(cause.clone()))
        })
    }

    pub fn is_confined(&self) -> bool {
        self.confinement.is_some()
    }

    /// Opens all that is registered in the link's domain to the peer.
    pub fn grant_access(&self) -> io::Result<()> {
        self.with_queue_pair(|queue_pair| queue_pair.grant_access())?
    }

    pub async fn lend_span(&self, span: Span) -> io::Result<Lent<Span>> {
        let (bytes, mut lent) = (span.len(), Lent::span(span));
        self.confine(bytes, |domain| lent.confine(domain)).await.map(|()| lent)
    }

    pub async fn lend_room(&self, room: Room) -> io::Result<Lent<Room>> {
        let (bytes, mut lent) = (room.len(), Lent::room(room));
        self.confine(bytes, |domain| lent.confine(domain)).await.map(|()| lent)
    }

    async fn confine(
        &self,
        bytes: usize,
        mut register: impl FnMut(&Rc<Domain>) -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(domain) = &self.confinement else { return Ok(()) };
        patiently(|| register(domain)).await.map_err(|error| cannot_pin(bytes, &error))
    }

    /// Makes sure of a buffer for one more message from the peer.
    pub fn expect(&self) -> io::Result<()> {
        self.with_queue_pair(|_| self.device.promise())??;
        self.expected.update(|expected| expected + 1);
        Ok(())
    }

    /// How many messages have ever arrived.
    pub fn received(&self) -> u64 {
        self.received.get()
    }

    pub async fn receive(&self) -> Buffer {
        self.changed.until_some(|| self.inbox.borrow_mut().pop_front()).await
    }

    /// Sends a frame behind a payload that fits the same slot.
    pub async fn send(&self, frame: &impl BorshSerialize, payload: &[Bytes]) -> io::Result<Ticket> {
        let (inline_bytes, max_gather) = self
            .with_queue_pair(|queue_pair| (queue_pair.inline_bytes(), queue_pair.max_gather()))?;
        let tail = frame::encode_tail(frame, payload.iter().map(Bytes::len).sum())?;
        SENDS.add(1);
        if payload.is_empty() && tail.len() <= inline_bytes {
            INLINE_SENDS.add(1);
            return self.post(Work::SendInline(tail)).await;
        }
        let memory = &self.device.memory;
        let mut spans: Vec<Span> = memory.gather(payload, max_gather - 1).await?;
        spans.push(memory.span(&tail.into()).await?);
        self.post(Work::Send(spans)).await
    }

    /// Waits for a place in the send queue, but not for the work to be done.
    pub async fn post(&self, work: Work) -> io::Result<Ticket> {
        let places = [self.send_queue.acquire(1).await, self.device.place_for_a_send().await];
        self.with_queue_pair(|queue_pair| {
            let bytes = work.bytes();
            queue_pair.post(work, places)?;
            self.pace.expect(bytes);
            self.posted.notify();
            Ok(Ticket(queue_pair.progress().0))
        })?
    }

    pub fn is_sound(&self) -> bool {
        self.fault.get().is_none()
    }

    pub fn is_closed(&self) -> bool {
        self.queue_pair.borrow().is_none()
    }

    /// Called while the device's queue is being drained, so it only takes notes.
    pub fn complete(&self, completion: &Completion, received: Option<Buffer>) {
        if let Some(failure) = completion.failure() {
            self.fail(failure);
        }
        if !completion.is_receive() {
            if let Ok(Some(work)) = self.with_queue_pair(|it| it.retire(completion)) {
                self.pace.advance(work.bytes());
            }
        } else if self.expected.get() == 0 {
            self.fail("the peer sent a message that it had no credit for".into());
        } else {
            self.expected.update(|expected| expected - 1);
            self.device.promise_kept();
            self.received.update(|received| received + 1);
            self.inbox.borrow_mut().extend(received.filter(|_| self.fault.get().is_none()));
        }
        self.notify();
    }

    /// Has [`watch`](Self::watch) end with this cause, unless there is an earlier one.
    pub fn fail(&self, cause: String) {
        let _ = self.fault.set(cause);
        self.notify();
    }

    /// Has [`watch`](Self::watch) end as if the peer had closed this very link.
    pub fn note_hang_up(&self) {
        self.is_left.update(|is_left| is_left || self.is_sound());
        self.fail(HUNG_UP.into());
    }

    /// Has this rail's completions and failure wake those who wait on `first`.
    pub fn report_to(&self, first: &Self) {
        self.first_changed.get_or_init(|| first.changed.clone());
    }

    fn notify(&self) {
        self.changed.notify();
        if let Some(changed) = self.first_changed.get() {
            changed.notify();
        }
    }

    /// Waits for the link to fail, stall, or be closed by the peer.
    pub async fn watch(&self) -> Ending {
        let fault = async {
            let cause = self.changed.until_some(|| self.fault.get()).await;
            let kind =
                if self.is_left.get() { ErrorKind::ConnectionReset } else { ErrorKind::Other };
            Ending::Err(io::Error::new(kind, cause.clone()))
        };
        Ok(try_join3(fault, self.watch_events(), self.watch_progress()).await?.0)
    }

    pub async fn watch_events(&self) -> Ending {
        loop {
            match self.id.event().await? {
                Event::Failed(cause) => return Err(io::Error::other(cause)),
                Event::Disconnected | Event::Rejected(_) => {
                    return Err(io::Error::new(ErrorKind::ConnectionReset, HUNG_UP));
                }
                _ => {}
            }
        }
    }

    async fn watch_progress(&self) -> Ending {
        let progress = || self.with_queue_pair(|queue_pair| queue_pair.progress());
        let mut checks_without_progress = 0;
        while checks_without_progress < STALL_CHECKS {
            self.posted
                .until(|| !progress().is_ok_and(|(posted, completed)| posted == completed))
                .await;
            let (_, before) = progress()?;
            sleep(STALL_LIMIT / STALL_CHECKS).await;
            let is_stuck = progress()?.1 == before;
            checks_without_progress = if is_stuck { checks_without_progress + 1 } else { 0 };
        }
        Err(io::Error::other("the peer stopped part-way through a message"))
    }

    /// Once this returns, neither the device nor the peer can touch memory through the link.
    pub fn close(&self) {
        let Some(queue_pair) = self.queue_pair.take() else {
            return;
        };
        self.fail(closed().to_string());
        let number = queue_pair.number();
        queue_pair.halt();
        self.id.disconnect();
        // Some devices discard a destroyed queue pair's completions, and their buffers with them.
        self.device.reap();
        drop(queue_pair);
        self.inbox.take();
        self.device.detach(number, self.expected.take());
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}

/// For a server: a caller that hangs up is no news.
pub fn log_ending(peer: SocketAddr, error: &io::Error) {
    if error.kind() == ErrorKind::ConnectionReset {
        tracing::debug!("{peer} has gone");
    } else {
        tracing::warn!("closed the RDMA connection from {peer}: {error}");
    }
}

fn closed() -> io::Error {
    io::Error::other("it was closed")
}
