//! Two nodes on one shard, servers made of closures, and data to send between them.

use std::cell::Cell;
use std::iter;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use penstock_auth::{Rights, Secret, Ticket};
use penstock_runtime::{
    Backend, Pool, Shard, ShardOptions, Signal, poison_buffers, sleep, timeout,
};
use penstock_transport::{
    Admission, Call, Channel, Error, FIRST_BULK_KIND, Listener, MemoryNetwork, Message, Network,
    Payload, Peer, Preference, Request, Route, Service, Session, unguarded,
};

pub const PLAIN: u8 = 100;
pub const BULK: u8 = FIRST_BULK_KIND;
pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const POOL_BYTES: usize = 20 * MIB;
/// Turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(150);

pub struct Node {
    pub network: Rc<dyn Network>,
    pub address: IpAddr,
    /// What is not in `own` is the test's to use.
    pub pool: Pool,
    pub own: Pool,
}

impl Node {
    pub fn open(preference: Preference, address: IpAddr) -> Self {
        let node = Self::untrusting(preference, address);
        Self { network: unguarded(node.network), ..node }
    }

    pub fn untrusting(preference: Preference, address: IpAddr) -> Self {
        Self::new(address, |pool, own| penstock_transport::open(preference, pool, own).unwrap())
    }

    fn new(address: IpAddr, open: impl FnOnce(&Pool, Pool) -> Rc<dyn Network>) -> Self {
        let pool = Pool::new(POOL_BYTES).unwrap();
        let own = pool.carve(8 * MIB);
        Self { network: open(&pool, own.clone()), address, pool, own }
    }

    pub fn listen(&self, server: Server) -> Listener {
        self.listen_on(0, server).unwrap()
    }

    pub fn listen_on(&self, port: u16, server: Server) -> Result<Listener, Error> {
        let admission = Admission(vec![self.address.into()]);
        self.network.listen(SocketAddr::new(self.address, port), admission, Rc::new(server))
    }

    pub async fn connect(&self, listener: &Listener) -> Rc<dyn Channel> {
        self.network.connect(listener.endpoint()).await.unwrap()
    }

    /// A copy of `data` in the node's pool.
    pub fn pooled(&self, data: &[u8]) -> Bytes {
        let mut buffer = self.pool.try_allocate(data.len()).unwrap();
        buffer.copy_from_slice(data);
        buffer.freeze()
    }
}

pub struct Rig {
    pub client: Node,
    pub server: Node,
}

pub fn over_tcp(backend: Backend, case: impl AsyncFnOnce(&Rig)) {
    poison_buffers();
    let options = ShardOptions { backend, ..ShardOptions::default() };
    // An address of its own, so that no other test can take a port between a stop and a restart.
    let address = IpAddr::from([127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255)]);
    let node = || Node::open(Preference::Tcp, address);
    run(&Shard::new(options).unwrap(), check(node, case));
}

pub fn in_memory(case: impl AsyncFnOnce(&Rig)) {
    poison_buffers();
    let (wires, address) = (MemoryNetwork::default(), Ipv4Addr::LOCALHOST.into());
    let node = || Node::new(address, |_, own| wires.host(address, own));
    run(&Shard::simulated(1), check(node, case));
}

pub fn on_a_shard(work: impl Future<Output = ()>) {
    run(&Shard::new(ShardOptions::default()).unwrap(), work);
}

fn run(shard: &Shard, work: impl Future<Output = ()>) {
    shard.block_on(timeout(PATIENCE, work)).expect("the test ends");
}

/// Runs a case, and then waits for each buffer to be back: those of its messages while the
/// networks are still open, and the rest once they are closed.
pub async fn check(node: impl Fn() -> Node, case: impl AsyncFnOnce(&Rig)) {
    let rig = Rig { client: node(), server: node() };
    let free =
        || [&rig.client, &rig.server].map(|node| (node.pool.free_bytes(), node.own.free_bytes()));
    let before = free();
    case(&rig).await;
    eventually(|| free() == before).await;
    let pools = [rig.client.pool.clone(), rig.server.pool.clone()];
    drop(rig);
    eventually(|| pools.iter().all(|pool| pool.free_bytes() == pool.bytes())).await;
}

pub async fn eventually(mut holds: impl FnMut() -> bool) {
    while !holds() {
        sleep(Duration::from_millis(2)).await;
    }
}

type Answer = dyn Fn(Message) -> LocalBoxFuture<'static, Result<Message, Error>>;

/// A service, and each of its sessions.
#[derive(Clone)]
pub struct Server {
    answer: Rc<Answer>,
    pools: Vec<(u8, Pool)>,
    ticket: Option<Ticket>,
    /// Until its first call.
    is_stranger: Cell<bool>,
}

