//! The daemons' tables, and what no two daemons may share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use penstock_crush::Weight;
use penstock_transport::{Admission, Endpoint};

use super::section::{Field, Result, Section};
use super::{MonitorConfig, OsdConfig, ProxyConfig};
use crate::map::MAX_ID;
use crate::{Location, MAX_MONITORS, MAX_OSDS, MAX_PROXIES, MAX_SHARDS, MonitorId, OsdId, ProxyId};

/// The largest buffer pool or cache.
pub(super) const MAX_MEMORY_BYTES: u64 = 1 << 40;
const OSD_KEYS: &[&str] = &[
    "id",
    "listen",
    "replication",
    "device",
    "size",
    "host",
    "rack",
    "weight",
    "class",
    "shards",
    "pin",
    "pool",
    "cache",
];

pub(super) struct Daemons<'a> {
    admission: &'a Admission,
    /// Ids, addresses and devices, each in words, and the field that took it.
    claims: BTreeMap<String, Field<'a>>,
    racks: BTreeMap<String, Option<String>>,
    /// The names of hosts, racks and classes, by their key and their lower case.
    spellings: BTreeMap<(&'static str, String), String>,
    total_weight: u32,
}

impl<'a> Daemons<'a> {
    pub fn new(admission: &'a Admission) -> Self {
        Self {
            admission,
            claims: BTreeMap::new(),
            racks: BTreeMap::new(),
            spellings: BTreeMap::new(),
            total_weight: 0,
        }
    }

    pub fn monitors(&mut self, top: &Section<'a>) -> Result<Vec<MonitorConfig>> {
        let sections = top.list("monitor", &["id", "listen", "data", "join"], MAX_MONITORS)?;
        let mut monitors = Vec::new();
        for section in &sections {
            let is_id_implied = sections.len() == 1 && section.get("id").is_none();
            let id = if is_id_implied { 0 } else { self.id(section, "monitor")? };
            monitors.push(self.monitor(section, MonitorId(id))?);
        }
        match sections.first() {
            None => Err(top.error("monitor", "a cluster needs a [[monitor]]")),
            Some(first) if monitors.iter().all(|monitor| monitor.join) => Err(first.error(
                "join",
                "every monitor would wait to join the others; drop the key from those that have joined",
            )),
            Some(_) => Ok(monitors),
        }
    }

    fn monitor(&mut self, section: &Section<'a>, id: MonitorId) -> Result<MonitorConfig> {
        let listen = self.address(&section.required("listen")?, 1)?;
        if listen.port() == 0 {
            return Err(section.error(
                "listen",
                "a monitor needs a port other than 0, for the others to find it",
            ));
        }
        let field = section.required("data")?;
        let data = field.path()?;
        self.claim(format!("the folder {data:?} of {}", listen.ip()), &field)?;
        let join = section.optional("join", Field::boolean)?.unwrap_or(false);
        Ok(MonitorConfig { id, listen, data, join })
    }

    pub fn osds(&mut self, top: &Section<'a>, export: Option<&Path>) -> Result<Vec<OsdConfig>> {
        let sections = top.list("osd", OSD_KEYS, MAX_OSDS)?;
        sections.iter().map(|section| self.osd(section, export)).collect()
    }

    pub fn proxies(&mut self, top: &Section<'a>) -> Result<Vec<ProxyConfig>> {
        let sections =
            top.list("proxy", &["id", "listen", "cache", "spread_after"], MAX_PROXIES)?;
        let proxy = |section| {
            let id = ProxyId(self.id(section, "proxy")?);
            let usual = ProxyConfig::new(id, self.address(&section.required("listen")?, 1)?);
            Ok(ProxyConfig {
                cache_bytes: memory(section, "cache", 1 << 20)?.unwrap_or(usual.cache_bytes),
                spread_after: section
                    .optional("spread_after", |count| count.integer(1..=u32::MAX))?
                    .unwrap_or(usual.spread_after),
                ..usual
            })
        };
        sections.iter().map(proxy).collect()
    }

    fn osd(&mut self, section: &Section<'a>, export: Option<&Path>) -> Result<OsdConfig> {
        let id = OsdId(self.id(section, "OSD")?);
        let shards =
            section.optional("shards", |shards| shards.integer(1..=MAX_SHARDS))?.unwrap_or(1);
        if !shards.is_power_of_two() {
            return Err(section.error("shards", format!("it must be a power of two, not {shards}")));
        }
        let listen = self.address(&section.required("listen")?, shards)?;
        let replication = section.optional("replication", |field| self.address(field, shards))?;
        let device = match export {
            Some(tree) => super::export::check_data_server(section).map(|()| tree.into())?,
            None => self.device(section, listen)?,
        };
        let store_bytes = (shards as u64 * (8 << 20))..=(shards as u64 * (64 << 40));
        Ok(OsdConfig {
            id,
            listen,
            replication,
            device,
            size_bytes: section.optional("size", |size| size.size(store_bytes))?,
            location: self.location(section, id, listen)?,
            shards,
            pin: section.optional("pin", Field::boolean)?.unwrap_or(true),
            pool_bytes: memory(section, "pool", 64 << 20)?.unwrap_or(128 << 20),
            cache_bytes: memory(section, "cache", 1 << 20)?.unwrap_or(32 << 20),
        })
    }

