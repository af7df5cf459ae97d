//! A cluster map with something in every table, orders to change it, and what followers ask of it.

use std::hint::black_box;
use std::sync::{Arc, LazyLock};

use borsh::BorshDeserialize;
use penstock_auth::{Rights, WrappedKey};
use penstock_cluster::{
    Amendment, ClusterMap, Config, FailureDomain, FilesystemId, FilesystemSpec, GroupId, Location,
    Loss, Lost, Order, OsdId, PoolSpec, ProxyId, Rollback, RuleSpec, Weight,
};
use penstock_liop::{Epoch, ObjectName, PoolId, Version};
use penstock_runtime::Shard;

use super::keys;

pub const CONFIG: &str = include_str!("../../../cluster-configs/mixed-pools.toml");
const PROAR_ROLE: GroupId = GroupId::new(PoolId(2), 3, 1);
/// The work of an order grows with the groups that it asks for, up to seconds.
const MAX_GROUPS: u32 = 256;

pub static SAMPLE: LazyLock<ClusterMap> = LazyLock::new(|| {
    let config = Config::parse(CONFIG).unwrap();
    let mut map = ClusterMap::new([7; 16], &config);
    for pool in &config.pools {
        map.add_pool(&PoolSpec { groups: Some(16), ..pool.clone() }).unwrap();
    }
    for osd in map.osds.values_mut() {
        (osd.up, osd.store) = (true, Some([1; 16]));
        osd.endpoints = vec!["127.0.0.1:7500".parse().unwrap()];
    }
    map.principals = keys::roll().principals;
    let (group, term, kept) = (PROAR_ROLE, Epoch(1), Version::default());
    let rollback = Rollback { group, groups: 16, osd: OsdId(0), term, kept, lost: None };
    map.rollbacks.insert((group, term), rollback);
    let creation = Order::CreateFilesystem(config.filesystems[0].clone());
    Shard::simulated(0).block_on(map.administer(&creation)).unwrap();
    map
});

/// The sample, and what each of the [`orders`] in turn makes of it.
pub fn history() -> Vec<ClusterMap> {
    let mut maps = vec![SAMPLE.clone()];
    for order in orders() {
        let mut next = maps[maps.len() - 1].clone();
        next.epoch.0 += 1;
        let done = Shard::simulated(0).block_on(next.administer(&order));
        done.unwrap_or_else(|refusal| panic!("cannot {order}: {refusal}"));
        maps.push(next);
    }
    maps
}

pub fn orders() -> Vec<Order> {
    let (id, pool) = (OsdId(6), || "extra".to_string());
    let (host, class) = ("new".into(), Some("ssd".into()));
    let location = Location { host, rack: None, weight: Weight::ONE, class };
    let filesystem = Config::parse(CONFIG).unwrap().filesystems.remove(0);
    let spec = FilesystemSpec { name: "second".into(), ..filesystem };
    // Wrapping a real key would take randomness, and seeds must not vary.
    let [old, new] = [1, 2].map(|byte| WrappedKey::deserialize(&mut &[byte; 256][..]).unwrap());
    let rule = RuleSpec::Spread { domain: FailureDomain::Osd, class: None };
    let lost = Lost { writes: 2, objects: vec![ObjectName::named("lost")] };
    let amend = |amendment| Order::AmendPrincipal { name: "bob".into(), amendment };
    let [key, next_key] = [8, 9].map(|byte| keys::secret(byte).public_key());
    vec![
        Order::SetCrush(Arc::clone(&SAMPLE.crush)),
        Order::CreatePool(PoolSpec { groups: Some(16), ..PoolSpec::replicated("extra", 2) }),
        Order::SetGroups { pool: pool(), groups: 32 },
        Order::SetMinSize { pool: pool(), min_size: 2 },
        Order::SetRule { pool: pool(), rule },
        Order::AddOsd { id, location },
        Order::Reweight { id, weight: Weight(1 << 15) },
        Order::Classify { id, class: Some("hdd".into()) },
        Order::Drain(id),
        Order::Restore(id),
        Order::ReplaceOsd { id, loss: Loss::Accept },
        Order::Drain(id),
        Order::RemoveOsd { id, loss: Loss::Accept },
        Order::AccountForRollback { group: PROAR_ROLE, term: Epoch(1), lost },
        Order::CreateEncryptedFilesystem { spec, key: old },
        Order::Rekey { filesystem: FilesystemId(2), old, new },
        Order::SetDistricts { filesystem: "second".into(), districts: 3 },
        Order::RemoveFilesystem(FilesystemId(2)),
        Order::AddProxy(ProxyId(4)),
        amend(Amendment::Add(key, Rights::Proxy)),
        amend(Amendment::AddKey(next_key)),
        amend(Amendment::RetireBefore(next_key)),
        amend(Amendment::Remove),
        Order::DismissRollbacks { keys: vec![(PROAR_ROLE, Epoch(1))], overflowed_at: None },
        Order::ForgetRemains(FilesystemId(2)),
    ]
}

/// Whether the order is valid, and too much work for one input.
pub fn is_laborious(order: &Order) -> bool {
    let (Order::SetGroups { groups, .. }
    | Order::CreatePool(PoolSpec { groups: Some(groups), .. })) = *order
    else {
        return false;
    };
    groups.is_power_of_two() && (MAX_GROUPS..=1 << 20).contains(&groups)
}

/// Asks what clients, OSDs and proxies ask of a map that they have fetched.
pub fn consult(map: &ClusterMap) {
    for (&id, pool) in map.pools.iter().take(8) {
        let placed = map.group_of(id, &ObjectName::named("object"));
        placed.into_iter().chain(pool.group_ids().take(2)).for_each(|it| consult_group(map, it));
        black_box((pool.usable_bytes(1 << 50), pool.group_count(), map.rule_name(pool)));
        black_box(map.reach(pool.rule).count());
    }
    map.rosters.keys().take(4).for_each(|&group| consult_group(map, group));
    for (filesystem, district) in map.districts() {
        black_box((map.proxy_endpoint(filesystem, district), filesystem.id.root()));
    }
    for remains in &map.remains {
        black_box((remains.namespace_objects(), remains.file_objects()));
    }
    map.rollbacks.values().for_each(|rollback| drop(rollback.to_string()));
    map.osds.values().for_each(|osd| drop(osd.location.to_string()));
    black_box((map.drainable_osds(), map.dismissal(None), map.roll(), map.crush.to_string()));
}

fn consult_group(map: &ClusterMap, group: GroupId) {
    black_box((map.condition(group), map.primary(group), map.shares(group)));
    for &osd in map.targets(group).iter().chain(map.holders(group)) {
        black_box((map.endpoint(osd, group), map.peer_endpoint(osd, group)));
    }
}

/// The increment between two maps of a cluster leads from the one to the other.
pub fn assert_increment_leads(old: &ClusterMap, new: &ClusterMap) {
    assert!(old.apply(&old.diff(new)).as_ref() == Ok(new), "an increment leads to another map");
}
