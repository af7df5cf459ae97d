//! Answering calls: peers' go to the consensus, maps are served by any monitor, and the rest is for
//! the leader, to which a follower relays it.

use std::cell::RefCell;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, LocalBoxFuture, ready, select};
use penstock_auth::{Rights, Roll};
use penstock_cluster::protocol::{Reply, Request};
use penstock_cluster::{ClusterMap, Config, MonitorId, Order, permit};
use penstock_p9p::server::call_bytes;
use penstock_runtime::{Task, spawn, timeout, yield_now};
use penstock_transport::{
    self as transport, Connections, Endpoint, Message, Network, Peer, Service, Session,
};

use crate::consensus::{Consensus, KINDS, Role};
use crate::keeper::{Keeper, Rejection};
use crate::leader::Leader;
use crate::load::{Load, Share};
use crate::relay::{RELAYED_KIND, Relay, Relayed};
use crate::voters;

/// How long a call is held for an election, in the hope of a better answer than "no leader", or
/// than a map from before this monitor's restart.
const ELECTION_PATIENCE: Duration = Duration::from_millis(300);
/// How long a relayed reply waits for the map that it speaks of, which its caller will ask for.
const MAP_PATIENCE: Duration = Duration::from_millis(100);

pub(crate) struct Server {
    config: Config,
    consensus: Rc<Consensus>,
    keeper: Rc<Keeper>,
    network: Rc<dyn Network>,
    relay: Relay,
    load: Load,
    reign: RefCell<Option<Reign>>,
}

/// One unbroken spell as leader.
struct Reign {
    role: Role,
    leader: Rc<Leader>,
    _running: Task<Infallible>,
}

impl Server {
    pub fn new(config: Config, consensus: Rc<Consensus>, network: Rc<dyn Network>) -> Rc<Self> {
        let relay = Relay::new(Connections::new(network.clone()));
        let keeper = Keeper::new(consensus.clone());
        let (load, reign) = Default::default();
        Rc::new(Self { config, consensus, keeper, network, relay, load, reign })
    }

    /// Runs a [`Leader`] whenever this monitor leads.
    pub async fn run(self: Rc<Self>) -> Infallible {
        let _proposing = spawn(self.keeper.clone().run());
        loop {
            let (role, followed) = (self.consensus.role(), self.followed());
            self.leader();
            self.consensus.until(|| self.consensus.role() != role).await;
            if let Some((_, address)) = followed {
                self.relay.hang_up(address);
            }
        }
    }

    /// Brings the reign into line with the role.
    fn leader(&self) -> Option<Rc<Leader>> {
        let (role, mut reign) = (self.consensus.role(), self.reign.borrow_mut());
        reign.take_if(|reign| reign.role != role);
        if reign.is_none() && matches!(role, Role::Leading(_)) {
            let leader = Leader::new(self.keeper.clone(), self.network.clone(), &self.config);
            let _running = spawn(leader.clone().run());
            *reign = Some(Reign { role, leader, _running });
        }
        reign.as_ref().map(|reign| reign.leader.clone())
    }

    /// For a request that has not been relayed yet.
    async fn answer_or_relay(&self, request: Request) -> Result<Reply, Rejection> {
        let outcome = self.answer(request.clone()).await;
        let (Err(Rejection::NotLeader), Some((_, leader)), Some(history)) =
            (&outcome, self.followed(), self.consensus.history())
        else {
            return outcome;
        };
        let role = self.consensus.role();
        let deposed = self.consensus.until(|| self.consensus.role() != role);
        let Either::Left((Some(reply), _)) =
            select(pin!(self.relay.ask(leader, request)), pin!(deposed)).await
        else {
            return outcome;
        };
        if let Reply::Epoch(epoch) = reply {
            let arrival = self.consensus.until(|| history.map().epoch >= epoch);
            let _ = timeout(MAP_PATIENCE, arrival).await;
        }
        Ok(reply)
    }

