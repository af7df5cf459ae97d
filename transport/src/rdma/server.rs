//! The serving end of an RDMA connection.
//!
//! A call passes three stages, each in order of arrival: `admit` finds it a buffer and starts to
//! read it, `dispatch` gives it to the session, and `answer` writes and sends the reply.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::{try_join, try_join5};
use penstock_runtime::{Counter, Permit, Semaphore, Task, random, sleep, spawn};

use super::credits::{Credits, MIN_WINDOW};
use super::frame::{
    self, CallFrame, EAGER_BYTES, Hello, PULSE_INTERVAL, Reply, ServerFrame, Welcome,
};
use super::intake::Intake;
use super::link::{Ending, Link, log_ending};
use super::listener::Framing;
use super::memory::patiently;
use super::verbs::{Extent, Offer, Span, Work};
use crate::{
    MAX_CALLS_IN_FLIGHT, MAX_CONNECTIONS, Message, Request, SMALL_HEAD_BYTES, Service, Session,
};

const WRITES: Counter = Counter("rdma_writes");
const WRITE_BYTES: Counter = Counter("rdma_write_bytes");

/// Penstock's own framing, in which each call costs a credit.
pub struct Credited(pub Rc<dyn Service>);

impl Framing for Credited {
    const MAX_CONNECTIONS: usize = MAX_CONNECTIONS;

    fn accept(
        &self,
        link: &Rc<Link>,
        peer: SocketAddr,
        greeting: &[u8],
        read_depth: u8,
    ) -> io::Result<Task<()>> {
        let hello: Hello = frame::decode_greeting(greeting)?;
        let connection = Connection::new(link.clone(), welcome(link, &hello, read_depth)?);
        Ok(spawn(connection.run(peer, self.0.accept(peer.into()), hello.pulse)))
    }
}

fn welcome(link: &Link, hello: &Hello, read_depth: u8) -> io::Result<Credits> {
    let mut credits = Credits::default();
    for _ in 0..MIN_WINDOW {
        link.expect()?;
        credits.buffer_posted();
    }
    let welcome = Welcome { mtu: hello.mtu.min(link.id.port_mtu()?), credits: credits.grant() };
    link.with_queue_pair(|queue_pair| {
        queue_pair.start(&link.id, welcome.mtu)?;
        link.id.accept(&Offer {
            queue_pair_number: queue_pair.number(),
            read_depth: read_depth.min(link.device.domain.read_depth()),
            private_data: &frame::encode_greeting(&welcome)?,
        })
    })??;
    Ok(credits)
}

struct Connection {
    link: Rc<Link>,
    credits: RefCell<Credits>,
    /// Both queues are bounded by the turns that their entries hold.
    admitted: RefCell<VecDeque<(Return, Intake)>>,
    replies: RefCell<VecDeque<(Return, Message)>>,
}

/// Where a call's reply is to go.
struct Return {
    tag: u16,
    limit: usize,
    room: Option<Extent>,
    _turn: Permit,
}

impl Connection {
    fn new(link: Rc<Link>, credits: Credits) -> Rc<Self> {
        Rc::new(Self {
            link,
            credits: RefCell::new(credits),
            admitted: RefCell::default(),
            replies: RefCell::default(),
        })
    }

    async fn run(self: Rc<Self>, peer: SocketAddr, session: Rc<dyn Session>, pulse: Extent) {
        let Err(error) = try_join5(
            self.link.watch(),
            self.admit(&*session),
            self.dispatch(&session),
            self.answer(),
            try_join(self.beat(pulse), session.await_introduction()),
        )
        .await;
        log_ending(peer, &error);
    }

