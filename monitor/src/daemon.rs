//! Starting a monitor, in a simulation or for real.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{fs, io};

use futures::FutureExt;
use futures::future::{LocalBoxFuture, Shared};
use penstock_cluster::{Actor, Config, ConfigError, MonitorId, Protection, keys};
use penstock_runtime::disk::Device;
use penstock_runtime::{Disk, PAGE_BYTES, Pool, Shard, ShardOptions, spawn};
use penstock_transport::{Connections, Network};

use crate::consensus::{Consensus, Ending};
use crate::server::{Door, Server};
use crate::store::{DISK_BYTES, Store, StoreError};

/// The one file in a monitor's data folder.
pub const MAP_FILE: &str = "map";
const POOL_BYTES: usize = 32 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot keep the cluster map in {file}: {cause}")]
    Store { file: PathBuf, cause: StoreError },
    #[error(
        "{file} holds the map of the cluster {found:?}, not {expected:?}; correct the name or the data folder in the configuration"
    )]
    OtherCluster { file: PathBuf, expected: String, found: String },
    #[error(
        "{file} is blank, but {id} has voted in this cluster, and must not vote again without its data; correct the data folder, or start it with join = true and add it again"
    )]
    Wiped { file: PathBuf, id: MonitorId },
    #[error(
        "{id} has been removed from the cluster; to bring it back, delete {file}, start it with join = true and add it again"
    )]
    Removed { file: PathBuf, id: MonitorId },
    #[error("{0}")]
    Key(String),
    #[error(transparent)]
    Network(#[from] penstock_transport::Error),
    #[error("cannot start the monitor's event loop: {0}")]
    Shard(io::Error),
}

/// Serves until it is dropped, or [stops](Self::failure).
pub struct Monitor {
    id: MonitorId,
    file: PathBuf,
    running: Shared<LocalBoxFuture<'static, Ending>>,
}

impl Monitor {
    /// Carries on from what a disk of [`DISK_BYTES`] holds. With a blank one, it founds the cluster
    /// with the other monitors, or waits to be added. It returns once it listens, which may be
    /// before there is a leader.
    pub async fn start(
        config: &Config,
        id: MonitorId,
        network: Rc<dyn Network>,
        disk: Rc<dyn Disk>,
    ) -> Result<Self, Error> {
        let own = config.monitor(id)?;
        let file = own.data.join(MAP_FILE);
        let store = Store::open(disk, id).await.map_err(|cause| store_error(&file, cause))?;
        let name = store.saved().map(|ledger| &ledger.generation.snapshot.name);
        if let Some(found) = name.filter(|&name| *name != config.name).cloned() {
            return Err(Error::OtherCluster { file, expected: config.name.clone(), found });
        }

        let connections = Connections::new(network.clone());
        let consensus = Consensus::new(store.identity(), &config.name, connections);
        let server = Server::new(config.clone(), consensus.clone(), network.clone());
        let door = Rc::new(Door(server.clone()));
        let listener = network.listen(own.listen, config.admission.clone(), door)?;
        tracing::info!("{id} of {} listens on {}", config.name, listener.endpoint());
        let config = config.clone();
        let running = spawn(async move {
            let (_listener, _serving) = (listener, spawn(server.run()));
            consensus.run(&config, store).await
        });
        Ok(Self { id, file, running: running.boxed_local().shared() })
    }

    /// Waits for the monitor to stop, and says why: its disk has failed or was wiped, or it has
    /// been removed.
    pub async fn failure(&self) -> Error {
        let (id, file) = (self.id, self.file.clone());
        match self.running.clone().await {
            Ending::Disk(cause) => {
                store_error(&file, io::Error::new(cause.kind(), cause.to_string()))
            }
            Ending::Removed => Error::Removed { file, id },
            Ending::Wiped => Error::Wiped { file, id },
        }
    }
}

/// Runs the monitor on the calling thread, until it stops.
pub fn run(config: &Config, id: MonitorId) -> Result<Infallible, Error> {
    let folder = &config.monitor(id)?.data;
    let file = folder.join(MAP_FILE);
    let config = &with_keys(config, id, &file)?;
    let device = fs::create_dir_all(folder)
        .and_then(|()| create_sparse(&file))
        .and_then(|()| Device::open(&file))
        .map_err(|cause| store_error(&file, cause))?;
    let pool = Pool::new(POOL_BYTES).map_err(Error::Shard)?;
    let options = ShardOptions { backend: config.backend, ..ShardOptions::default() };
    Shard::new(options).map_err(Error::Shard)?.block_on(async {
        let network = config.network(Actor::Monitor, &pool, pool.clone())?;
        let disk = Rc::new(device.disk(0..device.bytes()));
        Err(Monitor::start(config, id, network, disk).await?.failure().await)
    })
}

/// Adds the principals that go with the monitors' key. The first founder makes the keys, if it has
/// neither them nor a map.
fn with_keys(config: &Config, id: MonitorId, map: &Path) -> Result<Config, Error> {
    let mut config = config.clone();
    if config.security.mode == Protection::None {
        return Ok(config);
    }
    let (folder, file) = (config.security.keys.clone(), config.key_file(Actor::Monitor));
    let founders = config.monitors.iter().filter(|monitor| !monitor.join);
    if founders.map(|monitor| monitor.id).min() == Some(id) && !map.exists() {
        let cannot = |error| Error::Key(format!("cannot make {}: {error}", folder.display()));
        if keys::make_first(&folder).map_err(cannot)? {
            tracing::info!("made the cluster's keys in {}", folder.display());
        }
    }
    config.await_key(Actor::Monitor);
    let authority = config.key(Actor::Monitor).map_err(Error::Key)?.authority();
    let is_other = || Error::Key(format!("{} is not a monitor's key", file.display()));
    config.security.founders = authority.ok_or_else(is_other)?.founders();
    Ok(config)
}

/// The file has room for the largest map, and takes space only as it is written. One that exists is
/// left as it is, unless its making was cut short.
fn create_sparse(file: &Path) -> io::Result<()> {
    Device::create_file(file, PAGE_BYTES as u64)?;
    if fs::metadata(file)?.len() == PAGE_BYTES as u64 && fs::read(file)? == [0; PAGE_BYTES] {
        let file = fs::OpenOptions::new().write(true).open(file)?;
        file.set_len(DISK_BYTES)?;
        file.sync_all()?;
    }
    Ok(())
}

fn store_error(file: &Path, cause: impl Into<StoreError>) -> Error {
    Error::Store { file: file.to_owned(), cause: cause.into() }
}