    async fn answer(&self, request: Request) -> Result<Reply, Rejection> {
        let consensus = &*self.consensus;
        let _ = match request {
            Request::Map { .. } | Request::Watch { .. } => Ok(()),
            Request::Head => timeout(ELECTION_PATIENCE, self.inauguration()).await,
            _ => timeout(ELECTION_PATIENCE, self.election()).await,
        };
        let history = consensus.history().ok_or(Rejection::NotLeader)?;
        if let Some(reply) = history.serve(&request).await {
            return Ok(reply);
        }
        let (role, leader) = (consensus.role(), self.leader().ok_or(Rejection::NotLeader)?);
        let epoch = |map: Rc<ClusterMap>| Reply::Epoch(map.epoch);
        match request {
            Request::Order { order: Order::AddMonitor { id, address }, .. } => {
                voters::add(&self.keeper, consensus, id, address).await.map(epoch)
            }
            Request::Order { order: Order::RemoveMonitor(id), .. } => {
                voters::remove(&self.keeper, id).await.map(epoch)
            }
            request => {
                let deposed = consensus.until(|| consensus.role() != role);
                match select(pin!(leader.answer(request)), pin!(deposed)).await {
                    Either::Left((outcome, _)) => outcome,
                    Either::Right(_) => Err(Rejection::NotLeader),
                }
            }
        }
    }

    async fn election(&self) {
        self.consensus.until(|| self.consensus.role() != Role::Seeking).await;
    }

    /// Waits for there to be a leader. If that is this monitor, and only just, it also waits for the
    /// first edit, which adds what is new in the configuration.
    async fn inauguration(&self) {
        self.election().await;
        if let Role::Leading(since) = self.consensus.role()
            && since.elapsed() < ELECTION_PATIENCE
        {
            self.leader();
            yield_now().await;
            let _ = self.keeper.commit(async |_| Ok(())).await;
        }
    }

    /// The other monitor that leads this one.
    fn followed(&self) -> Option<(MonitorId, Endpoint)> {
        match self.consensus.role() {
            Role::Following(id) => self.consensus.voters().get(&id).map(|seat| (id, seat.address)),
            _ => None,
        }
    }

    fn encode(&self, outcome: Result<Reply, Rejection>) -> Result<Message, transport::Error> {
        Message::encode(&match outcome {
            Ok(reply) => reply,
            Err(Rejection::Refused(refusal)) => Reply::Refused(refusal),
            Err(Rejection::NotLeader | Rejection::Stopped | Rejection::Busy) => {
                Reply::NotLeader(self.followed())
            }
        })
    }
}

pub(crate) struct Door(pub Rc<Server>);

impl Service for Door {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        Rc::new(Caller { server: self.0.clone(), share: self.0.load.share(&peer), peer })
    }

    fn roll(&self) -> Option<Roll> {
        self.0.consensus.history()?.map().roll()
    }
}

struct Caller {
    server: Rc<Server>,
    peer: Peer,
    share: Share,
}

impl Caller {
    async fn answer(&self, request: Request, bytes: usize) -> Result<Message, transport::Error> {
        let server = &self.server;
        if let Err(refusal) = permit::request(&self.peer, &request) {
            return server.encode(Err(refusal.into()));
        }
        let Some(_admitted) = server.load.admit(&self.share, &request, bytes) else {
            return server.encode(Err(Rejection::Busy));
        };
        let room = self.share.replies.room(request.reply_bytes()).await;
        Ok(room.fill(server.encode(server.answer_or_relay(request).await)?))
    }
}

impl Session for Caller {
    fn serve(
        self: Rc<Self>,
        request: transport::Request,
    ) -> LocalBoxFuture<'static, Result<Message, transport::Error>> {
        let (server, is_monitor) = (self.server.clone(), *self.peer.rights() == Rights::Monitor);
        // Decoded at once, so that a call that waits holds none of the pool.
        match request.message.kind() {
            RELAYED_KIND if is_monitor => {
                let relayed = request.message.decode();
                Box::pin(async move {
                    let Relayed::Request(request) = relayed?;
                    server.encode(server.answer(request).await)
                })
            }
            kind if KINDS.contains(&kind) && is_monitor => {
                Box::pin(ready(server.consensus.answer(&request.message)))
            }
            _ => {
                let (bytes, request) = (call_bytes(&request.message), request.message.decode());
                Box::pin(async move { self.answer(request?, bytes).await })
            }
        }
    }
}
