//! The proxy's life: boot, and then serve whichever districts the map gives it, if any.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, LocalBoxFuture, pending, select, select_all};
use futures::{FutureExt, TryFutureExt};
use penstock_client::Objects;
use penstock_client::files::Buffers;
use penstock_client::files::relay::{Policy, Relay, Root, Writes};
use penstock_cluster::{
    Actor, ClusterMap, Config, MonitorError, Monitors, ProxyConfig, ProxyId, Report,
};
use penstock_liop::Epoch;
use penstock_p9p::{MAX_MESSAGE_BYTES, Server};
use penstock_runtime::{
    Counter, Pool, Shard, ShardOptions, Task, backend, counters, random, sleep, spawn,
};
use penstock_transport::{Connections, Endpoint, Network};

use crate::Error;
use crate::database::Allowance;
use crate::gate::{Door, Gate};
use crate::guest::{Guest, Post};
use crate::namespace::{Namespace, Settings};
use crate::peers::Desk;
use crate::term::Term;

/// For calls on their way in and replies from the OSDs. Only plain 9P sends file data this way.
const POOL_BYTES: usize = 32 << 20;
/// The part of that which calls are received into, so that they cannot starve the replies.
const CALL_POOL_BYTES: usize = 8 << 20;
/// The part that writes are received into, and keep until they are answered.
const WRITE_POOL_BYTES: usize = 16 << 20;
/// Of the part for calls, which replies are received into as well.
const READ_AHEAD_BYTES: usize = 2 << 20;

/// Before a district that could not be read is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(10);

const FAILURES: Counter = Counter("district_failures");

/// Who owns the root directory, should this proxy be the one to make it.
#[derive(Clone, Copy, Debug)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

/// A running proxy. Dropping it stops it.
pub struct Proxy {
    endpoint: Endpoint,
    life: Task<Error>,
}

/// Runs a proxy on this thread, until it must stop.
pub fn run(config: &Config, id: ProxyId) -> Result<Infallible, Error> {
    run_until(config, id, None, pending())
}

/// Like [`run`], but `guest` serves its terms if there is one, and it also ends with `stop`.
pub fn run_until<T>(
    config: &Config,
    id: ProxyId,
    guest: Option<Guest>,
    stop: impl Future<Output = T>,
) -> Result<T, Error> {
    let settings = config.proxy(id)?;
    config.await_key(Actor::Proxy);
    on_own_shard(config, Actor::Proxy, async |network, write_pool| {
        let (gate, owner) = (Gate::with_write_pool(write_pool), Owner::of_process());
        let start = Proxy::start_behind(gate, config, settings, network, owner, guest);
        let life = async { Err(start.await?.stopped().await) };
        select(pin!(life), pin!(stop.map(Ok))).await.factor_first().0
    })
}

/// Runs a proxy that serves just this dataset, ahead of the cluster's own, with a client's key.
pub fn run_ephemeral(
    config: &Config,
    dataset: &str,
    listen: Endpoint,
) -> Result<Infallible, Error> {
    on_own_shard(config, Actor::Client, async |network, write_pool| {
        loop {
            let map = Monitors::connect(config, Connections::new(network.clone())).await?.map();
            let missing = || penstock_client::Error::NoFilesystem(dataset.into());
            let filesystem = map.filesystem_named(dataset).ok_or_else(missing)?.id;
            let id = ProxyId::ephemeral(filesystem, random() as u32);
            if map.proxies.contains_key(&id) {
                continue;
            }
            let (gate, owner) = (Gate::with_write_pool(write_pool.clone()), Owner::of_process());
            let settings = ProxyConfig::new(id, listen);
            let proxy =
                Proxy::start_behind(gate, config, &settings, network.clone(), owner, None).await?;
            match proxy.stopped().await {
                Error::Monitor(MonitorError::Refused(_)) => {
                    tracing::warn!("the monitors took {id} for dead; it begins again");
                }
                error => return Err(error),
            }
        }
    })
}

fn on_own_shard<T>(
    config: &Config,
    actor: Actor,
    life: impl AsyncFnOnce(Rc<dyn Network>, Pool) -> Result<T, Error>,
) -> Result<T, Error> {
    let pool = Pool::new(POOL_BYTES)?;
    let shard =
        Shard::new(ShardOptions { pool: Some(pool.clone()), core: None, backend: config.backend })?;
    shard.block_on(async {
        let network = config.network(actor, &pool, pool.carve(CALL_POOL_BYTES))?;
        life(network, pool.carve(WRITE_POOL_BYTES)).await
    })
}

impl Owner {
    fn of_process() -> Self {
        Self { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() }
    }
}

impl Proxy {
    /// Returns once the map shows the proxy as up. It waits for the monitors as long as that takes.
    pub async fn start(
        config: &Config,
        id: ProxyId,
        network: Rc<dyn Network>,
        owner: Owner,
    ) -> Result<Self, Error> {
        Self::start_behind(Gate::default(), config, config.proxy(id)?, network, owner, None).await
    }