    async fn admit(&self, session: &dyn Session) -> Ending {
        let turns = Semaphore::new(MAX_CALLS_IN_FLIGHT);
        loop {
            let mut slot = self.link.receive().await;
            let (call, carried_bytes): (CallFrame, _) = frame::decode(&slot)?;
            slot.truncate(carried_bytes);
            let to = Return {
                tag: call.tag,
                limit: call.reply_limit as usize,
                room: call.reply_room,
                _turn: turns.acquire(1).await,
            };
            let intake =
                Intake::begin(&self.link, session, call.head, slot, &call.lent_payload).await?;
            self.admitted.borrow_mut().push_back((to, intake));
            self.credits.borrow_mut().call_admitted(call.depth);
            self.link.changed.notify();
            patiently(|| self.restock()).await?;
            self.link.changed.notify();
        }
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

    async fn dispatch(self: &Rc<Self>, session: &Rc<dyn Session>) -> Ending {
        loop {
            let next = || {
                let mut admitted = self.admitted.borrow_mut();
                admitted.front()?.1.is_ready(&self.link).then(|| admitted.pop_front())?
            };
            let (to, intake) = self.link.changed.until_some(next).await;
            let request = Request { tag: to.tag, message: intake.finish()? };
            let (connection, session) = (Rc::downgrade(self), session.clone());
            spawn(async move {
                let reply = session.serve(request).await;
                let Some(connection) = connection.upgrade() else {
                    return;
                };
                match reply.and_then(|reply| reply.check().map(|()| reply)) {
                    Ok(reply) => connection.replies.borrow_mut().push_back((to, reply)),
                    Err(error) => connection.link.fail(error.to_string()),
                }
                connection.link.changed.notify();
            })
            .detach();
        }
    }

    async fn answer(&self) -> Ending {
        loop {
            let notice_is_due = || self.credits.borrow().notice_is_due(self.link.received());
            let has_work = || !self.replies.borrow().is_empty() || notice_is_due();
            self.link.changed.until(has_work).await;
            let next = self.replies.borrow_mut().pop_front();
            if let Some((to, message)) = next {
                self.reply(&to, &message).await?;
            } else {
                let credits = self.credits.borrow_mut().grant_by_notice();
                self.link.send(&ServerFrame { credits, reply: None }, &[]).await?;
            }
        }
    }

    async fn reply(&self, to: &Return, Message { head, payload }: &Message) -> io::Result<()> {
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
        let carried = if total_bytes <= EAGER_BYTES {
            reply.head = head.to_vec();
            payload.segments()
        } else {
            let room = to.room.filter(|room| total_bytes <= room.bytes as usize);
            let (room, memory) = (room.ok_or_else(too_long)?, &self.link.device.memory);
            let mut spans = memory.gather(payload.segments(), usize::MAX).await?;
            reply.written_payload_bytes = payload.len() as u32;
            if head.len() <= SMALL_HEAD_BYTES {
                reply.head = head.to_vec();
            } else {
                spans.push(memory.span(head).await?);
                reply.written_head_bytes = head.len() as u32;
            }
            self.write(&spans, room).await?;
            &[]
        };
        // The SEND is placed after the WRITEs before it, so it need not wait for them.
        let frame = ServerFrame { credits: self.credits.borrow_mut().grant(), reply: Some(reply) };
        self.link.send(&frame, carried).await.map(drop)
    }

    async fn write(
        &self,
        spans: &[Span],
        Extent { mut address, key, .. }: Extent,
    ) -> io::Result<()> {
        let max_gather = self.link.with_queue_pair(|queue_pair| queue_pair.max_gather())?;
        for batch in spans.chunks(max_gather) {
            let (from, bytes) = (batch.to_vec(), batch.iter().map(Span::len).sum());
            self.link.post(Work::Write { from, address, key }).await?;
            WRITES.add(1);
            WRITE_BYTES.add(bytes);
            address = address.wrapping_add(bytes as u64);
        }
        Ok(())
    }

    /// Shows the caller that we live. If its machine has gone, the write fails.
    async fn beat(&self, Extent { address, key, .. }: Extent) -> Ending {
        loop {
            sleep(PULSE_INTERVAL).await;
            let beat = Bytes::copy_from_slice(&random().to_le_bytes());
            let from = vec![self.link.device.memory.span(&beat).await?];
            self.link.post(Work::Write { from, address, key }).await?;
        }
    }
}