impl Server {
    pub fn new(answer: impl AsyncFn(Message) -> Result<Message, Error> + 'static) -> Self {
        let answer = Rc::new(answer);
        Self {
            answer: Rc::new(move |message| {
                let answer = answer.clone();
                Box::pin(async move { answer(message).await })
            }),
            pools: Vec::new(),
            ticket: None,
            is_stranger: Cell::new(false),
        }
    }

    pub fn echo() -> Self {
        Self::new(async |message| Ok(message))
    }

    /// Echoes each call once the gate lets it.
    pub fn gated(gate: &Rc<Gate>) -> Self {
        let gate = gate.clone();
        Self::new(async move |message| {
            gate.pass().await;
            Ok(message)
        })
    }

    pub fn with_pool(mut self, kind: u8, pool: Pool) -> Self {
        self.pools.push((kind, pool));
        self
    }

    /// Takes every caller for one of this principal.
    pub fn for_principal(self, name: &str) -> Self {
        let (name, key, rights) = (name.into(), Secret::random().public_key(), Rights::Admin);
        let ticket = Ticket { name, holder: key, stem: key, rights, epoch: 0, expires_s: 0 };
        Self { ticket: Some(ticket), ..self }
    }

    pub fn for_strangers(self) -> Self {
        Self { is_stranger: Cell::new(true), ..self }
    }

    /// How many sessions there are, given that `self` and one listener are the other copies.
    pub fn sessions(&self) -> usize {
        Rc::strong_count(&self.answer) - 2
    }
}

impl Service for Server {
    fn accept(&self, _peer: Peer) -> Rc<dyn Session> {
        Rc::new(self.clone())
    }
}

impl Session for Server {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        self.is_stranger.set(false);
        Box::pin(async move { (self.answer)(request.message).await })
    }

    fn pool_for(&self, kind: u8) -> Option<Pool> {
        self.pools.iter().find(|(own, _)| *own == kind).map(|(_, pool)| pool.clone())
    }

    fn is_stranger(&self) -> bool {
        self.is_stranger.get()
    }

    fn ticket(&self) -> Option<&Ticket> {
        self.ticket.as_ref()
    }
}

/// Holds calls up until it is opened.
#[derive(Default)]
pub struct Gate {
    pub arrived: Cell<usize>,
    is_open: Cell<bool>,
    opened: Signal,
}

impl Gate {
    pub async fn pass(&self) {
        self.arrived.update(|arrived| arrived + 1);
        self.opened.until(|| self.is_open.get()).await;
    }

    pub async fn await_arrivals(&self, count: usize) {
        eventually(|| self.arrived.get() >= count).await;
    }

    pub fn open(&self) {
        self.is_open.set(true);
        self.opened.notify();
    }
}

/// Bytes that differ with `seed`, and have no period that a misplaced page could hide in.
pub fn noise(seed: usize, len: usize) -> Bytes {
    static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
        let mut random = fastrand::Rng::with_seed(7);
        let block: Vec<u8> = iter::repeat_with(|| random.u8(..)).take(65_537).collect();
        block.repeat(66).into()
    });
    NOISE.slice(seed % 65_537..).slice(..len)
}

pub fn message(kind: u8, head_bytes: usize, payload: impl Into<Payload>) -> Message {
    Message {
        head: [&[kind], &noise(head_bytes, head_bytes - 1)[..]].concat().into(),
        payload: payload.into(),
    }
}

pub fn numbered(kind: u8, number: usize, payload_bytes: usize) -> Message {
    let head = Message::encode(&(kind, number as u64)).unwrap();
    head.with_payload(noise(number, payload_bytes))
}

pub fn number_of(message: &Message) -> usize {
    message.decode::<(u8, u64)>().unwrap().1 as usize
}

/// A call with room for its own echo, and no more.
pub fn echoed(message: &Message) -> Call {
    Call { reply_bytes: message.head.len() + message.payload.len(), message: message.clone() }
}

pub async fn assert_echoes(channel: &dyn Channel, message: Message) {
    let sizes = (message.head.len(), message.payload.len());
    let reply = channel.call(echoed(&message)).await;
    let reply = reply.unwrap_or_else(|error| panic!("{sizes:?} bytes: {error}"));
    assert!(reply == message, "the echo of {sizes:?} bytes differs");
}

/// How `client` reaches an echo on `server`.
pub async fn echo_route(client: &Node, server: &Node) -> Route {
    let listener = server.listen(Server::echo());
    let channel = client.connect(&listener).await;
    assert_echoes(&*channel, numbered(BULK, 1, 64 * KIB)).await;
    channel.route()
}

pub fn assert_lost(outcome: Result<Message, Error>) {
    let outcome = outcome.map(drop);
    assert!(matches!(outcome, Err(Error::Lost { .. })), "{outcome:?}");
}
