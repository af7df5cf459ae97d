//! The serving end of an RDMA connection.
//!
//! A call passes three stages, each in order of arrival: `admit` finds it a buffer and starts to
//! read it, `dispatch` gives it to the session, and `answer` writes and sends the reply.

use std::cell::{OnceCell, RefCell};
use std::collections::VecDeque;
use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{try_join3, try_join5};
use penstock_runtime::{Buffer, Counter, Permit, Semaphore, Task, spawn, timeout};

use super::credits::{Credits, MIN_WINDOW};
use super::frame::{self, CallFrame, CallerFrame, EAGER_BYTES, Hello, Reply, ServerFrame, Terms};
use super::intake::Intake;
use super::link::{Ending, Link, Transfer, log_ending};
use super::listener::{self, Framing};
use super::memory::patiently;
use super::pulse;
use super::rails::{Doors, Junction, MAX_RAILS};
use super::verbs::{Extent, Span, Work};
use crate::fair::{Hall, Order, PACE_STEP_BYTES, Seat};
use crate::{
    MAX_CALLS_IN_FLIGHT, MAX_CONNECTIONS, Message, Payload, Peer, Request, SMALL_HEAD_BYTES,
};

/// How long a caller has to offer a pulse, without which its going would never be noticed.
const PULSE_LIMIT: Duration = Duration::from_secs(60);

const WRITES: Counter = Counter("rdma_writes");
const WRITE_BYTES: Counter = Counter("rdma_write_bytes");

/// Penstock's own framing, in which each call costs a credit.
pub struct Credited(pub Rc<Hall>, pub Doors);

impl Framing for Credited {
    /// All the links that the hall can lead to: guests' with their rails, and strangers'.
    const MAX_CONNECTIONS: usize = MAX_CONNECTIONS * (MAX_RAILS + 1);

    fn accept(
        &self,
        link: &Rc<Link>,
        peer: SocketAddr,
        greeting: &[u8],
        read_depth: u8,
    ) -> io::Result<Task<()>> {
        let hello: Hello = frame::decode_greeting(greeting)?;
        let Self(hall, doors) = self;
        if hello.join.is_some() {
            return doors.junctions.accept(link, peer, greeting, read_depth);
        }
        let seat = hall.admit(Peer { rdma_door: Some(link.id.local_address()?), ..peer.into() })?;
        let (mut credits, junction) =
            (Credits::default(), doors.junctions.open(link, &seat.patron)?);
        for _ in 0..MIN_WINDOW {
            link.expect()?;
            credits.buffer_posted();
        }
        let terms = Terms {
            credits: credits.grant(),
            token: junction.token,
            countersign: junction.countersign,
            doors: doors.offer(),
        };
        listener::welcome(link, &hello, read_depth, terms)?;
        Ok(spawn(Connection::new(link.clone(), seat, junction, credits).run()))
    }
}

struct Connection {
    link: Rc<Link>,
    seat: Seat,
    junction: Rc<Junction>,
    credits: RefCell<Credits>,
    pulse: OnceCell<Extent>,
    /// Both queues are bounded by the turns that their entries hold.
    admitted: RefCell<VecDeque<(Return, Order, Intake)>>,
    replies: RefCell<VecDeque<(Return, Message)>>,
}

/// Where a call's reply is to go.
struct Return {
    tag: u16,
    limit: usize,
    room: Option<Extent>,
    rail: u16,
    _turn: Permit,
}

/// A reply that waits for its data to land, or for those before it: replies keep their order.
struct Outgoing {
    reply: Reply,
    carried: Payload,
    landing: Option<Transfer>,
    _to: Return,
}

impl Outgoing {
    fn is_ready(&self) -> bool {
        self.landing.as_ref().is_none_or(Transfer::is_over)
    }
}

impl Connection {
    fn new(link: Rc<Link>, seat: Seat, junction: Rc<Junction>, credits: Credits) -> Rc<Self> {
        Rc::new(Self {
            link,
            seat,
            junction,
            credits: RefCell::new(credits),
            pulse: OnceCell::new(),
            admitted: RefCell::default(),
            replies: RefCell::default(),
        })
    }

