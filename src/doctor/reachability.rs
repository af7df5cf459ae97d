//! Whether each daemon answers from here, over which fabric, and why.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use futures::{StreamExt, stream};
use penstock_cluster::protocol::{Reply, Request};
use penstock_cluster::{ClusterMap, Config, Monitors, with_connections};
use penstock_runtime::{now, timeout};
use penstock_transport::wire::Text;
use penstock_transport::{Connections, Endpoint, Error, Message, Preference};

use super::finding::Finding;

const PEERS_AT_ONCE: usize = 128;
/// 9P's Tversion, with which every connection to a proxy begins.
const VERSION_KIND: u8 = 100;
const VERSION_MESSAGE_BYTES: u32 = 8192;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    Monitor,
    Osd,
    Proxy,
}

/// Where each daemon listens, by its id: an OSD once for each shard. Port 0 means not known.
type Daemons = BTreeMap<(Role, u32), Vec<Endpoint>>;

struct Peer {
    role: Role,
    name: String,
    address: Endpoint,
}

#[derive(Clone)]
enum Miss {
    NotListening,
    /// Something answered that is not of this cluster.
    Stranger(String),
    /// One end will not take the other's.
    Key(String),
    Failed(String),
    /// This process could not open its network: it lacks the key's file, or the fabric.
    Here(String),
    /// The time for the check ran out.
    NotTried,
}

/// The map gets a third of `limit`, and so does any one peer.
pub fn examine(config: Option<&Config>, limit: Duration) -> Vec<Finding> {
    let Some(config) = config else {
        return vec![Finding::skipped("cluster", "none is named; pass --config FILE")];
    };
    let peers = peers(config, fetch_map(config, limit / 3).as_ref());
    // The fabrics are tried apart, since under `auto` data takes RDMA and commands take TCP.
    let over = |transport| {
        let is_used = [transport, Preference::Auto].contains(&config.transport);
        is_used.then(|| ask_all(&Config { transport, ..config.clone() }, &peers, limit))
    };
    let (rdma, tcp) = thread::scope(|threads| {
        let rdma = threads.spawn(|| over(Preference::Rdma));
        let tcp = over(Preference::Tcp);
        (rdma.join().expect("asking does not panic"), tcp)
    });
    let has_rdma = !penstock_transport::rdma_addresses().is_empty();
    let judge = |(index, peer)| {
        let [rdma, tcp] =
            [&rdma, &tcp].map(|answers| answers.as_ref().map(|all: &Vec<_>| &all[index]));
        judge(peer, rdma, tcp, has_rdma)
    };
    peers.iter().enumerate().map(judge).collect()
}

fn fetch_map(config: &Config, limit: Duration) -> Option<ClusterMap> {
    let fetch = async |connections| {
        let monitors = timeout(limit, Monitors::connect(config, connections)).await.ok()?.ok()?;
        Some(ClusterMap::clone(&monitors.map()))
    };
    with_connections(config, fetch).ok()?
}

/// Those of the configuration and those of the map, which knows better where they listen.
fn peers(config: &Config, map: Option<&ClusterMap>) -> Vec<Peer> {
    let mut daemons = Daemons::new();
    daemons.extend(config.monitors.iter().map(|it| ((Role::Monitor, it.id.0), vec![it.listen])));
    daemons.extend(config.proxies.iter().map(|it| ((Role::Proxy, it.id.0), vec![it.listen])));
    for osd in &config.osds {
        let shards = (0..osd.shards).map(|shard| osd.shard_address(shard));
        daemons.insert((Role::Osd, osd.id.0), shards.collect());
    }
    if let Some(map) = map {
        update(&mut daemons, map);
    }
    let peers = daemons.into_iter().flat_map(|((role, id), addresses)| {
        let has_shards = addresses.len() > 1;
        addresses.into_iter().enumerate().map(move |(shard, address)| {
            let name = match role {
                Role::Monitor => format!("mon.{id}"),
                Role::Osd if has_shards => format!("osd.{id} shard {shard}"),
                Role::Osd => format!("osd.{id}"),
                Role::Proxy => format!("proxy.{id}"),
            };
            Peer { role, name, address }
        })
    });
    peers.collect()
}

fn update(daemons: &mut Daemons, map: &ClusterMap) {
    let monitors = map.monitors.iter().map(|(id, &at)| ((Role::Monitor, id.0), vec![at]));
    let osds = map.osds.iter().map(|(id, osd)| ((Role::Osd, id.0), osd.endpoints.clone()));
    let proxies =
        map.proxies.iter().map(|(id, it)| ((Role::Proxy, id.0), Vec::from_iter(it.endpoint)));
    daemons.extend(monitors.chain(osds).chain(proxies).filter(|(_, at)| !at.is_empty()));
    let monitors = map.removed_monitors.iter().map(|id| (Role::Monitor, id.0));
    for removed in monitors.chain(map.removed.keys().map(|id| (Role::Osd, id.0))) {
        daemons.remove(&removed);
    }
}