    fn device(&mut self, section: &Section<'a>, listen: Endpoint) -> Result<PathBuf> {
        let field = section.required("device")?;
        let device = field.path()?;
        self.claim(format!("the device {device:?} of {}", listen.ip()), &field)?;
        Ok(device)
    }

    fn location(&mut self, section: &Section, id: OsdId, listen: Endpoint) -> Result<Location> {
        // Beyond one machine, a guess could put every replica of a group on the same one.
        let host = match section.optional("host", Field::name)? {
            Some(host) => host,
            None if listen.ip().is_loopback() => id.to_string(),
            None => {
                return Err(section
                    .error("host", "this key is required of an OSD that listens beyond loopback"));
            }
        };
        let rack = section.optional("rack", Field::name)?;
        if self.racks.values().next().is_some_and(|other| other.is_some() != rack.is_some()) {
            return Err(section.error("rack", "give a rack for every OSD or for none"));
        }
        let known = self.racks.entry(host.clone()).or_insert(rack.clone());
        if let Some(other) = known.as_ref().filter(|&known| Some(known) != rack.as_ref()) {
            return Err(section.error(
                "rack",
                format!("an earlier OSD puts the host {host} in the rack {other}"),
            ));
        }
        let weight = Weight::from_f64(section.optional("weight", Field::number)?.unwrap_or(1.0));
        let weight = weight
            .filter(|weight| {
                *weight > Weight::ZERO && self.total_weight.checked_add(weight.0).is_some()
            })
            .ok_or_else(|| {
                section.error("weight", "each weight must be above 0, and their sum under 65536")
            })?;
        self.total_weight += weight.0;
        let class = section.optional("class", Field::class)?;
        for (key, name) in
            [("host", Some(&host)), ("rack", rack.as_ref()), ("class", class.as_ref())]
        {
            name.map_or(Ok(()), |name| self.check_spelling(section, key, name))?;
        }
        Ok(Location { host, rack, weight, class })
    }

    /// `Node1` and `node1` would be two failure domains in one machine.
    fn check_spelling(&mut self, section: &Section, key: &'static str, name: &str) -> Result<()> {
        match self.spellings.entry((key, name.to_lowercase())).or_insert_with(|| name.into()) {
            first if first == name => Ok(()),
            first => Err(section.error(
                key,
                format!(
                    "{name} differs only in case from an earlier OSD's {first}; spell them alike"
                ),
            )),
        }
    }

    fn id(&mut self, section: &Section<'a>, kind: &str) -> Result<u32> {
        let field = section.required("id")?;
        let id = field.integer(0..=MAX_ID)?;
        self.claim(format!("the {kind} id {id}"), &field)?;
        Ok(id)
    }

    /// The first of `ports` consecutive addresses.
    fn address(&mut self, field: &Field<'a>, ports: usize) -> Result<Endpoint> {
        let text = field.text()?.trim();
        let address: Endpoint = text.parse().map_err(|_| {
            field.error(format!(
                "{text:?} is not an IP address and a port, such as \"10.1.0.5:7400\""
            ))
        })?;
        let ip = address.ip();
        if ip.is_unspecified() {
            return Err(field.error(format!(
                "peers cannot connect to {ip}; give the address that they reach this node by"
            )));
        }
        if !self.admission.allows(ip) {
            return Err(field.error(format!(
                "the other daemons would turn {ip} away; add its network to \"allow\""
            )));
        }
        for offset in (0..ports as u16).filter(|_| address.port() != 0) {
            let port = address.port().checked_add(offset);
            let port = port.ok_or_else(|| {
                field.error(format!("the ports of {ports} shards reach past 65535"))
            })?;
            self.claim(format!("the address {}", Endpoint::new(ip, port)), field)?;
        }
        Ok(address)
    }

    fn claim(&mut self, thing: String, field: &Field<'a>) -> Result<()> {
        match self.claims.insert(thing.clone(), field.clone()) {
            Some(earlier) => {
                Err(field.error(format!("{thing} is taken already, on line {}", earlier.line())))
            }
            None => Ok(()),
        }
    }
}

fn memory(section: &Section, key: &str, least_bytes: u64) -> Result<Option<usize>> {
    section.optional(key, |field| Ok(field.size(least_bytes..=MAX_MEMORY_BYTES)? as usize))
}
