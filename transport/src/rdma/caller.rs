//! The calling end of an RDMA connection. It lends memory, and the server moves the data.
//!
//! The first link shares its protection domain with the pool, and so grants no remote access
//! unless the server is allowed all of that. Any other server is lent memory on a confined rail.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::channel::oneshot;
use futures::future::{LocalBoxFuture, try_join, try_join4};
use penstock_runtime::{Buffer, Permit, Semaphore, Signal, Task, spawn, timeout};
use slab::Slab;

use super::device::Devices;
use super::dial::Line;
use super::frame::{
    self, CallFrame, CallHead, CallerFrame, EAGER_BYTES, MAX_EXTENTS, Reply, ServerFrame, Terms,
};
use super::link::{Ending, Link};
use super::memory::patiently;
use super::rails::{Booking, Bundle};
use super::verbs::{Extent, Lent, Room, Span};
use crate::{
    Call, Channel, Endpoint, Error, Fabric, MAX_CALLS_IN_FLIGHT, Message, Reach, Route,
    SMALL_HEAD_BYTES, STALL_LIMIT,
};

/// How long a connection goes without a pulse, if nobody says how far its server is trusted.
const VERDICT_LIMIT: Duration = STALL_LIMIT.saturating_mul(2);

pub struct RdmaChannel {
    shared: Rc<Shared>,
    _traffic: Task<()>,
}

struct Shared {
    link: Rc<Link>,
    rails: Bundle,
    peer: Endpoint,
    reach: OnceCell<Reach>,
    pulse: Extent,
    turns: Semaphore,
    credits: Cell<usize>,
    /// By tag.
    waiting: RefCell<Slab<Waiting>>,
    outbox: RefCell<VecDeque<Unsent>>,
    failure: OnceCell<Error>,
    failed: Signal,
}

enum Unsent {
    /// One of those waiting, with its tag.
    Call(usize, Call),
    Pulse,
}

struct Waiting {
    reply: oneshot::Sender<Message>,
    /// `None` until the call is sent.
    loan: Option<Loan>,
    _turn: Permit,
}

/// What the server may touch until it has replied.
struct Loan {
    reply_limit: usize,
    reply_room: Option<Lent<Room>>,
    spans: Vec<Lent<Span>>,
    _booking: Booking,
}

impl RdmaChannel {
    pub fn new(devices: Rc<Devices>, line: Line, peer: Endpoint, terms: Terms) -> Self {
        let shared = Rc::new(Shared {
            link: line.link.clone(),
            rails: Bundle::new(line.link.clone()),
            peer,
            reach: OnceCell::new(),
            pulse: line.pulse(),
            turns: Semaphore::new(MAX_CALLS_IN_FLIGHT),
            credits: Cell::new(terms.credits.into()),
            waiting: RefCell::default(),
            outbox: RefCell::default(),
            failure: OnceCell::new(),
            failed: Signal::default(),
        });
        let this = shared.clone();
        let traffic = spawn(async move {
            let lending = this.keep_lending(&line, devices, &terms);
            let parts = try_join4(this.receive(), this.link.watch(), this.send(), lending);
            let Err(error) = parts.await;
            this.fail(&error.to_string());
        });
        Self { shared, _traffic: traffic }
    }
}

impl Shared {
    fn allow(&self, reach: Reach) {
        if self.reach.set(reach).is_ok() && reach == Reach::Pool {
            match self.link.grant_access() {
                Ok(()) => self.outbox.borrow_mut().push_front(Unsent::Pulse),
                Err(error) => self.link.fail(format!("cannot lend memory: {error}")),
            }
        }
        self.link.changed.notify();
    }

    /// Keeps up the rails and the pulse that go with the server's reach.
    async fn keep_lending(&self, line: &Line, devices: Rc<Devices>, terms: &Terms) -> Ending {
        let verdict = self.link.changed.until(|| self.reach.get().is_some());
        let _ = timeout(VERDICT_LIMIT, verdict).await;
        match self.reach.get_or_init(|| Reach::Messages) {
            Reach::Messages => self.rails.confine(&devices, self.peer, terms).await,
            Reach::Pool => {
                let growth = self.rails.grow(devices, self.peer, terms);
                Ok(try_join(line.feel_pulse(), growth).await?.0)
            }
        }
    }

    async fn until_able_to_lend(&self) {
        if self.reach.get() != Some(&Reach::Pool) {
            self.allow(Reach::Messages);
            self.link.changed.until(|| self.rails.is_confined()).await;
        }
    }

    async fn send(&self) -> Ending {
        loop {
            let next = || (self.credits.get() > 0).then(|| self.outbox.borrow_mut().pop_front())?;
            let next = self.link.changed.until_some(next).await;
            self.credits.update(|credits| credits - 1);
            match next {
                Unsent::Call(tag, call) => self.send_call(tag, call).await?,
                Unsent::Pulse => {
                    self.link.send(&CallerFrame::Pulse(self.pulse), &[]).await?;
                }
            }
        }
    }