fn ask_all(config: &Config, peers: &[Peer], limit: Duration) -> Vec<Result<(), Miss>> {
    let outcome = with_connections(config, async |connections| {
        let start = now();
        let ask = async |peer: &Peer| {
            if start.elapsed() > limit / 4 {
                return Err(Miss::NotTried);
            }
            let answer = timeout(limit / 3, ask(&connections, peer, &config.name)).await;
            connections.disconnect(peer.address);
            answer.unwrap_or_else(|_| Err(Miss::Failed("no answer".into())))
        };
        stream::iter(peers).map(|peer| ask(peer)).buffered(PEERS_AT_ONCE).collect().await
    });
    outcome.unwrap_or_else(|error| vec![Err(Miss::Here(error.to_string())); peers.len()])
}

/// A connection alone proves little: a listener takes one over TCP before it turns a peer away.
async fn ask(connections: &Connections, peer: &Peer, cluster: &str) -> Result<(), Miss> {
    if peer.address.port() == 0 {
        return Err(Miss::NotListening);
    }
    let question = match peer.role {
        Role::Proxy => {
            Message::encode(&(VERSION_KIND, VERSION_MESSAGE_BYTES, Text::from("9P2000.L")))
        }
        Role::Monitor | Role::Osd => Message::encode(&Request::Head),
    };
    let answer = connections.call(peer.address, question?).await?;
    match (peer.role, answer.decode()) {
        (Role::Proxy, _) if answer.kind() == VERSION_KIND + 1 => Ok(()),
        (_, Ok(Reply::Head(head))) if head.name != cluster => {
            Err(Miss::Stranger(format!("it is of the cluster {}", head.name)))
        }
        (Role::Monitor | Role::Osd, Ok(_)) => Ok(()),
        _ => Err(Miss::Stranger("something else answers there".into())),
    }
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused { .. } => Self::NotListening,
            Error::Unreachable { cause, .. } => Self::Failed(cause),
            Error::Stranger { .. } | Error::Denied { .. } => Self::Key(error.to_string()),
            other => Self::Failed(other.to_string()),
        }
    }
}

impl Miss {
    fn cause(&self) -> &str {
        match self {
            Self::NotListening => "nothing listens there",
            Self::Stranger(cause) | Self::Key(cause) | Self::Here(cause) | Self::Failed(cause) => {
                cause
            }
            Self::NotTried => "there was no time left to try",
        }
    }

    fn cure(&self) -> &str {
        match self {
            Self::NotListening => {
                "start it, with the same `transport`; its log says why it is not serving"
            }
            Self::Stranger(_) => "correct the cluster's name or the address in the configuration",
            Self::Failed(_) => {
                "check that it runs, that `allow` there covers this node, and the network and firewall between"
            }
            Self::Key(_) => "name a key of this cluster with PENSTOCK_KEY or `client_key`",
            Self::Here(_) => "mend that on this node; no daemon was asked",
            Self::NotTried => "raise --timeout",
        }
    }
}

/// An answer is `None` for a fabric that the configuration rules out.
fn judge(
    peer: &Peer,
    rdma: Option<&Result<(), Miss>>,
    tcp: Option<&Result<(), Miss>>,
    has_rdma: bool,
) -> Finding {
    let Peer { name, address, .. } = peer;
    if address.port() == 0 {
        return Finding::failed(
            name,
            "no monitor has told which port it took",
            "start the monitors, and then it",
        );
    }
    match (rdma, tcp) {
        (_, Some(Err(miss))) => {
            Finding::failed(name, format!("{address} over tcp: {}", miss.cause()), miss.cure())
        }
        (Some(Err(miss)), None) => {
            Finding::failed(name, format!("{address} over rdma: {}", miss.cause()), miss.cure())
        }
        (Some(Ok(())), _) => Finding::ok(name, format!("{address} answers over rdma")),
        (None, _) => Finding::ok(name, format!("{address} answers over tcp, as configured")),
        _ if address.ip().is_loopback() => {
            Finding::ok(name, format!("{address} answers over tcp, since loopback has no RDMA"))
        }
        _ if !has_rdma => {
            Finding::ok(name, format!("{address} answers over tcp, since this node has no RDMA"))
        }
        (Some(Err(miss)), Some(Ok(()))) => Finding::warning(
            name,
            format!("{address} answers over tcp only; over rdma: {}", miss.cause()),
            "run `penstock doctor` on both nodes, and have it listen on an address of an RDMA port",
        ),
    }
}
