//! Where messages come in: sorting them among LIOP, replication, maps and heartbeats.

use std::pin::pin;
use std::rc::Rc;

use futures::future::{LocalBoxFuture, lazy, ready};
use penstock_auth::{Rights, Roll};
use penstock_cluster::permit::Permitted;
use penstock_cluster::protocol::CHUNK_BYTES;
use penstock_liop::{
    self as liop, Envelope, LIST_REPLY_BYTES, Listing, ListingRequest, MAX_MAP_BYTES,
    MAX_REQUEST_HEAD_BYTES, Operation, Outcome, Query, Refusal, ScrubRequest, Scrubbed, Steps,
    V2Request, v1,
};
use penstock_runtime::Pool;
use penstock_transport::wire::Errno;
use penstock_transport::{
    Account, Error, FIRST_BULK_KIND, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Message, Payload, Peer,
    Request, SMALL_HEAD_BYTES, Service, Session, Shares,
};

use crate::engine::Engine;
use crate::failure::Failure;
use crate::group::{PEER_KIND, PeerReply, PeerRequest};
use crate::heartbeat::FIRST_HEARTBEAT_KIND;
use crate::relay::Relay;

const FIRST_MAP_KIND: u8 = 160;

#[derive(Clone)]
pub struct OsdService(Rc<Shared>);

struct Shared {
    engine: Rc<Engine>,
    relay: Relay,
    /// For the replies that clients have yet to take: their data, and their long heads.
    reads: Shares,
    heads: Shares,
}

impl OsdService {
    pub fn new(engine: Rc<Engine>, relay: Relay) -> Self {
        let buffers = &engine.buffers;
        let reads = Shares::new(&buffers.store, buffers.read_bytes());
        let heads = Shares::new(&buffers.replies, buffers.replies.bytes());
        Self(Rc::new(Shared { engine, relay, reads, heads }))
    }
}

impl Service for OsdService {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        let (reads, heads) = (self.0.reads.account(&peer), self.0.heads.account(&peer));
        Rc::new(Caller { shared: self.0.clone(), peer, reads, heads })
    }

    fn roll(&self) -> Option<Roll> {
        self.0.engine.monitors.map().roll()
    }
}

/// LIOP is stateless, so all that a connection has of its own is its key and its shares.
struct Caller {
    shared: Rc<Shared>,
    peer: Peer,
    reads: Account,
    heads: Account,
}

impl Caller {
    fn is_osd(&self) -> bool {
        self.peer.rights().cover(&Rights::Osd)
    }

    async fn serve_liop(&self, message: Message) -> Result<Message, Error> {
        let (head_bytes, payload_bytes) = longest_reply(&message);
        let server = Permitted { server: &*self.shared, peer: &self.peer };
        let reply = pin!(liop::serve(&server, &self.shared.engine.buffers.replies, message));
        let reply = pin!(self.reads.pay_for_payload(payload_bytes, reply));
        self.heads.pay_for_head(head_bytes, reply).await
    }

    async fn serve_map(&self, message: Message) -> Result<Message, Error> {
        let reply = lazy(|_| self.shared.engine.monitors.answer(&message));
        self.heads.pay_for_head(CHUNK_BYTES, reply).await
    }
}

/// About the most that a LIOP request can be answered with: in a head that is not small, and in data.
fn longest_reply(message: &Message) -> (usize, usize) {
    let of_query = |query: &Query| match *query {
        Query::Stat => (0, 0),
        Query::Read { len, .. } => (0, len as usize),
        Query::Get { max_bytes, .. } | Query::Scan { max_bytes, .. } => (max_bytes as usize, 0),
        Query::Map { .. } => (MAX_MAP_BYTES, 0),
    };
    let (head_bytes, payload_bytes) = match message.kind() {
        ..FIRST_BULK_KIND => match message.decode() {
            Ok(v1::Request::Read { length, .. }) => (length as usize, 0),
            _ => (0, 0),
        },
        _ if message.head.len() > MAX_REQUEST_HEAD_BYTES => (0, 0),
        _ => match message.decode() {
            Ok(V2Request::Operate { steps: Steps::Queries(queries), .. }) => {
                queries.iter().map(of_query).fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1))
            }
            Ok(V2Request::List(_)) => (LIST_REPLY_BYTES, 0),
            _ => (0, 0),
        },
    };
    let head_bytes = if head_bytes > SMALL_HEAD_BYTES { head_bytes } else { 0 };
    (head_bytes.min(MAX_HEAD_BYTES), payload_bytes.min(MAX_PAYLOAD_BYTES))
}

impl Session for Caller {
    fn serve(
        self: Rc<Self>,
        Request { message, .. }: Request,
    ) -> LocalBoxFuture<'static, Result<Message, Error>> {
        let engine = &self.shared.engine;
        match message.kind() {
            ..FIRST_MAP_KIND | FIRST_BULK_KIND..PEER_KIND => {
                Box::pin(async move { self.serve_liop(message).await })
            }
            FIRST_MAP_KIND..FIRST_BULK_KIND => {
                Box::pin(async move { self.serve_map(message).await })
            }
            _ if !self.is_osd() => {
                let cause = "it made a call that only an OSD may".into();
                Box::pin(ready(Err(Error::Lost { peer: self.peer.address, cause })))
            }
            PEER_KIND..FIRST_HEARTBEAT_KIND => {
                Box::pin(async move { self.shared.serve_peer(message).await })
            }
            FIRST_HEARTBEAT_KIND.. => Box::pin(ready(engine.heartbeats.answer(&message))),
        }
    }

    fn pool_for(&self, kind: u8) -> Option<Pool> {
        let buffers = &self.shared.engine.buffers;
        Some(match kind {
            ..FIRST_BULK_KIND => buffers.relay.clone(),
            PEER_KIND.. if self.is_osd() => buffers.replicas.clone(),
            _ => buffers.clients.clone(),
        })
    }
}

impl Shared {
    async fn serve_peer(&self, message: Message) -> Result<Message, Error> {
        let (engine, PeerRequest::Ask(header, ask)) =
            (&self.engine, PeerRequest::decode(&message)?);
        let (answer, payload) = match engine.obey(header, ask, message.payload).await {
            Ok((answer, payload)) => (Ok(answer), payload),
            Err(failure) => (Err(self.report(failure)), Payload::default()),
        };
        let reply = PeerReply::Said { room: engine.room(), load: engine.throttle.load(), answer };
        Ok(Message::encode(&reply)?.with_payload(payload))
    }

    fn report<T: From<Failure>>(&self, failure: Failure) -> T {
        self.engine.heed(&failure);
        failure.into()
    }
}

impl liop::Server for Shared {
    async fn operate(&self, envelope: Envelope, operation: Operation) -> Result<Outcome, Refusal> {
        self.engine.operate(envelope, operation).await.map_err(|failure| self.report(failure))
    }

    async fn list(&self, request: ListingRequest) -> Result<Listing, Refusal> {
        self.engine.list(request).await.map_err(|failure| self.report(failure))
    }

    async fn scrub(&self, request: ScrubRequest) -> Result<Scrubbed, Refusal> {
        self.engine.scrub(request).await.map_err(|failure| self.report(failure))
    }

    async fn serve_v1(&self, request: v1::Request) -> Result<v1::Reply, Errno> {
        self.relay.serve(request).await
    }
}
