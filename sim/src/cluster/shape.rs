//! What a simulated cluster is made of, and the configuration that says so.

use penstock_cluster::{
    Coding, Config, Healing, MonitorConfig, MonitorId, OsdConfig, OsdId, Scheme,
};
use penstock_liop::PoolId;
use penstock_transport::Endpoint;

use super::{FileShape, Node};

/// The pool that every shape has. Its name is "data".
pub const POOL: PoolId = PoolId(1);
pub(crate) const POOL_NAME: &str = "data";
const PORT: u16 = 7400;
const SMALLEST_UNIT_BYTES: u32 = 4096;

#[derive(Clone, Debug)]
pub struct Shape {
    pub monitors: u32,
    pub osds: u32,
    pub scheme: Scheme,
    /// K+M for a coded pool.
    pub replicas: u8,
    pub min_size: Option<u8>,
    pub groups: u32,
    pub osd_bytes: u64,
    pub healing: Healing,
    pub replication: Replication,
    /// A file system on the pool, with proxies that start and fail as the other daemons do.
    pub files: Option<FileShape>,
    /// Further tables of the configuration, such as pools, proxies and file systems.
    pub tables: String,
}

/// The network that OSDs replicate over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replication {
    Shared,
    Apart,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            monitors: 1,
            osds: 3,
            scheme: Scheme::Replicated,
            replicas: 3,
            min_size: None,
            groups: 16,
            osd_bytes: 96 << 20,
            healing: Healing::default(),
            replication: Replication::Shared,
            files: None,
            tables: String::new(),
        }
    }
}

impl Shape {
    /// A coded pool on just enough OSDs. Its units are so small that little data fills a stripe.
    pub fn coded(data: u8, parity: u8) -> Self {
        Self::coded_as(Coding { data, parity, unit_bytes: SMALLEST_UNIT_BYTES })
    }

    pub fn coded_as(coding: Coding) -> Self {
        let replicas = coding.data + coding.parity;
        Self { osds: replicas.into(), scheme: Scheme::Erasure(coding), replicas, ..Self::default() }
    }

    /// How many holders it takes to have the data.
    pub(crate) fn needed(&self) -> u8 {
        match self.scheme {
            Scheme::Erasure(coding) => coding.data,
            Scheme::Replicated | Scheme::Proar | Scheme::Export => 1,
        }
    }

    /// Whether a group that serves can always spare a holder.
    pub(crate) fn has_margin(&self) -> bool {
        self.min_size > Some(self.needed())
    }

    pub(super) fn config(&self) -> Config {
        let Self { groups, tables, .. } = self;
        let mut text = String::from("name = 'simulated'\n");
        for id in 0..self.monitors {
            let listen = monitor_address(MonitorId(id));
            text += &format!("[[monitor]]\nid = {id}\nlisten = '{listen}'\ndata = 'monitor'\n");
        }
        for id in 0..self.osds {
            let [listen, _] = osd_addresses(OsdId(id));
            text += &format!("[[osd]]\nid = {id}\nlisten = '{listen}'\ndevice = 'drive'\n");
            text += "pool = '64MiB'\ncache = '1MiB'\n";
        }
        text += &format!("[[pool]]\nname = '{POOL_NAME}'\nreplicas = 1\ngroups = {groups}\n");
        text.extend(self.files.map(|files| files.tables()));
        let mut config = Config::parse(&(text + tables)).expect("the shape is a valid cluster");
        let pool = &mut config.pools[0];
        (pool.scheme, pool.replicas, pool.min_size) = (self.scheme, self.replicas, self.min_size);
        config.healing = self.healing;
        self.files.inspect(|files| files.adjust(self, &mut config));
        config.osds = config.osds.iter().map(|osd| self.osd_like(osd, osd.id)).collect();
        config
    }

    pub(super) fn osd_like(&self, model: &OsdConfig, id: OsdId) -> OsdConfig {
        let [listen, replication] = osd_addresses(id);
        let replication = (self.replication == Replication::Apart).then_some(replication);
        let mut osd = OsdConfig { id, listen, replication, ..model.clone() };
        osd.location.host = id.to_string();
        osd
    }
}

pub(super) fn joining_monitor(id: MonitorId) -> MonitorConfig {
    MonitorConfig { id, listen: monitor_address(id), data: "monitor".into(), join: true }
}

fn monitor_address(id: MonitorId) -> Endpoint {
    Endpoint::new(Node::from(id).addresses()[0], PORT)
}

fn osd_addresses(id: OsdId) -> [Endpoint; 2] {
    Node::from(id).addresses().map(|address| Endpoint::new(address, port(id.0)))
}

/// Half of the OSDs and proxies come back from a restart on the same port, and half on another.
pub(super) fn port(id: u32) -> u16 {
    if id.is_multiple_of(2) { PORT } else { 0 }
}
