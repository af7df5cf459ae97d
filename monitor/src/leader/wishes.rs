//! What the configuration asks of the map: its first principals, proxies, pools and file systems.
//!
//! OSDs, weights, and a pool's rule, `groups` and `min_size` are only starting values, since orders
//! change them. A file system's `districts` are the fewest that it is to have.

use std::sync::Arc;

use penstock_auth::Principals;
use penstock_cluster::protocol::Refusal;
use penstock_cluster::{ClusterMap, Config, FilesystemSpec, MAX_PROXIES, Order, PoolSpec, ProxyId};

use super::edits::vacate_districts;

pub struct Wishes {
    founders: Principals,
    proxies: Vec<ProxyId>,
    pools: Vec<PoolSpec>,
    filesystems: Vec<FilesystemSpec>,
}

impl Wishes {
    pub fn of(config: &Config) -> Self {
        Self {
            founders: config.security.founders.clone(),
            proxies: config.proxies.iter().map(|proxy| proxy.id).collect(),
            pools: config.pools.clone(),
            filesystems: config.filesystems.clone(),
        }
    }

    /// Adds what is missing to a draft, and returns a sentence for each wish that cannot be met.
    pub fn grant(&self, map: &mut ClusterMap) -> Vec<String> {
        if map.principals.is_empty() {
            map.principals = Arc::new(self.founders.clone());
        }
        // One that is up may be known to another monitor, whose configuration is newer.
        map.proxies.retain(|id, proxy| proxy.up || self.proxies.contains(id));
        vacate_districts(map);
        let mut unmet = Vec::new();
        unmet.extend(self.proxies.iter().filter_map(|&id| grant_proxy(map, id).err()));
        unmet.extend(self.pools.iter().filter_map(|spec| grant_pool(map, spec).err()));
        unmet.extend(self.filesystems.iter().filter_map(|spec| grant_filesystem(map, spec).err()));
        let sentence =
            |wish| format!("the configuration {wish}; correct it and restart the monitors");
        unmet.into_iter().map(sentence).collect()
    }

    /// Refuses to remove a file system that the next leader would make again.
    pub fn permit(&self, map: &ClusterMap, order: &Order) -> Result<(), Refusal> {
        match *order {
            Order::RemoveFilesystem(id) => {
                map.filesystem(id).map_or(Ok(()), |it| it.check_unconfigured(&self.filesystems))
            }
            _ => Ok(()),
        }
    }
}

fn grant_proxy(map: &mut ClusterMap, id: ProxyId) -> Result<(), String> {
    if map.permanent_proxy_count() >= MAX_PROXIES && !map.proxies.contains_key(&id) {
        return Err(format!(
            "adds {id} to {MAX_PROXIES} proxies, with those that it omits but are up"
        ));
    }
    map.proxies.entry(id).or_default();
    Ok(())
}

fn grant_pool(map: &mut ClusterMap, spec: &PoolSpec) -> Result<(), String> {
    let name = &spec.name;
    match map.pool_named(name) {
        None => match map.add_pool(spec) {
            Ok(_) => Ok(()),
            Err(error) => Err(format!("adds the pool {name}, which cannot be made ({error})")),
        },
        Some(pool) if (pool.scheme, pool.replicas) == (spec.scheme, spec.replicas) => Ok(()),
        Some(_) => {
            Err(format!("changes the pool {name} in its replicas, its consistency or its code"))
        }
    }
}

fn grant_filesystem(map: &mut ClusterMap, spec: &FilesystemSpec) -> Result<(), String> {
    let name = &spec.name;
    let Some(filesystem) = map.filesystem_named(name) else {
        let refused =
            |error| format!("adds the file system {name}, which cannot be made ({error})");
        return map.add_filesystem(spec).map_err(refused);
    };
    if !map.has_pools_of(filesystem, spec) {
        return Err(format!("changes the pools of the file system {name}"));
    }
    let districts = spec.districts.max(filesystem.district_count());
    map.set_districts(name, districts).map_err(|error| format!("cannot grow {name} ({error})"))
}
