//! 9P over RDMA as Linux's `trans=rdma` speaks it: each message is one SEND, framed as over TCP.
//!
//! There are no credits. The client has at most `rq` calls unanswered, and posts a buffer for each
//! one's reply. So that many buffers are kept posted for it, and a call is served only once its
//! buffer has been replaced.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::try_join4;
use penstock_runtime::{Permit, Pool, Semaphore, Task, sleep, spawn};

use super::frame::{PULSE_INTERVAL, SLOT_BYTES};
use super::link::{Ending, Link, log_ending};
use super::listener::Framing;
use super::memory::patiently;
use super::verbs::{Offer, Work};
use super::{RdmaNetwork, listener};
use crate::fair::Commons;
use crate::{
    Admission, Endpoint, Error, Listener, MAX_CALLS_IN_FLIGHT, Message, Request, Service, Session,
};

/// The largest `msize` that a service behind [`listen_for_plain_rdma`] may agree to.
pub const PLAIN_RDMA_MESSAGE_BYTES: usize = 256 << 10;
/// Linux's default for `rq`.
const RECEIVE_DEPTH: usize = 32;
/// For the first connection's receive buffers, and for replies. The rest are in annexes.
const POOL_BYTES: usize = 32 << 20;
/// `size[4] kind[1] tag[2]`.
const PREFIX_BYTES: usize = 7;

/// Serves Linux's 9P client. Long calls are copied into `pool`, and wait while it is full.
pub fn listen_for_plain_rdma(
    address: Endpoint,
    admission: Admission,
    service: Rc<dyn Service>,
    pool: Pool,
) -> Result<Listener, Error> {
    let failed = |error: io::Error| Error::Listen { address, cause: error.to_string() };
    let pinned = Pool::new(POOL_BYTES).map_err(failed)?;
    let network =
        RdmaNetwork::with_slots(&pinned, Commons::new(pinned.clone()), PLAIN_RDMA_MESSAGE_BYTES)?;
    listener::listen(network.devices, address, admission, Plain { service, pool })
}

struct Plain {
    service: Rc<dyn Service>,
    pool: Pool,
}

impl Framing for Plain {
    /// Their receive buffers come to a gibibyte.
    const MAX_CONNECTIONS: usize = 128;

    fn accept(
        &self,
        link: &Rc<Link>,
        peer: SocketAddr,
        greeting: &[u8],
        _: u8,
    ) -> io::Result<Task<()>> {
        // InfiniBand pads private data with zeroes.
        if greeting.iter().any(|&byte| byte != 0) {
            return Err(io::Error::other("this port serves plain 9P"));
        }
        (0..RECEIVE_DEPTH).try_for_each(|_| link.expect())?;
        link.with_queue_pair(|queue_pair| {
            queue_pair.start(&link.id, link.id.port_mtu()?)?;
            let queue_pair_number = queue_pair.number();
            link.id.accept(&Offer { queue_pair_number, read_depth: 0, private_data: &[] })
        })??;
        let connection = Rc::new(Connection { link: link.clone(), replies: RefCell::default() });
        Ok(spawn(connection.run(peer, self.service.accept(peer.into()), self.pool.clone())))
    }
}

struct Connection {
    link: Rc<Link>,
    /// By tag, and bounded by the turns that they hold.
    replies: RefCell<VecDeque<(u16, Message, Permit)>>,
}

impl Connection {
    async fn run(self: Rc<Self>, peer: SocketAddr, session: Rc<dyn Session>, pool: Pool) {
        let receive = self.receive(session, &pool);
        let Err(error) = try_join4(self.link.watch(), receive, self.answer(), self.probe()).await;
        log_ending(peer, &error);
    }

    async fn receive(self: &Rc<Self>, session: Rc<dyn Session>, pool: &Pool) -> Ending {
        let turns = Semaphore::new(MAX_CALLS_IN_FLIGHT);
        loop {
            let frame = self.link.receive().await;
            let turn = turns.acquire(1).await;
            let request = copy_out(&frame, pool).await?;
            drop(frame);
            patiently(|| self.link.expect()).await?;
            let (connection, session) = (Rc::downgrade(self), session.clone());
            spawn(async move {
                let tag = request.tag;
                let reply = session.serve(request).await;
                let Some(connection) = connection.upgrade() else {
                    return;
                };
                match reply {
                    Ok(reply) => connection.replies.borrow_mut().push_back((tag, reply, turn)),
                    Err(error) => connection.link.fail(error.to_string()),
                }
                connection.link.changed.notify();
            })
            .detach();
        }
    }

    async fn answer(&self) -> Ending {
        loop {
            let next = || self.replies.borrow_mut().pop_front();
            let (tag, Message { head, payload }, _turn) = self.link.changed.until_some(next).await;
            let size = PREFIX_BYTES - 1 + head.len();
            if head.is_empty() || size > PLAIN_RDMA_MESSAGE_BYTES || !payload.is_empty() {
                return Err(io::Error::other("a reply is no 9P message that one SEND can carry"));
            }
            let frame = self.link.device.memory.room(size).await?.fill(|frame| {
                frame[..4].copy_from_slice(&(size as u32).to_le_bytes());
                frame[4] = head[0];
                frame[5..PREFIX_BYTES].copy_from_slice(&tag.to_le_bytes());
                frame[PREFIX_BYTES..].copy_from_slice(&head[1..]);
            });
            self.link.post(Work::Send(vec![frame])).await?;
        }
    }

    /// An RDMA WRITE of nothing needs no key, and fails if the client's machine has gone.
    async fn probe(&self) -> Ending {
        loop {
            sleep(PULSE_INTERVAL).await;
            self.link.post(Work::Write { from: Vec::new(), address: 0, key: 0 }).await?;
        }
    }
}

async fn copy_out(frame: &[u8], pool: &Pool) -> io::Result<Request> {
    let Some((&[s0, s1, s2, s3, kind, t0, t1], body)) = frame.split_first_chunk() else {
        return Err(io::Error::other("a message is shorter than its parts"));
    };
    if u32::from_le_bytes([s0, s1, s2, s3]) as usize != frame.len() {
        return Err(io::Error::other("a message is not of the size that it states"));
    }
    let head: Bytes = if frame.len() <= SLOT_BYTES {
        [&[kind], body].concat().into()
    } else {
        let mut head = pool.allocate_in_turn(1 + body.len()).await;
        head[0] = kind;
        head[1..].copy_from_slice(body);
        head.freeze()
    };
    let message = Message { head, payload: Default::default() };
    Ok(Request { tag: u16::from_le_bytes([t0, t1]), message })
}

#[cfg(test)]
mod tests {
    use penstock_runtime::Shard;

    use super::*;

    #[test]
    fn a_frame_must_be_whole_and_as_long_as_it_says() {
        let pool = Pool::new(1 << 20).unwrap();
        Shard::simulated(0).block_on(async {
            for size in [7, SLOT_BYTES, SLOT_BYTES + 1, PLAIN_RDMA_MESSAGE_BYTES] {
                let body = Vec::from_iter((PREFIX_BYTES..size).map(|at| at as u8));
                let frame = [&(size as u32).to_le_bytes()[..], &[118, 1, 2], &body].concat();
                let request = copy_out(&frame, &pool).await.unwrap();
                assert_eq!((request.tag, request.message.kind()), (0x201, 118));
                assert_eq!(request.message.head[1..], body);
                assert!(copy_out(&frame[..size - 1], &pool).await.is_err());
            }
        });
    }
}