    async fn start_behind(
        gate: Gate,
        config: &Config,
        settings: &ProxyConfig,
        network: Rc<dyn Network>,
        owner: Owner,
        guest: Option<Guest>,
    ) -> Result<Self, Error> {
        let (id, service) = (settings.id, Rc::new(gate.clone()));
        let listener = network.listen(settings.listen, config.admission.clone(), service)?;
        let endpoint = listener.endpoint();
        let connections = Connections::new(network);
        let monitors = Monitors::connect_patiently(config, connections.clone()).await?;
        gate.heed(monitors.clone());
        let process = random();
        // Nothing that the namespace goes on to rely on may be rolled back.
        let objects = Objects::new(monitors.clone(), connections).on_all_holders();
        let server = Rc::new(Server::new(relay(objects.apart())?, MAX_MESSAGE_BYTES));
        let unjoined = gate.open(Door::Unjoined, server.clone());
        let daemon = Daemon {
            id,
            process,
            has_predecessor: monitors.map().proxies.get(&id).is_some_and(|it| it.process != 0),
            up_from: monitors.boot_proxy(process, id, endpoint).await?,
            objects,
            server,
            gate,
            guest,
            settings: Settings {
                owner,
                spread_after: settings.spread_after,
                cache: Rc::new(Allowance::new(settings.cache_bytes)),
            },
        };
        tracing::info!("{id} listens on {endpoint}");
        let life = spawn(async move {
            let _serving = (listener, unjoined);
            let (beacon, terms) = (pin!(daemon.beacon()), pin!(daemon.serve_terms()));
            select(beacon, terms).await.factor_first().0
        });
        Ok(Self { endpoint, life })
    }

    pub fn endpoint(&self) -> Endpoint {
        self.endpoint
    }

    /// Waits for the proxy to stop by itself, and says why it did.
    pub async fn stopped(self) -> Error {
        self.life.await
    }
}

/// Root is not squashed, since only keys that may act as any user are let use fids.
fn relay(objects: Objects) -> Result<Relay, Error> {
    let buffers =
        Buffers { write_behind: Pool::new(WRITE_POOL_BYTES)?, read_ahead_bytes: READ_AHEAD_BYTES };
    let policy = Policy { root: Root::Allowed, writes: Writes::Through, users: None };
    Ok(Relay::new(objects, buffers, policy))
}

struct Daemon {
    id: ProxyId,
    process: u64,
    has_predecessor: bool,
    up_from: Epoch,
    objects: Objects,
    /// Every district's server shares its relay and its bounds.
    server: Rc<Server<Relay>>,
    gate: Gate,
    guest: Option<Guest>,
    settings: Settings,
}

impl Daemon {
    async fn beacon(&self) -> Error {
        let report = async || Report {
            backend: backend().map_or_else(String::new, |backend| backend.to_string()),
            counters: counters().into_iter().map(|(name, count)| (name.into(), count)).collect(),
            routes: self.objects.connections().routes(),
            ..Report::default()
        };
        let monitors = self.objects.monitors();
        monitors.beacon_proxy(self.id, self.process, report).await.into()
    }

    async fn serve_terms(&self) -> Error {
        let monitors = self.objects.monitors();
        let mut serving: BTreeMap<Term, LocalBoxFuture<Error>> = BTreeMap::new();
        loop {
            let map = monitors.map();
            let terms = self.terms_in(&map);
            for (term, _) in serving.extract_if(.., |term, _| !terms.contains(term)) {
                tracing::info!("{} no longer serves {term}", self.id);
            }
            self.settings.cache.divide_among(terms.len());
            for term in terms {
                serving.entry(term).or_insert_with(|| self.serve_term(term).boxed_local());
            }
            let mut idle = pending().boxed_local();
            let stopped = select_all(serving.values_mut().chain([&mut idle]));
            if let Either::Right(((error, ..), _)) =
                select(pin!(monitors.changed(map.epoch)), stopped).await
            {
                return error;
            }
        }
    }

    /// A term that began after a later boot under this id is that other process's.
    fn terms_in(&self, map: &ClusterMap) -> Vec<Term> {
        let is_this_process =
            map.proxies.get(&self.id).is_some_and(|it| it.up_from == self.up_from);
        let own = map.districts_of(self.id).filter(|_| is_this_process);
        own.map(|(filesystem, district, active)| Term {
            filesystem: filesystem.id,
            district,
            since: active.since,
            metadata_pool: filesystem.metadata_pool,
            data_pool: filesystem.data_pool,
        })
        .collect()
    }

    async fn serve_term(&self, term: Term) -> Error {
        if let Some(guest) = &self.guest {
            let (gate, server) = (self.gate.clone(), self.server.clone());
            let is_export = self.objects.monitors().map().is_export();
            let has_predecessor = self.has_predecessor;
            return guest(Post { term, is_export, has_predecessor, gate, server }).await;
        }
        match self.serve(term).await {
            Err(Error::Deposed) => pending().await,
            Err(error) => error,
        }
    }

    async fn serve(&self, term: Term) -> Result<Infallible, Error> {
        let Term { filesystem, district, .. } = term;
        let objects = self.objects.confined_to(filesystem);
        let open = || Namespace::open(objects.clone(), term, self.settings.clone());
        let namespace = Rc::new(persevere(term, open).await?);
        let begin = async {
            persevere(term, || namespace.database.recover().err_into()).await?;
            let desk = Rc::new(Desk(namespace.clone()));
            let _peers = self.gate.open(Door::Peers(filesystem, district), desk);
            persevere(term, || namespace.begin().err_into()).await?;
            let server = Rc::new(self.server.with_storage(filesystem, namespace.clone()));
            let _clients = self.gate.open(Door::Clients(filesystem, district), server);
            tracing::info!("{} serves {term}", self.id);
            Ok(namespace.tidy().await)
        };
        select(pin!(namespace.database.persist()), pin!(begin)).await.factor_first().0
    }
}

/// A district that is damaged, or of a newer format, must not take down the others, and then each
/// proxy that takes it over.
async fn persevere<T, F: Future<Output = Result<T, Error>>>(
    term: Term,
    step: impl Fn() -> F,
) -> Result<T, Error> {
    loop {
        match step().await {
            Err(error) if !matches!(error, Error::Deposed) => {
                tracing::error!("cannot yet serve {term}: {error}");
            }
            outcome => return outcome,
        }
        FAILURES.add(1);
        sleep(RETRY_PAUSE).await;
    }
}
