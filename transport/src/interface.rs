//! What every fabric offers: RDMA, TCP, and the in-memory one that simulations use.

use std::any::Any;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use futures::future::LocalBoxFuture;
use ipnet::IpNet;
use penstock_auth::{Roll, Ticket};
use penstock_runtime::{Pool, sleep};
use serde::Serialize;

use crate::{Error, Message, Peer, SMALL_HEAD_BYTES};

/// Calls in flight on one connection. Further ones wait their turn.
pub const MAX_CALLS_IN_FLIGHT: usize = 256;
/// Connections that one listener serves at once on each fabric. As many again may be proving a key.
pub const MAX_CONNECTIONS: usize = 4096;
/// How long a peer may hold up a message that has begun to move, before it is disconnected.
pub const STALL_LIMIT: Duration = Duration::from_secs(10);
/// How often a channel that cannot tell when it ends is looked at.
const CLOSURE_POLL: Duration = Duration::from_millis(50);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, BorshSerialize, BorshDeserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Fabric {
    Tcp,
    Rdma,
    Memory,
}

impl fmt::Display for Fabric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tcp => "tcp",
            Self::Rdma => "rdma",
            Self::Memory => "memory",
        })
    }
}

/// Where a server listens. RDMA ports are numbered apart from TCP's, so one number serves both.
pub type Endpoint = SocketAddr;

/// How a peer is reached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, BorshSerialize, BorshDeserialize)]
pub struct Route {
    pub fabric: Fabric,
    /// Why RDMA was given up for this peer, if it was.
    pub fallback_reason: Option<String>,
}

/// What of a caller's memory its server can read and write. Only RDMA gives it any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The data of this connection's calls, and the room for their replies, until they are answered.
    Messages,
    /// The caller's whole pool, which saves registering memory for each long call.
    Pool,
}

/// One shard's access to its peers.
pub trait Network {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>>;

    /// Like [`connect`](Self::connect), for a caller to whom an early answer matters more than
    /// the fabric that brings it.
    fn connect_soon(
        &self,
        peer: Endpoint,
    ) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        self.connect(peer)
    }

    /// Serves on `address`, or on a free port if its port is zero.
    fn listen(
        &self,
        address: Endpoint,
        admission: Admission,
        service: Rc<dyn Service>,
    ) -> Result<Listener, Error>;

    /// Tells a guard of the principals, so that it calls no server whose key they have revoked.
    fn heed(&self, _roll: Roll) {}

    /// Says that there is no guard, so that an RDMA device will do which keeps no peer out.
    fn trust_all(&self) {}
}

pub struct Call {
    pub message: Message,
    /// The most that the reply's head and payload can add up to, so that an RDMA caller can offer
    /// room for them. Zero will do for a head within [`SMALL_HEAD_BYTES`].
    /// A longer reply than was allowed for ends the connection, on every fabric.
    pub reply_bytes: usize,
}

impl Call {
    /// The longest reply to accept.
    pub(crate) fn reply_limit(&self) -> usize {
        self.reply_bytes.clamp(SMALL_HEAD_BYTES, crate::MAX_HEAD_BYTES + crate::MAX_PAYLOAD_BYTES)
    }
}

impl From<Message> for Call {
    fn from(message: Message) -> Self {
        Self { message, reply_bytes: 0 }
    }
}

/// The calling end of a connection. Dropping it closes the connection.
pub trait Channel {
    /// Calls are sent, and given buffers by the server, in the order they are first polled.
    ///
    /// Dropping the future abandons the call: its buffers and its place among the calls in flight
    /// stay taken until the reply comes or the connection ends.
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Message, Error>>;

    /// Ends the connection and fails the calls in flight.
    fn close(&self);

    fn is_open(&self) -> bool;

    /// Waits for the connection to end, with or without a call in flight.
    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {
            while self.is_open() {
                sleep(CLOSURE_POLL).await;
            }
        })
    }

    fn route(&self) -> Route;

    /// Settles, once and for all, how far the server is trusted. Until then it can reach nothing,
    /// and a call that has to lend memory settles it at [`Reach::Messages`].
    fn allow(&self, _reach: Reach) {}
}

pub trait Service {
    /// The session is dropped once the connection has ended and its last call has been served.
    fn accept(&self, peer: Peer) -> Rc<dyn Session>;

    /// The principals, as the server has last heard. A guard goes by them at every call.
    fn roll(&self) -> Option<Roll> {
        None
    }
}

pub struct Request {
    /// The 9P tag that the caller chose.
    pub tag: u16,
    pub message: Message,
}

/// The serving end of a connection.
pub trait Session {
    /// Answers one call, in a task of its own that runs to its end even if the connection does
    /// not. The reply is queued in the poll that returns it. An error ends the connection.
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>>;

    /// The part of the pool to receive calls of this kind into, if not the network's own. It must
    /// hold the largest message. While it is empty, the connection's later calls wait too.
    fn pool_for(&self, _kind: u8) -> Option<Pool> {
        None
    }

    /// Whether the caller has yet to say who it is. Until then it is given no room in the pool,
    /// and no more time than the [`STALL_LIMIT`].
    fn is_stranger(&self) -> bool {
        false
    }

    /// What the caller was let in by. Its principal is what connections and room are shared among.
    fn ticket(&self) -> Option<&Ticket> {
        None
    }
}

/// The addresses that a listener serves. Loopback is always among them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Admission(pub Vec<IpNet>);

impl Admission {
    pub fn allows(&self, peer: IpAddr) -> bool {
        let peer = peer.to_canonical();
        peer.is_loopback() || self.0.iter().any(|network| network.contains(&peer))
    }
}

/// Dropping it stops the listening and ends the connections.
pub struct Listener {
    endpoint: Endpoint,
    _serving: Box<dyn Any>,
}

impl Listener {
    /// For implementers of [`Network`]: `serving` is what stops the server when dropped.
    pub fn new(endpoint: Endpoint, serving: impl Any) -> Self {
        Self { endpoint, _serving: Box::new(serving) }
    }

    pub fn endpoint(&self) -> Endpoint {
        self.endpoint
    }
}