    async fn run(self: Rc<Self>) {
        let patron = &self.seat.patron;
        let watches = try_join3(self.beat(), patron.hold_to(&self.link.pace), patron.watch());
        let Err(error) =
            try_join5(self.link.watch(), self.admit(), self.dispatch(), self.answer(), watches)
                .await;
        log_ending(patron.address, &error);
    }

    async fn beat(&self) -> Ending {
        match timeout(PULSE_LIMIT, self.link.changed.until_some(|| self.pulse.get())).await {
            Ok(&pulse) => pulse::beat(&self.link, pulse).await,
            Err(_) if self.junction.has_vital_rail.get() => pending().await,
            Err(_) => Err(io::Error::other("it has offered no pulse")),
        }
    }

    async fn admit(&self) -> Ending {
        let turns = Semaphore::new(MAX_CALLS_IN_FLIGHT);
        let probe = self.link.receive().await;
        drop(probe);
        loop {
            let mut slot = self.link.receive().await;
            let (frame, carried_bytes) = frame::decode(&slot)?;
            slot.truncate(carried_bytes);
            let depth = match frame {
                CallerFrame::Call(call) => {
                    let depth = call.depth;
                    self.admit_call(call, slot, turns.acquire(1).await).await?;
                    depth
                }
                CallerFrame::Pulse(pulse) => {
                    drop(slot);
                    self.pulse.set(pulse).map_err(|_| io::Error::other("it has two pulses"))?;
                    0
                }
            };
            // A stranger gets no more receive buffers than every connection is due.
            let depth = if self.seat.patron.is_stranger() { 0 } else { depth };
            self.credits.borrow_mut().call_admitted(depth);
            self.link.changed.notify();
            patiently(|| self.restock()).await?;
            self.link.changed.notify();
        }
    }

    async fn admit_call(&self, call: CallFrame, carried: Buffer, turn: Permit) -> io::Result<()> {
        let CallFrame { tag, rail, reply_limit, reply_room, head, lent_payload, .. } = call;
        let to = Return { tag, limit: reply_limit as usize, room: reply_room, rail, _turn: turn };
        let (rail, patron) = (self.junction.rail(rail)?, &self.seat.patron);
        let (order, intake) = Intake::begin(&rail, patron, head, carried, &lent_payload).await?;
        self.admitted.borrow_mut().push_back((to, order, intake));
        Ok(())
    }

