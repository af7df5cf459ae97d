//! The 9P gateway: a listener in front of the client's relay.

use std::rc::Rc;

use penstock_client::Objects;
use penstock_client::files::Buffers;
use penstock_client::files::relay::{Policy, Relay, Root, Writes};
use penstock_cluster::{Actor, Config};
use penstock_p9p::{MAX_MESSAGE_BYTES, Server};
use penstock_runtime::{Pool, Shard, ShardOptions};
use penstock_transport::{
    Admission, Endpoint, Listener, Network, PLAIN_RDMA_MESSAGE_BYTES, TcpNetwork,
    listen_for_plain_rdma,
};

use crate::Error;
use crate::users::SystemUsers;

/// What long calls are received into. A write keeps its part until it is answered.
const CALL_POOL_BYTES: usize = 32 << 20;

/// What clients connect over. The gateway reaches the cluster as its configuration says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Tcp,
    Rdma,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub listen: Endpoint,
    pub carrier: Carrier,
    pub admission: Admission,
    pub root: Root,
    pub writes: Writes,
}

/// A gateway that is listening. It answers only while [`serve_until`](Self::serve_until) runs.
pub struct NineP {
    listener: Listener,
    relay: Relay,
    /// Last, so that the others are dropped while it still exists.
    shard: Shard,
}

impl NineP {
    /// Connects to the cluster and listens, on this thread.
    pub fn start(config: &Config, options: Options) -> Result<Self, Error> {
        let pool = Pool::new(config.client.pool_bytes)?;
        let backend = config.backend;
        let shard = Shard::new(ShardOptions { pool: Some(pool.clone()), core: None, backend })?;
        let (listener, relay) = shard.block_on(async {
            // Writes hold their half while they wait for the network, which therefore has its own.
            let (own, write_behind) = (pool.carve(pool.bytes() / 2), pool.carve(pool.bytes() / 2));
            let buffers = Buffers { write_behind, read_ahead_bytes: own.bytes() / 2 };
            let network = config.network(Actor::Client, &pool, own)?;
            let users = Some(Rc::new(SystemUsers::start()?) as _);
            let policy = Policy { root: options.root, writes: options.writes, users };
            let relay = Relay::new(Objects::connect(config, network).await?, buffers, policy);
            Ok::<_, Error>((listen(options, relay.clone())?, relay))
        })?;
        Ok(Self { listener, relay, shard })
    }

    pub fn endpoint(&self) -> Endpoint {
        self.listener.endpoint()
    }

    /// When `stop` ends, so do the connections. It returns once their files are flushed and closed.
    pub fn serve_until(self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { listener, relay, shard } = self;
        shard.block_on(async move {
            stop.await;
            tracing::info!("stopping, once the open files are flushed and closed");
            let earlier = relay.failed_closes();
            drop(listener);
            relay.all_closed().await;
            match relay.failed_closes() - earlier {
                0 => Ok(()),
                files => Err(Error::Unflushed(files)),
            }
        })
    }
}

fn listen(options: Options, relay: Relay) -> Result<Listener, Error> {
    let Options { listen, admission, carrier, .. } = options;
    let pool = Pool::new(CALL_POOL_BYTES)?;
    Ok(match carrier {
        Carrier::Tcp => {
            let server = Server::new(relay, MAX_MESSAGE_BYTES);
            TcpNetwork::new(pool).listen(listen, admission, Rc::new(server))?
        }
        Carrier::Rdma => {
            let server = Server::new(relay, PLAIN_RDMA_MESSAGE_BYTES as u32);
            listen_for_plain_rdma(listen, admission, Rc::new(server), pool)?
        }
    })
}