    async fn send_call(&self, tag: usize, call: Call) -> io::Result<()> {
        let (reply_limit, message) = (call.reply_limit(), call.message);
        let is_eager = message.head.len() + message.payload.len() <= EAGER_BYTES;
        if !is_eager || reply_limit > EAGER_BYTES {
            self.until_able_to_lend().await;
        }
        let segments = message.payload.segments();
        let (carried, lent) = segments.split_at(if is_eager { segments.len() } else { 0 });
        let lent_bytes = lent.iter().map(Bytes::len).sum::<usize>();
        let booking = self.rails.book(lent_bytes + reply_limit);
        let (rail, memory) = (booking.link(), &booking.link().device.memory);

        // On a confined rail, each extent costs a registration.
        let max_extents = if rail.is_confined() { 1 } else { MAX_EXTENTS };
        let mut spans = Vec::new();
        for span in memory.gather(lent, max_extents).await? {
            spans.push(rail.lend_span(span).await?);
        }
        let lent_payload = spans.iter().map(Lent::extent).collect();
        let head = if is_eager || message.head.len() <= SMALL_HEAD_BYTES {
            CallHead::Here(message.head.to_vec())
        } else {
            let span = rail.lend_span(memory.span(&message.head).await?).await?;
            let (kind, extent) = (message.kind(), span.extent());
            spans.push(span);
            CallHead::Lent { kind, extent }
        };
        let reply_room = match reply_limit {
            ..=EAGER_BYTES => None,
            _ => Some(rail.lend_room(memory.room(reply_limit).await?).await?),
        };
        patiently(|| self.link.expect()).await?;

        let frame = CallFrame {
            tag: tag as u16,
            depth: self.waiting.borrow().len() as u16,
            rail: booking.rail(),
            reply_limit: reply_limit as u32,
            reply_room: reply_room.as_ref().map(Lent::extent),
            head,
            lent_payload,
        };
        // The entry is missing only if the link is closed, and then nothing can be sent.
        if let Some(waiting) = self.waiting.borrow_mut().get_mut(tag) {
            waiting.loan = Some(Loan { reply_limit, reply_room, spans, _booking: booking });
        }
        self.link.send(&CallerFrame::Call(frame), carried).await.map(drop)
    }

    async fn receive(&self) -> Ending {
        loop {
            let mut slot = self.link.receive().await;
            let (frame, carried_bytes): (ServerFrame, _) = frame::decode(&slot)?;
            slot.truncate(carried_bytes);
            if let Some(reply) = frame.reply {
                self.deliver(reply, slot)?;
            } else {
                // Spending these credits tells the server that it may send another notice.
                drop(slot);
                patiently(|| self.link.expect()).await?;
            }
            self.credits.update(|credits| credits + usize::from(frame.credits));
            self.link.changed.notify();
        }
    }

    fn deliver(&self, reply: Reply, carried: Buffer) -> io::Result<()> {
        let mut waiting = self.waiting.borrow_mut();
        let tag = usize::from(reply.tag);
        let Some(loan) = waiting.get_mut(tag).and_then(|call| call.loan.as_mut()) else {
            return Err(io::Error::other("a reply answers no call"));
        };
        let payload_bytes = reply.written_payload_bytes as usize;
        let written_bytes = payload_bytes + reply.written_head_bytes as usize;
        if reply.head.len() + carried.len() + written_bytes > loan.reply_limit {
            return Err(io::Error::other("a reply is longer than its call allowed"));
        }
        let read_bytes = loan.spans.iter().map(|span| span.memory().len()).sum::<usize>();
        self.rails.moved(written_bytes + read_bytes);
        let (head, payload) = match loan.reply_room.take_if(|_| written_bytes > 0) {
            Some(room) => {
                let mut written = room.take_back().into_buffer();
                written.truncate(written_bytes);
                let mut written = written.freeze();
                let payload = written.split_to(payload_bytes);
                (if written.is_empty() { reply.head.into() } else { written }, payload)
            }
            None if written_bytes > 0 => return Err(io::Error::other("a reply names no room")),
            None if carried.is_empty() => (reply.head.into(), Bytes::new()),
            None => (reply.head.into(), carried.freeze()),
        };
        let message = Message { head, payload: payload.into() };
        message.check().map_err(io::Error::other)?;
        let _ = waiting.remove(tag).reply.send(message);
        Ok(())
    }

    fn fail(&self, cause: &str) -> Error {
        // The queue pairs go first: only then may the loans return to the pool.
        self.rails.close();
        self.outbox.take();
        self.waiting.take();
        let lost = || Error::Lost { peer: self.peer, cause: cause.into() };
        self.failed.notify();
        self.failure.get_or_init(lost).clone()
    }
}

impl Channel for RdmaChannel {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Message, Error>> {
        let shared = &*self.shared;
        Box::pin(async move {
            call.message.check()?;
            let turn = shared.turns.acquire(1).await;
            if let Some(failure) = shared.failure.get() {
                return Err(failure.clone());
            }
            let (reply, replied) = oneshot::channel();
            let tag =
                shared.waiting.borrow_mut().insert(Waiting { reply, loan: None, _turn: turn });
            shared.outbox.borrow_mut().push_back(Unsent::Call(tag, call));
            shared.link.changed.notify();
            replied.await.map_err(|_| shared.fail("it was closed"))
        })
    }

    fn close(&self) {
        self.shared.fail("it was closed");
    }

    fn is_open(&self) -> bool {
        self.shared.failure.get().is_none()
    }

    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.shared.failed.until(|| !self.is_open()))
    }

    fn route(&self) -> Route {
        Route { fabric: Fabric::Rdma, fallback_reason: None }
    }

    fn allow(&self, reach: Reach) {
        self.shared.allow(reach);
    }
}

impl Drop for RdmaChannel {
    fn drop(&mut self) {
        self.close();
    }
}
