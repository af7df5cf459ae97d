//! What the key `export` rules out, and what it implies.

use super::Config;
use super::section::{Result, Section};
use crate::{ClusterMap, FilesystemSpec, PoolSpec};

/// The keys of an `[[osd]]` that are about keeping data.
const STORE_KEYS: &[&str] = &["device", "size", "cache", "replication", "rack", "weight", "class"];

pub(super) fn check_data_server(osd: &Section) -> Result<()> {
    match STORE_KEYS.iter().find(|key| osd.get(key).is_some()) {
        Some(key) => Err(osd.error(key, "the OSDs of an export keep no data; drop this key")),
        None => Ok(()),
    }
}

/// Gives the configuration its pool and its file system, and tries them on `map`.
pub(super) fn complete(top: &Section, config: &mut Config, map: &mut ClusterMap) -> Result<()> {
    if let Some(key) = ["pool", "filesystem"].into_iter().find(|key| top.get(key).is_some()) {
        return Err(top.error(key, "an export keeps everything in its tree; drop this table"));
    }
    if config.proxies.len() != 1 {
        let cause = format!("an export has one [[proxy]], not {}", config.proxies.len());
        return Err(top.error("proxy", cause));
    }
    if config.osds.is_empty() {
        return Err(top.error("osd", "an export needs an [[osd]] to serve its data"));
    }
    let (pool, filesystem) = (PoolSpec::export(), FilesystemSpec::export());
    map.add_pool(&pool)
        .and_then(|_| map.add_filesystem(&filesystem))
        .map_err(|error| top.error("export", error.cause))?;
    (config.pools, config.filesystems) = (vec![pool], vec![filesystem]);
    Ok(())
}
