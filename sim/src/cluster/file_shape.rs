//! A simulated cluster's file system: its proxies, and the pool for its names.

use penstock_cluster::{Config, ProxyId, Scheme};
use penstock_liop::PoolId;

use super::shape::{POOL_NAME, port};
use super::{Node, POOL, Shape};

pub const FILESYSTEM: &str = "fs";
pub const METADATA_POOL: PoolId = PoolId(POOL.0 + 1);
const METADATA_GROUPS: u32 = 16;

#[derive(Clone, Copy, Debug)]
pub struct FileShape {
    /// Any more than there are districts stand by.
    pub proxies: u32,
    pub districts: u8,
    pub spread_after: u32,
    pub cache_bytes: usize,
}

impl FileShape {
    pub(super) fn tables(&self) -> String {
        let Self { districts, spread_after, .. } = self;
        let mut text = format!(
            "[[pool]]\nname = 'meta'\nreplicas = 1\ngroups = {METADATA_GROUPS}\n\
             [[filesystem]]\nname = '{FILESYSTEM}'\nmetadata_pool = 'meta'\n\
             data_pool = '{POOL_NAME}'\ndistricts = {districts}\n"
        );
        for id in 0..self.proxies {
            let ([address, _], port) = (Node::Proxy(ProxyId(id)).addresses(), port(id));
            text += &format!("[[proxy]]\nid = {id}\nlisten = '{address}:{port}'\n");
            text += &format!("spread_after = {spread_after}\n");
        }
        text
    }

    /// The names survive all that the data does. The cache may be less than a file could ask for.
    pub(super) fn adjust(&self, shape: &Shape, config: &mut Config) {
        let pool = &mut config.pools[1];
        (pool.replicas, pool.min_size) = match shape.scheme {
            Scheme::Erasure(_) => (3, Some(2)),
            Scheme::Replicated | Scheme::Proar | Scheme::Export => (shape.replicas, shape.min_size),
        };
        config.proxies.iter_mut().for_each(|proxy| proxy.cache_bytes = self.cache_bytes);
    }
}
