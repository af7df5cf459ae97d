//! The changes that daemons' comings and goings make to the draft of the next map.

use penstock_cluster::protocol::Refusal;
use penstock_cluster::{
    ClusterMap, Daemon, Location, MAX_EPHEMERAL_PROXIES, MAX_SHARDS, Order, OsdId, OsdInfo,
    ProxyId, Standing, StoreId,
};
use penstock_transport::Endpoint;

/// A new process of an OSD.
pub struct Arrival {
    pub id: OsdId,
    pub process: u64,
    pub store: StoreId,
    pub location: Location,
    pub endpoints: Vec<Endpoint>,
    pub peer_endpoints: Vec<Endpoint>,
}

/// Whether `process` is the daemon's latest.
pub fn check_process(map: &ClusterMap, daemon: Daemon, process: u64) -> Result<(), Refusal> {
    match map.process(daemon).ok_or_else(|| unknown(daemon))? {
        0 => Err(Refusal::Invalid(format!(
            "the monitors know of no process of {daemon}, as after `penstock osd replace`; start \
             it again"
        ))),
        latest if latest == process => Ok(()),
        _ => Err(Refusal::Superseded(daemon)),
    }
}

/// Whether no process has booted since `predecessor`.
pub fn check_succession(map: &ClusterMap, daemon: Daemon, predecessor: u64) -> Result<(), Refusal> {
    match map.process(daemon) {
        Some(latest) if latest != predecessor => Err(Refusal::Superseded(daemon)),
        _ => Ok(()),
    }
}

fn unknown(daemon: Daemon) -> Refusal {
    let cure = match daemon {
        Daemon::Osd(id) => format!("it was removed, and `penstock osd add {}` lets it in", id.0),
        Daemon::Proxy(_) => "add it to the monitors' configuration and restart them".into(),
    };
    Refusal::Invalid(format!("{daemon} is not in the cluster map; {cure}"))
}

/// Records the process and leaves the OSD down. A refusal changes nothing.
pub async fn register_osd(map: &mut ClusterMap, arrival: Arrival) -> Result<(), Refusal> {
    let Arrival { id, process, store, location, endpoints, peer_endpoints } = arrival;
    let refuse = |cause: String| Err(Refusal::Invalid(format!("{id} cannot join: {cause}")));
    let shards = endpoints.len();
    if !shards.is_power_of_two() || shards > MAX_SHARDS {
        return refuse(format!("it has {shards} shards, not a power of two up to {MAX_SHARDS}"));
    }
    if ![0, shards].contains(&peer_endpoints.len()) {
        return refuse("only some of its shards are on the replication network".into());
    }
    let is_other_owner =
        |&(&owner, osd): &(&OsdId, &OsdInfo)| owner != id && osd.store == Some(store);
    if let Some((owner, _)) = map.osds.iter().find(is_other_owner) {
        return refuse(format!("its device holds the store of {owner}; correct the device's path"));
    }
    match map.osds.get(&id) {
        None if map.removed.contains_key(&id) => return Err(unknown(Daemon::Osd(id))),
        None => map.administer(&Order::AddOsd { id, location }).await?,
        Some(osd) if osd.store.is_some_and(|known| known != store) => map.forget_store(id).await?,
        Some(osd) if osd.store.is_some() && osd.endpoints.len() != shards && !map.is_export() => {
            let before = osd.endpoints.len();
            return refuse(format!("its store is laid out for shards = {before}, not {shards}"));
        }
        Some(_) => {}
    }
    mark_down(map, Daemon::Osd(id));
    let osd = map.osds.get_mut(&id).ok_or_else(|| unknown(Daemon::Osd(id)))?;
    (osd.process, osd.up_from, osd.store) = (process, map.epoch, Some(store));
    (osd.endpoints, osd.peer_endpoints) = (endpoints, peer_endpoints);
    Ok(())
}

pub fn boot_proxy(
    map: &mut ClusterMap,
    id: ProxyId,
    process: u64,
    endpoint: Endpoint,
) -> Result<(), Refusal> {
    if let Some(dataset) = id.dataset() {
        let refuse = |cause: &str| Err(Refusal::Invalid(format!("{id} cannot join: {cause}")));
        if map.filesystem(dataset).is_none() {
            return refuse("its dataset has been removed");
        }
        if map.proxies.len() - map.permanent_proxy_count() >= MAX_EPHEMERAL_PROXIES {
            return refuse(&format!("the cluster has {MAX_EPHEMERAL_PROXIES} ephemeral proxies"));
        }
        map.proxies.entry(id).or_default();
    }
    let proxy = map.proxies.get_mut(&id).ok_or_else(|| unknown(Daemon::Proxy(id)))?;
    (proxy.up, proxy.up_from) = (true, map.epoch);
    (proxy.process, proxy.endpoint) = (process, Some(endpoint));
    // The new process must outrank the old one, which may yet be running.
    let places = map.filesystems.iter_mut().flat_map(|filesystem| &mut filesystem.districts);
    places.flatten().filter(|active| active.id == id).for_each(|active| active.since = map.epoch);
    Ok(())
}

pub async fn mark_up(map: &mut ClusterMap, daemon: Daemon) {
    match daemon {
        Daemon::Osd(id) => {
            let Some(osd) = map.osds.get_mut(&id).filter(|osd| !osd.up) else {
                return;
            };
            (osd.up, osd.up_from) = (true, map.epoch);
            if osd.standing == Standing::Out {
                map.set_standing(id, Standing::In).await;
            }
        }
        Daemon::Proxy(id) => {
            map.proxies.entry(id).and_modify(|proxy| proxy.up = true);
        }
    }
}

pub fn mark_down(map: &mut ClusterMap, daemon: Daemon) {
    match daemon {
        Daemon::Osd(id) => {
            if let Some(osd) = map.osds.get_mut(&id).filter(|osd| osd.up) {
                (osd.up, osd.down_at) = (false, map.epoch);
            }
        }
        Daemon::Proxy(id) if id.dataset().is_some() => {
            map.proxies.remove(&id);
            vacate_districts(map);
        }
        Daemon::Proxy(id) => {
            map.proxies.entry(id).and_modify(|proxy| proxy.up = false);
        }
    }
}

/// Takes the districts from the proxies that have left the map.
pub fn vacate_districts(map: &mut ClusterMap) {
    for place in map.filesystems.iter_mut().flat_map(|filesystem| &mut filesystem.districts) {
        place.take_if(|active| !map.proxies.contains_key(&active.id));
    }
}
