//! Where messages come in: sorting them among LIOP, replication, maps and heartbeats.

use std::rc::Rc;

use futures::future::{LocalBoxFuture, ready};
use penstock_auth::{Rights, Roll};
use penstock_cluster::permit::Permitted;
use penstock_cluster::protocol::CHUNK_BYTES;
use penstock_liop::{
    self as liop, Envelope, Listing, ListingRequest, Operation, Outcome, Refusal, ScrubRequest,
    Scrubbed, v1,
};
use penstock_runtime::Pool;
use penstock_transport::wire::Errno;
use penstock_transport::{
    Account, Error, FIRST_BULK_KIND, Message, Payload, Peer, Request, Service, Session, Shares,
};

use crate::engine::Engine;
use crate::failure::Failure;
use crate::group::{PEER_KIND, PeerReply, PeerRequest, Reads};
use crate::heartbeat::FIRST_HEARTBEAT_KIND;
use crate::relay::Relay;

const FIRST_MAP_KIND: u8 = 160;

#[derive(Clone)]
pub struct OsdService(Rc<Shared>);

struct Shared {
    engine: Rc<Engine>,
    relay: Relay,
    /// For the replies that clients have yet to take: their data, and their long heads.
    reads: Reads<Shares>,
    heads: Shares,
}

impl OsdService {
    pub fn new(engine: Rc<Engine>, relay: Relay) -> Self {
        let buffers = &engine.buffers;
        let (reads, heads) = (Reads::new(buffers), Shares::new(&buffers.replies));
        Self(Rc::new(Shared { engine, relay, reads, heads }))
    }
}

impl Service for OsdService {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        let (reads, heads) = (self.0.reads.accounts(&peer), self.0.heads.account(&peer));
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
    reads: Reads<Account>,
    heads: Account,
}

impl Caller {
    fn is_osd(&self) -> bool {
        self.peer.rights().cover(&Rights::Osd)
    }

    async fn serve_liop(&self, message: Message) -> Result<Message, Error> {
        liop::serve(&Permitted { server: self, peer: &self.peer }, &self.heads, message).await
    }

    async fn serve_map(&self, message: Message) -> Result<Message, Error> {
        self.heads.pay_for_head(CHUNK_BYTES, || self.shared.engine.monitors.answer(&message)).await
    }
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

impl liop::Server for Caller {
    async fn operate(&self, envelope: Envelope, operation: Operation) -> Result<Outcome, Refusal> {
        let outcome = self.shared.engine.operate(envelope, operation, &self.reads).await;
        outcome.map_err(|failure| self.shared.report(failure))
    }

    async fn list(&self, request: ListingRequest) -> Result<Listing, Refusal> {
        self.shared.engine.list(request).await.map_err(|failure| self.shared.report(failure))
    }

    async fn scrub(&self, request: ScrubRequest) -> Result<Scrubbed, Refusal> {
        self.shared.engine.scrub(request).await.map_err(|failure| self.shared.report(failure))
    }

    async fn serve_v1(&self, request: v1::Request) -> Result<v1::Reply, Errno> {
        self.shared.relay.serve(request).await
    }
}
