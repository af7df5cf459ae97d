//! A small cluster, and clients of it.

use std::cell::Cell;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use futures::future::join;
use penstock_auth::DatasetKey;
use penstock_client::Objects;
use penstock_client::files::{Buffers, File, FileSystem, Name, key_file};
use penstock_cluster::{FilesystemSpec, Order, ProxyId, Scheme};
use penstock_p9p::{Credentials, OpenFlags, Striping};
use penstock_proxy::{Owner, Proxy};
use penstock_runtime::{Pool, random, sleep};
use penstock_sim::{Cluster, Shape};
use penstock_transport::Network;

use crate::wiretap::{Tapped, Wiretap};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

const TABLES: &str = r#"
[[proxy]]
id = 0
listen = "127.0.0.2:0"

[[filesystem]]
name = "main"
metadata_pool = "data"
data_pool = "data"
"#;

/// For the namespace, where the pool `data` will not do.
const NAMES_POOL: &str = "[[pool]]\nname = 'names'\nreplicas = 3\ngroups = 16\n";

/// What the nodes' file system is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dataset {
    Plain,
    Encrypted,
    EncryptedCoded,
    EncryptedProar,
}

pub struct World {
    pub cluster: Cluster,
    proxy: Option<Proxy>,
    nodes_made: Cell<u32>,
    key_file: Option<PathBuf>,
}

pub struct Node {
    pub filesystem: FileSystem,
    pub tap: Rc<Wiretap>,
    pub pool: Pool,
    pub address: IpAddr,
}

pub fn simulate(seed: u64, test: impl AsyncFnOnce(&mut World)) {
    Dataset::Plain.simulate(seed, test);
}

impl Dataset {
    pub const ENCRYPTED: [Self; 3] = [Self::Encrypted, Self::EncryptedCoded, Self::EncryptedProar];

    pub fn simulate(self, seed: u64, test: impl AsyncFnOnce(&mut World)) {
        let folder = tempfile::tempdir().unwrap();
        penstock_sim::simulate(seed, self.shape(), async |cluster| {
            let (cluster, nodes_made) = (cluster.clone(), Cell::new(0));
            let mut world = World { cluster, proxy: None, nodes_made, key_file: None };
            if self != Self::Plain {
                world.add_encrypted(folder.path().join("key")).await;
            }
            world.restart_proxy().await;
            test(&mut world).await;
        });
    }

    fn shape(self) -> Shape {
        let tables =
            TABLES.replace("metadata_pool = \"data\"", "metadata_pool = 'names'") + NAMES_POOL;
        match self {
            Self::Plain | Self::Encrypted => {
                let tables = TABLES.into();
                Shape { osds: 1, replicas: 1, osd_bytes: 512 << 20, tables, ..Shape::default() }
            }
            Self::EncryptedCoded => Shape { tables, ..Shape::coded(2, 1) },
            Self::EncryptedProar => Shape { scheme: Scheme::Proar, tables, ..Shape::default() },
        }
    }
}

impl World {
    fn network(&self) -> Rc<dyn Network> {
        self.cluster.network(penstock_sim::Node::Client(0))
    }

    pub fn stop_proxy(&mut self) {
        self.proxy = None;
    }

    /// The node still reaches the OSDs.
    pub fn part_from_proxy(&self, node: &Node) {
        let proxy = self.cluster.config().proxies[0].listen.ip();
        self.cluster.wires().block(node.address, proxy);
        self.cluster.wires().block(proxy, node.address);
    }

    /// Breaks the nodes' connections and restarts the proxy, at random, until `work` is done.
    pub async fn harass(&mut self, nodes: &[Node], work: impl Future) {
        let is_done = Cell::new(false);
        let work = async {
            work.await;
            is_done.set(true);
        };
        join(work, self.harass_until(nodes, &is_done)).await;
    }

