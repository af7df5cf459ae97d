//! Three monitors without consensus: a test says who leads, and who hears of new maps.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use penstock_cluster::protocol::{Refusal, Reply, Request};
use penstock_cluster::{ClusterMap, Config, Daemon, MapHistory, MonitorId, Monitors};
use penstock_runtime::{Pool, Shard, timeout};
use penstock_transport::{
    self as transport, Connections, Endpoint, Listener, MemoryNetwork, Message, Peer, Service,
    Session,
};

pub struct World {
    pub wires: MemoryNetwork,
    pub config: Config,
    pub monitors: [Mock; 3],
    pub leader: Cell<Option<usize>>,
    pool: Pool,
}

pub struct Mock {
    pub history: MapHistory,
    /// It hears of no new map, and believes that it leads.
    pub is_cut_off: Cell<bool>,
    pub requests: RefCell<Vec<Request>>,
    pub listener: RefCell<Option<Listener>>,
}

pub fn address(host: usize) -> Endpoint {
    (IpAddr::from([127, 0, 1, host as u8 + 1]), 7400).into()
}

/// Runs the test with several seeds, since each caller starts at a random monitor.
pub fn simulate(map: &ClusterMap, test: impl AsyncFn(&Rc<World>)) {
    for seed in 0..4 {
        Shard::simulated(seed).block_on(async {
            let world = World::start(map.clone());
            timeout(Duration::from_secs(600), test(&world)).await.expect("the test ends");
            world.monitors.iter().for_each(|monitor| drop(monitor.listener.take()));
        });
    }
}

impl World {
    fn start(mut map: ClusterMap) -> Rc<Self> {
        let table =
            |id| format!("[[monitor]]\nid = {id}\nlisten = '{}'\ndata = 'm'\n", address(id));
        let config = Config::parse(&String::from_iter((0..3).map(table))).unwrap();
        map.monitors = config.monitors.iter().map(|monitor| (monitor.id, monitor.listen)).collect();
        let map = Rc::new(map);
        let mock = |_| Mock {
            history: MapHistory::new(map.clone()),
            is_cut_off: Cell::new(false),
            requests: RefCell::default(),
            listener: RefCell::default(),
        };
        let world = Rc::new(Self {
            wires: MemoryNetwork::default(),
            config,
            monitors: std::array::from_fn(mock),
            leader: Cell::new(Some(0)),
            pool: Pool::new(16 << 20).unwrap(),
        });
        for (index, monitor) in world.monitors.iter().enumerate() {
            let served = world.clone();
            let listener = world.serve(index, move |message| {
                let world = served.clone();
                Box::pin(
                    async move { Message::encode(&world.answer(index, message.decode()?).await) },
                )
            });
            monitor.listener.replace(Some(listener));
        }
        world
    }

    pub fn serve(&self, host: usize, answer: impl Fn(Message) -> Answer + 'static) -> Listener {
        let network = self.wires.host(address(host).ip(), self.pool.clone());
        let door = Rc::new(Door(Rc::new(answer)));
        network.listen(address(host), self.config.admission.clone(), door).unwrap()
    }

    pub fn connections(&self) -> Connections {
        Connections::new(self.wires.host(address(100).ip(), self.pool.clone()))
    }

    pub async fn connect(&self) -> Monitors {
        Monitors::connect(&self.config, self.connections()).await.unwrap()
    }

    pub fn map(&self) -> Rc<ClusterMap> {
        let maps = self.monitors.iter().map(|monitor| monitor.history.map());
        maps.max_by_key(|map| map.epoch).unwrap()
    }

    pub fn commit(&self, edit: impl FnOnce(&mut ClusterMap)) -> Rc<ClusterMap> {
        let mut draft = (*self.map()).clone();
        draft.epoch.0 += 1;
        edit(&mut draft);
        let increment = self.map().diff(&draft);
        for monitor in self.monitors.iter().filter(|monitor| !monitor.is_cut_off.get()) {
            monitor.history.apply(&increment).unwrap();
        }
        self.map()
    }

    /// Those that any monitor has had since the last call.
    pub fn take_requests(&self) -> Vec<Request> {
        self.monitors.iter().flat_map(|monitor| monitor.requests.take()).collect()
    }

    async fn answer(&self, index: usize, request: Request) -> Reply {
        let me = &self.monitors[index];
        me.requests.borrow_mut().push(request.clone());
        if let Some(reply) = me.history.serve(&request).await {
            return reply;
        }
        if self.leader.get() != Some(index) && !me.is_cut_off.get() {
            return Reply::NotLeader(
                self.leader.get().map(|id| (MonitorId(id as u32), address(id))),
            );
        }
        match request {
            Request::ChangeRosters { changes, .. } if !me.is_cut_off.get() => {
                self.commit(|map| changes.iter().for_each(|change| _ = map.change_roster(change)));
            }
            Request::Beacon { daemon: daemon @ Daemon::Osd(_), process, .. }
                if me.history.map().process(daemon) != Some(process) =>
            {
                return Reply::Refused(Refusal::Superseded(daemon));
            }
            _ => {}
        }
        Reply::Epoch(me.history.map().epoch)
    }
}

pub type Answer = LocalBoxFuture<'static, Result<Message, transport::Error>>;

#[derive(Clone)]
struct Door(Rc<dyn Fn(Message) -> Answer>);

impl Service for Door {
    fn accept(&self, _peer: Peer) -> Rc<dyn Session> {
        Rc::new(self.clone())
    }
}

impl Session for Door {
    fn serve(self: Rc<Self>, request: transport::Request) -> Answer {
        self.0(request.message)
    }
}
