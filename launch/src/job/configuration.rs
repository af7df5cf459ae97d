//! A job's `cluster.toml`.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use penstock_cluster::{Config, keys, text};
use toml::{Table, Value};

use super::brief::Brief;
use super::layout::{Layout, Node, Osd, Store};
use super::rendezvous::Rendezvous;
use super::{Options, Redundancy, Source, portable};
use crate::Error;
use crate::folder::CONFIG_FILE;

pub(super) fn of_layout(layout: &Layout, brief: &Brief, source: &Source) -> Result<Table, Error> {
    let monitors = (0..).zip(&layout.monitors).map(|(id, node)| {
        let data = brief.stores(&node.name)[0].join(format!("mon.{id}"));
        let listen = endpoint(node, node.facts.port);
        table([("id", id.into()), ("listen", listen), ("data", path(&data))])
    });
    let osds = (0..).zip(&layout.osds).map(|(id, it)| osd(id, it, layout.store.as_ref(), brief));
    let proxies = (0..)
        .zip(&layout.proxies)
        .map(|(id, node)| table([("id", id.into()), ("listen", endpoint(node, 0))]));
    let mut top = table([
        ("name", format!("job-{}", brief.id).into()),
        ("client", table([("pool", number(layout.client_pool_bytes))]).into()),
        ("monitor", Vec::from_iter(monitors).into()),
        ("osd", Vec::from_iter(osds).into()),
        ("proxy", Vec::from_iter(proxies).into()),
    ]);
    if let Some(store) = &layout.store {
        let pools = vec![pool("data", store.data, store), pool("metadata", store.metadata, store)];
        let filesystem = table([
            ("name", "main".into()),
            ("metadata_pool", "metadata".into()),
            ("data_pool", "data".into()),
            ("districts", number(store.districts as u64)),
        ]);
        top.extend(table([("pool", pools.into()), ("filesystem", vec![filesystem].into())]));
    }
    if let Source::Export(tree) = source {
        top.insert("export".into(), path(&super::pattern::expand(&portable(tree)?, "")));
    }
    Ok(top)
}

/// That of the job which has kept its data.
pub(super) fn of_earlier_job(folder: &Rendezvous) -> Result<Table, Error> {
    let file = folder.config_file();
    let read = || text::read(&file)?.parse().map_err(std::io::Error::other);
    read().map_err(Error::at("read", &file))
}

/// Adds what the flags ask for and who may connect, checks the whole, and writes it, with fresh
/// keys beside it unless an earlier job's are there.
pub(super) fn write(
    mut top: Table,
    nodes: &[Node],
    options: &Options,
    folder: &Rendezvous,
) -> Result<(), Error> {
    if let Some(transport) = options.transport {
        top.insert("transport".into(), transport.to_string().into());
    }
    let mut allowed = allowed(nodes);
    // The daemons of an earlier job's nodes that are missing now still have their tables.
    let earlier = top.get("allow").and_then(Value::as_array).into_iter().flatten();
    allowed.extend(earlier.filter_map(|address| Some(address.as_str()?.to_owned())));
    top.insert("allow".into(), Vec::from_iter(allowed).into());
    options.settings.iter().try_for_each(|setting| setting.apply(&mut top))?;

    let text = format!("# Written by \"penstock job\".\n{top}");
    Config::parse(&text).map_err(|error| {
        let key = error.key.unwrap_or_default();
        Error::Options(format!("the flags give a bad {key}: {}", error.cause))
    })?;
    folder.put(CONFIG_FILE, &text, 0o600)?;
    let keys = Config::load(&folder.config_file())?.security.keys;
    keys::make_first(&keys).map(drop).map_err(Error::at("make keys in", &keys))
}

/// A node's routes, and not the job, choose the address that it connects from.
fn allowed(nodes: &[Node]) -> BTreeSet<String> {
    let apart = nodes.iter().filter(|node| !node.address.is_loopback());
    let others = apart.flat_map(|node| node.facts.subnets.keys().chain(&node.facts.rdma_addresses));
    nodes.iter().map(|node| &node.address).chain(others).map(IpAddr::to_string).collect()
}

fn osd(id: u32, osd: &Osd, store: Option<&Store>, brief: &Brief) -> Table {
    let mut keys = table([
        ("id", id.into()),
        ("listen", endpoint(osd.node, 0)),
        ("host", osd.node.name.as_str().into()),
        ("shards", number(osd.shards as u64)),
        ("pool", number(osd.pool_bytes)),
    ]);
    if let Some(store) = store {
        let device = brief.stores(&osd.node.name)[osd.drive].join(format!("osd.{id}"));
        keys.extend(table([("device", path(&device)), ("size", number(store.osd_bytes))]));
    }
    keys
}

fn pool(name: &str, redundancy: Redundancy, store: &Store) -> Table {
    let scheme = match redundancy {
        Redundancy::Replicas(replicas) => ("replicas", replicas.into()),
        Redundancy::Erasure { data, parity } => ("erasure", format!("{data}+{parity}").into()),
    };
    let domain = if store.is_each_osd_a_domain { "osd" } else { "host" };
    table([("name", name.into()), scheme, ("failure_domain", domain.into())])
}

fn table<const N: usize>(pairs: [(&str, Value); N]) -> Table {
    pairs.into_iter().map(|(key, value)| (key.into(), value)).collect()
}

fn endpoint(node: &Node, port: u16) -> Value {
    SocketAddr::new(node.address, port).to_string().into()
}

fn path(path: &Path) -> Value {
    path.to_string_lossy().as_ref().into()
}

fn number(number: u64) -> Value {
    i64::try_from(number).unwrap_or(i64::MAX).into()
}
