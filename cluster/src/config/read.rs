//! From the text of a configuration to a [`Config`]: the top level and the file systems.

use std::net::IpAddr;

use ipnet::IpNet;
use penstock_runtime::Backend;
use penstock_transport::Admission;

use super::daemons::{Daemons, MAX_MEMORY_BYTES};
use super::healing::healing;
use super::pool::{POOL_KEYS, pool};
use super::section::{Field, Result, Section, Source};
use super::security::security;
use super::{ClientConfig, Config};
use crate::{
    ClusterId, ClusterMap, FilesystemSpec, MAX_DISTRICTS, MAX_FILESYSTEMS, MAX_POOLS, PoolSpec,
};

const KEYS: &[&str] = &[
    "name",
    "transport",
    "allow",
    "io",
    "export",
    "monitor",
    "osd",
    "proxy",
    "client",
    "healing",
    "security",
    "pool",
    "filesystem",
];
const FILESYSTEM_KEYS: &[&str] = &["name", "metadata_pool", "data_pool", "districts"];

pub(super) fn config(source: &Source) -> Result<Config> {
    let value = source.parse()?;
    let top = Field { source, key: String::new(), value: &value }.section(KEYS)?;
    let networks = top.optional("allow", |list| list.items().iter().map(network).collect())?;
    let admission = Admission(networks.unwrap_or_default());
    let mut daemons = Daemons::new(&admission);
    let export = top.optional("export", Field::path)?;
    let mut config = Config {
        file: source.file.into(),
        name: top.optional("name", Field::name)?.unwrap_or_else(|| "penstock".into()),
        transport: top.optional("transport", Field::parsed)?.unwrap_or_default(),
        backend: top.optional("io", backend)?.unwrap_or_default(),
        monitors: daemons.monitors(&top)?,
        healing: top.optional("healing", healing)?.unwrap_or_default(),
        osds: daemons.osds(&top, export.as_deref())?,
        proxies: daemons.proxies(&top)?,
        client: client(&top)?,
        pools: Vec::new(),
        filesystems: Vec::new(),
        export,
        security: security(source, &top)?,
        admission,
    };

    // A trial of what the monitors will do, while the lines to blame are at hand.
    let mut map = ClusterMap::found(ClusterId::default(), &config)
        .map_err(|fault| top.error("osd", fault))?;
    if config.export.is_some() {
        super::export::complete(&top, &mut config, &mut map)?;
    }
    for section in top.list("pool", POOL_KEYS, MAX_POOLS)? {
        let spec = pool(&section)?;
        // A rule that the first map lacks may be in one that is installed, as the monitors know.
        let is_brought =
            spec.rule.as_ref().is_some_and(|rule| map.crush.rule_named(rule).is_none());
        let rule = if is_brought { Some("by-osd".into()) } else { spec.rule.clone() };
        map.add_pool(&PoolSpec { rule, ..spec.clone() })
            .map_err(|error| section.error(error.key, error.cause))?;
        config.pools.push(spec);
    }
    for section in top.list("filesystem", FILESYSTEM_KEYS, MAX_FILESYSTEMS)? {
        let spec = filesystem(&section)?;
        map.add_filesystem(&spec).map_err(|error| section.error(error.key, error.cause))?;
        config.filesystems.push(spec);
    }
    Ok(config)
}

fn network(field: &Field) -> Result<IpNet> {
    let text = field.text()?.trim();
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
        field.error(format!("{text:?} is not a network such as \"10.1.0.0/16\" or an IP address"))
    })
}

fn backend(field: &Field) -> Result<Backend> {
    match field.text()?.trim().to_ascii_lowercase().as_str() {
        "auto" => Ok(Backend::IoUring),
        "epoll" => Ok(Backend::Epoll),
        other => Err(field.error(format!("unknown I/O back end {other:?}: use auto or epoll"))),
    }
}

fn client(top: &Section) -> Result<ClientConfig> {
    let pool = top.optional("client", |client| {
        client.section(&["pool"])?.optional("pool", |pool| pool.size(32 << 20..=MAX_MEMORY_BYTES))
    })?;
    Ok(ClientConfig { pool_bytes: pool.flatten().unwrap_or(128 << 20) as usize })
}

fn filesystem(section: &Section) -> Result<FilesystemSpec> {
    Ok(FilesystemSpec {
        name: section.required("name")?.name()?,
        metadata_pool: section.required("metadata_pool")?.name()?,
        data_pool: section.required("data_pool")?.name()?,
        districts: section
            .optional("districts", |count| count.integer(1..=MAX_DISTRICTS))?
            .unwrap_or(1),
    })
}
