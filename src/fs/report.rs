//! File systems and their districts, as `fs` and `status` show them.

use anyhow::Result;
use penstock_cluster::{ClusterMap, District, Filesystem, ProxyId, Remains};
use penstock_liop::PoolId;
use serde_json::{Value, json};

use crate::output;

pub fn print(map: &ClusterMap, filesystems: &[Filesystem], remains: &[Remains]) -> Result<()> {
    let row = |filesystem: &Filesystem| {
        let proxy = |district| {
            filesystem.active(district).map_or("-".into(), |active| active.id.0.to_string())
        };
        [
            filesystem.name.clone(),
            filesystem.id.0.to_string(),
            state(map, filesystem).into(),
            pool_name(map, filesystem.metadata_pool).into(),
            pool_name(map, filesystem.data_pool).into(),
            filesystem.key.map_or("-".into(), |key| key.fingerprint.to_string()),
            filesystem.district_count().to_string(),
            output::words(filesystem.district_ids().map(proxy)),
        ]
    };
    let remains = remains.iter().map(|Remains { id, name, metadata_pool }| {
        [name, &id.0.to_string(), "removing", pool_name(map, *metadata_pool), "-", "-", "0", "-"]
            .map(String::from)
    });
    output::table(
        ["FILESYSTEM", "ID", "STATE", "METADATA_POOL", "DATA_POOL", "KEY", "DISTRICTS", "PROXIES"],
        filesystems.iter().map(row).chain(remains),
    )
}

/// Those that are being removed come last.
pub fn all_to_json(map: &ClusterMap) -> Value {
    let remains = map.remains.iter().map(|remains| {
        json!({
            "name": remains.name,
            "id": remains.id.0,
            "state": "removing",
            "metadata_pool": pool_name(map, remains.metadata_pool),
            "data_pool": null,
            "key": null,
            "districts": [],
        })
    });
    map.filesystems.iter().map(|filesystem| to_json(map, filesystem)).chain(remains).collect()
}

pub fn to_json(map: &ClusterMap, filesystem: &Filesystem) -> Value {
    let district = |district: District| {
        let (proxy, since) = filesystem.active(district).map(|it| (it.id.0, it.since)).unzip();
        json!({ "number": district.0, "proxy": proxy, "since": since })
    };
    json!({
        "name": filesystem.name,
        "id": filesystem.id.0,
        "state": state(map, filesystem),
        "metadata_pool": pool_name(map, filesystem.metadata_pool),
        "data_pool": pool_name(map, filesystem.data_pool),
        "key": filesystem.key.map(|key| key.fingerprint.to_string()),
        "districts": Value::from_iter(filesystem.district_ids().map(district)),
    })
}

/// Such as "active for main:0 main:2".
pub fn duties(map: &ClusterMap, proxy: ProxyId) -> String {
    let name = |(filesystem, district, _): (&Filesystem, District, _)| {
        format!("{}:{}", filesystem.name, district.0)
    };
    match map.districts_of(proxy).next() {
        Some(_) => format!("active for {}", output::words(map.districts_of(proxy).map(name))),
        None => "standby".into(),
    }
}

fn state(map: &ClusterMap, filesystem: &Filesystem) -> &'static str {
    let is_served = |district| map.proxy_endpoint(filesystem, district).is_some();
    if filesystem.district_ids().all(is_served) { "served" } else { "unserved" }
}

fn pool_name(map: &ClusterMap, pool: PoolId) -> &str {
    map.pool(pool).map_or("-", |pool| &pool.name)
}
