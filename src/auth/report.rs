//! Principals as a table or as JSON.

use anyhow::Result;
use penstock_auth::{Access, Account, Principal, Rights, Users};
use penstock_cluster::{ClusterMap, FilesystemId};
use penstock_liop::PoolId;
use serde_json::{Value, json};

use crate::output;

/// All of them, unless one is named.
pub fn print(map: &ClusterMap, only: Option<&str>, json: bool) -> Result<()> {
    let shown = map.principals.iter().filter(|(name, _)| only.is_none_or(|only| only == *name));
    if json {
        let mut all = shown.map(|(name, principal)| to_json(map, name, principal));
        return output::json(&match only {
            Some(_) => all.next().unwrap_or_default(),
            None => all.collect(),
        });
    }
    let row = |(name, Principal { keys, rights }): (&String, &Principal)| {
        let [pools, datasets] = grants(map, rights).map(|grants| match rights.grants() {
            Some(_) => output::words(grants.iter().map(|(name, it)| format!("{name}:{it}"))),
            None => "all".into(),
        });
        [name.clone(), role(rights).into(), pools, datasets, users(rights), keys.len().to_string()]
    };
    output::table(["PRINCIPAL", "ROLE", "POOLS", "DATASETS", "ACTS AS", "KEYS"], shown.map(row))
}

fn to_json(map: &ClusterMap, name: &str, Principal { keys, rights }: &Principal) -> Value {
    let [pools, datasets] = grants(map, rights).map(|grants| {
        let grants = grants.into_iter().map(|(name, access)| (name, access.to_string()));
        rights.grants().map(|_| Value::from_iter(grants))
    });
    json!({
        "name": name,
        "role": role(rights),
        "pools": pools,
        "datasets": datasets,
        "acts_as": users(rights),
        "keys": Value::from_iter(keys.iter().map(ToString::to_string)),
    })
}

/// The pools and the datasets, but for those that have been removed.
fn grants<'a>(map: &'a ClusterMap, rights: &Rights) -> [Vec<(&'a str, Access)>; 2] {
    let Some(grants) = rights.grants() else { return Default::default() };
    let pool = |(&id, &access)| Some((&*map.pool(PoolId(id))?.name, access));
    let dataset = |(&id, &access)| Some((&*map.filesystem(FilesystemId(id))?.name, access));
    [
        grants.pools.iter().filter_map(pool).collect(),
        grants.datasets.iter().filter_map(dataset).collect(),
    ]
}

fn role(rights: &Rights) -> &'static str {
    match rights {
        Rights::Monitor => "monitor",
        Rights::Osd => "osd",
        Rights::Proxy => "proxy",
        Rights::Admin => "admin",
        Rights::User(_) => "user",
    }
}

fn users(rights: &Rights) -> String {
    match rights.users() {
        Users::All => "anyone".into(),
        Users::AllButRoot => "anyone but root".into(),
        Users::One(Account { uid, gid, groups }) => {
            Vec::from_iter([uid, gid].into_iter().chain(groups).map(u32::to_string)).join(":")
        }
    }
}