    async fn harass_until(&mut self, nodes: &[Node], is_done: &Cell<bool>) {
        while !is_done.get() {
            sleep(Duration::from_millis(random() % 200)).await;
            match nodes.get(random() as usize % (nodes.len() + 1)) {
                Some(node) => self.cluster.wires().cut_all(node.address),
                None => {
                    self.restart_proxy().await;
                    sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }

    pub async fn restart_proxy(&mut self) {
        self.stop_proxy();
        let (config, owner) = (self.cluster.config(), Owner { uid: 0, gid: 0 });
        let proxy = Proxy::start(&config, ProxyId(0), self.network(), owner);
        self.proxy = Some(proxy.await.unwrap());
    }

    /// A client with `bytes` for write-behind, and as much for read-ahead.
    pub async fn node(&self, bytes: usize) -> Node {
        let Some(key_file) = &self.key_file else { return self.node_of("main", bytes).await };
        let node = self.node_of("secret", bytes).await;
        node.filesystem.use_key_file(key_file).await.unwrap();
        node
    }

    pub fn key_file(&self) -> &Path {
        self.key_file.as_ref().unwrap()
    }

    async fn add_encrypted(&mut self, file: PathBuf) {
        let main = self.cluster.config().filesystems[0].clone();
        let spec = FilesystemSpec { name: "secret".into(), ..main };
        let key = DatasetKey::random().wrap_in(&key_file::create(&file).unwrap());
        self.cluster.order(Order::CreateEncryptedFilesystem { spec, key }).await.unwrap();
        self.key_file = Some(file);
    }

    pub async fn node_of(&self, filesystem: &str, bytes: usize) -> Node {
        let (tap, pool) = (Rc::<Wiretap>::default(), Pool::new(bytes).unwrap());
        self.nodes_made.update(|count| count + 1);
        let host = penstock_sim::Node::Client(self.nodes_made.get());
        let network = Rc::new(Tapped(self.cluster.network(host), tap.clone()));
        let objects = Objects::connect(&self.cluster.config(), network).await.unwrap();
        let buffers = Buffers { write_behind: pool.clone(), read_ahead_bytes: bytes };
        let filesystem = FileSystem::open_with(objects, filesystem, buffers).await;
        Node { filesystem: filesystem.unwrap(), tap, pool, address: host.addresses()[0] }
    }
}

impl Node {
    /// Makes it if need be.
    pub async fn open(&self, name: &str) -> File {
        self.open_with(name, OpenFlags::READ_WRITE).await
    }

    pub async fn open_with(&self, name: &str, flags: OpenFlags) -> File {
        let at = Name::new(self.filesystem.root(), name.as_bytes()).unwrap();
        let file = self.filesystem.create(&root(), at, 0o644, flags).await;
        file.unwrap()
    }

    pub async fn put(&self, name: &str, data: &[u8]) {
        let file = self.open(name).await;
        file.write_at(0, data).await.unwrap();
        file.close().await.unwrap();
    }

    pub async fn get(&self, name: &str) -> Vec<u8> {
        let (file, mut data) = (self.open(name).await, Vec::new());
        loop {
            let piece = file.read_at(data.len() as u64, MIB).await.unwrap();
            if piece.is_empty() {
                return data;
            }
            data.extend_from_slice(&piece);
        }
    }

    /// For the files that are made from now on.
    pub async fn set_layout(&self, stripe_unit: usize, stripe_count: u32, object_size: usize) {
        let (stripe_unit, object_size) = (stripe_unit as u32, object_size as u32);
        let striping = Striping { stripe_unit, stripe_count, object_size };
        let filesystem = &self.filesystem;
        filesystem.set_layout(&root(), filesystem.root(), "data", striping).await.unwrap();
    }
}

pub fn root() -> Credentials {
    Credentials::new(0, 0)
}

/// Bytes that differ by seed, and in which no offset looks like another nearby.
pub fn pattern(seed: u64, bytes: usize) -> Vec<u8> {
    let mut period = vec![0; bytes.min(10_007)];
    fastrand::Rng::with_seed(seed).fill(&mut period);
    let mut data = period.repeat(bytes.div_ceil(period.len().max(1)));
    data.truncate(bytes);
    data
}