    /// Posts the buffers that this connection is due, and those it could use if there are plenty.
    fn restock(&self) -> io::Result<()> {
        let mut credits = self.credits.borrow_mut();
        let is_plenty = || self.link.device.memory.has_slots_to_spare();
        while credits.held() < MIN_WINDOW || credits.held() < credits.window() && is_plenty() {
            match self.link.expect() {
                Ok(()) => credits.buffer_posted(),
                Err(error) if credits.held() == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(())
    }

    async fn dispatch(self: &Rc<Self>) -> Ending {
        loop {
            let next = || {
                let mut admitted = self.admitted.borrow_mut();
                admitted.front()?.2.is_ready().then(|| admitted.pop_front())?
            };
            let (to, order, intake) = self.link.changed.until_some(next).await;
            let request = Request { tag: to.tag, message: intake.finish()? };
            let connection = Rc::downgrade(self);
            spawn(async move {
                let reply = order.serve(request).await;
                let Some(connection) = connection.upgrade() else {
                    return;
                };
                match reply {
                    Ok(reply) => connection.replies.borrow_mut().push_back((to, reply)),
                    Err(error) => connection.link.fail(error.to_string()),
                }
                connection.link.changed.notify();
            })
            .detach();
        }
    }

    async fn answer(&self) -> Ending {
        let mut outgoing = VecDeque::<Outgoing>::new();
        loop {
            // The probe was no call.
            let calls = || self.link.received().saturating_sub(1);
            let notice_is_due = || self.credits.borrow().notice_is_due(calls());
            let can_send = || outgoing.front().is_some_and(Outgoing::is_ready);
            let has_work = || can_send() || !self.replies.borrow().is_empty() || notice_is_due();
            self.link.changed.until(has_work).await;
            if let Some(ready) = outgoing.pop_front_if(|first| first.is_ready()) {
                self.send(ready).await?;
                continue;
            }
            let next = self.replies.borrow_mut().pop_front();
            if let Some((to, message)) = next {
                outgoing.push_back(self.reply(to, &message).await?);
            } else {
                let credits = self.credits.borrow_mut().grant_by_notice();
                self.link.send(&ServerFrame { credits, reply: None }, &[]).await?;
            }
        }
    }

    /// Starts to write what a SEND cannot carry.
    async fn reply(&self, to: Return, Message { head, payload }: &Message) -> io::Result<Outgoing> {
        let too_long = || io::Error::other("a reply is longer than its call allowed");
        let total_bytes = head.len() + payload.len();
        if total_bytes > to.limit {
            return Err(too_long());
        }
        let mut reply = Reply {
            tag: to.tag,
            head: Vec::new(),
            written_payload_bytes: 0,
            written_head_bytes: 0,
        };
        if total_bytes <= EAGER_BYTES {
            reply.head = head.to_vec();
            return Ok(Outgoing { reply, carried: payload.clone(), landing: None, _to: to });
        }
        let room = to.room.filter(|room| total_bytes <= room.bytes as usize);
        let (room, rail) = (room.ok_or_else(too_long)?, self.junction.rail(to.rail)?);
        let mut spans = rail.device.memory.gather(payload.segments(), usize::MAX).await?;
        reply.written_payload_bytes = payload.len() as u32;
        if head.len() <= SMALL_HEAD_BYTES {
            reply.head = head.to_vec();
        } else {
            spans.push(rail.device.memory.span(head).await?);
            reply.written_head_bytes = head.len() as u32;
        }
        write(&rail, spans.into(), room).await?;
        // On one link, a SEND is placed after the WRITEs before it, and need not wait for them.
        let landing =
            if Rc::ptr_eq(&rail, &self.link) { None } else { Some(land(rail, room).await?) };
        Ok(Outgoing { reply, carried: Payload::default(), landing, _to: to })
    }

    async fn send(&self, outgoing: Outgoing) -> io::Result<()> {
        outgoing.landing.as_ref().map_or(Ok(()), Transfer::outcome)?;
        let credits = self.credits.borrow_mut().grant();
        let frame = ServerFrame { credits, reply: Some(outgoing.reply) };
        self.link.send(&frame, outgoing.carried.segments()).await.map(drop)
    }
}

async fn write(
    link: &Link,
    mut spans: VecDeque<Span>,
    Extent { mut address, key, .. }: Extent,
) -> io::Result<()> {
    let max_gather = link.with_queue_pair(|queue_pair| queue_pair.max_gather())?;
    while !spans.is_empty() {
        let (mut from, mut bytes) = (Vec::new(), 0);
        while from.len() < max_gather
            && bytes < PACE_STEP_BYTES
            && let Some(span) = spans.front_mut()
        {
            let part = span.split_to(span.len().min(PACE_STEP_BYTES - bytes));
            spans.pop_front_if(|rest| rest.len() == 0);
            bytes += part.len();
            from.push(part);
        }
        link.post(Work::Write { from, address, key }).await?;
        WRITES.add(1);
        WRITE_BYTES.add(bytes);
        link.port_bytes.add(bytes);
        address = address.wrapping_add(bytes as u64);
    }
    Ok(())
}

/// A WRITE completes once the peer's device has the data, which a SEND through another device
/// could still overtake on the way to memory. A READ behind it is answered only after that.
async fn land(link: Rc<Link>, room: Extent) -> io::Result<Transfer> {
    let into = Rc::new(link.device.memory.room(1).await?);
    let last = link.post(Work::Read { from: Extent { bytes: 1, ..room }, into, offset: 0 }).await?;
    Ok(Transfer { link, last })
}
