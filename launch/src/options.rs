//! The flags of `dev up`: the configuration that they make, or must agree with.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use penstock_cluster::{
    Config, MAX_OSDS, MAX_PROXIES, MonitorId, OsdId, Protection, ProxyId, Size, parse_duration,
    parse_size, text,
};
use penstock_transport::{Preference, rdma_addresses};
use toml::{Table, Value};

use crate::Error;
use crate::proxies::Staff;
use crate::tables::{self, Drive, exact};

const DEFAULT_OSDS: usize = 3;
const DEFAULT_OSD_SIZE: Size = Size(8 << 30);
/// Where there are many OSDs, their files are smaller, so as to reserve about this much in all.
const DEFAULT_TOTAL_GIB: usize = 24;

/// What is left out takes its default in a new cluster, and stays as it is in an old one.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub osds: Option<usize>,
    pub monitors: Option<usize>,
    pub proxies: Option<usize>,
    /// How many of the proxies have no district.
    pub standbys: Option<usize>,
    pub osd_size: Option<Size>,
    /// For the first OSDs. Any others get a file each.
    pub devices: Vec<PathBuf>,
    /// The tree to serve, in place of keeping data.
    pub export: Option<PathBuf>,
    pub transport: Option<Preference>,
    pub listen: Option<IpAddr>,
    pub healing: Vec<Setting>,
    pub security: Option<Protection>,
}

/// A key of the configuration and its value. It reads as `KEY=VALUE`.
#[derive(Clone, Debug)]
pub struct Setting {
    key: String,
    value: Value,
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_key = |key: &str| {
            !key.is_empty()
                && key.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-".contains(letter))
        };
        let pair = text.split_once('=').map(|(key, value)| (key.trim(), value.trim()));
        let pair = pair.filter(|(key, _)| is_key(key));
        let (key, value) = pair.ok_or("give a key and a value, such as out_after=30s")?;
        Ok(Self { key: key.into(), value: value.parse().map_or(value.into(), Value::Integer) })
    }
}

impl Options {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let cause = if self.monitors.is_some_and(|monitors| ![1, 3, 5].contains(&monitors)) {
            "--monitors must be 1, 3 or 5".into()
        } else if !(1..=MAX_OSDS).contains(&self.osd_count()) {
            format!("--osds must be from 1 to {MAX_OSDS}")
        } else if self.osd_count() < self.devices.len() {
            format!("--osds {} is too few for {} devices", self.osd_count(), self.devices.len())
        } else if self.proxies.is_some_and(|proxies| proxies > MAX_PROXIES) {
            format!("--proxies must be at most {MAX_PROXIES}")
        } else if self.listen.is_some_and(|ip| ip.is_unspecified()) {
            "--listen needs one address of this machine, which clients can connect to".into()
        } else if self.export.is_some() {
            return self.check_for_export();
        } else {
            return Ok(());
        };
        Err(Error::Options(cause))
    }

    fn check_for_export(&self) -> Result<(), Error> {
        let cause = if self.osd_size.is_some() || !self.devices.is_empty() {
            "an export keeps its data in its tree; drop --osd-size and --device"
        } else if self.proxies.unwrap_or(1) != 1 || self.standbys.unwrap_or(0) != 0 {
            "an export has one proxy; drop --proxies and --standbys"
        } else {
            return Ok(());
        };
        Err(Error::Options(cause.into()))
    }

    fn osd_count(&self) -> usize {
        self.osds.unwrap_or(if self.devices.is_empty() { DEFAULT_OSDS } else { self.devices.len() })
    }

    fn default_osd_size(&self) -> Size {
        let gib = (DEFAULT_TOTAL_GIB / self.osd_count().max(1)).max(1) as u64;
        Size(DEFAULT_OSD_SIZE.0.min(gib << 30))
    }

    /// Free addresses for a new cluster's monitors.
    pub(crate) fn monitor_addresses(&self) -> Result<Vec<SocketAddr>, Error> {
        let ip = self.listen.unwrap_or(Ipv4Addr::LOCALHOST.into());
        tables::free_addresses(ip, self.monitors.unwrap_or(1), &[])
    }

    /// The device that the flags give the OSD in this place of the configuration.
    pub(crate) fn drive(&self, place: usize, usual_size: Option<Size>) -> Drive<'_> {
        let size = self.osd_size.or(usual_size).unwrap_or_else(|| self.default_osd_size());
        self.devices.get(place).map_or(Drive::File(size), |device| Drive::Device(device))
    }

    /// `ip`, and this machine's other RDMA ports, which are used only if they are allowed.
    fn own_addresses(&self, ip: IpAddr) -> impl Iterator<Item = IpAddr> {
        let ports = (self.transport != Some(Preference::Tcp)).then(rdma_addresses);
        [ip].into_iter().chain(ports.into_iter().flatten().filter(move |&port| port != ip))
    }

    /// The text of a new cluster's configuration.
    pub(crate) fn configuration(&self, monitors: &[SocketAddr]) -> Result<String, Error> {
        let ip = monitors[0].ip();
        let mut text = format!(
            "# Written by \"penstock dev up\". Paths are relative to this file.\n\
             name = \"dev-{:08x}\"\ntransport = \"{}\"\n",
            fastrand::u32(..),
            self.transport.unwrap_or_default(),
        );
        if let Some(tree) = &self.export {
            text += &tables::export(tree)?;
        }
        if !ip.is_loopback() {
            let allowed =
                Value::from(Vec::from_iter(self.own_addresses(ip).map(|ip| ip.to_string())));
            text += &format!(
                "allow = {allowed} # Add the networks of other machines that may connect.\n"
            );
        }
        text.extend(self.security.map(|mode| format!("\n[security]\nmode = \"{mode}\"\n")));
        if !self.healing.is_empty() {
            text += "\n[healing]\n";
            text.extend(
                self.healing.iter().map(|Setting { key, value }| format!("{key} = {value}\n")),
            );
        }
        for (id, &address) in (0..).zip(monitors) {
            text += &tables::monitor(MonitorId(id), address);
        }
        for place in 0..self.osd_count() {
            let drive = self.export.is_none().then(|| self.drive(place, None));
            text += &tables::osd(OsdId(place as u32), ip, drive)?;
        }
        let staff = Staff::default().with(self.proxies.or(Some(1)), self.standbys)?;
        text.extend((0..).take(staff.proxies).map(|id| tables::proxy(ProxyId(id), ip)));
        if self.export.is_some() {
            return Ok(text);
        }
        for pool in ["data", "metadata"] {
            text +=
                &format!("\n[[pool]]\nname = \"{pool}\"\nreplicas = {}\n", self.osd_count().min(3));
        }
        if staff.districts > 0 {
            text += &tables::filesystem(staff.districts);
        }
        Ok(text)
    }

    /// Fails if a flag asks for something else than an existing cluster has, or can grow to.
    pub(crate) fn agree_with(&self, config: &Config) -> Result<(), Error> {
        let agree = |flag: &str, asked: Option<String>, found: String| match asked {
            Some(asked) if asked != found => Err(Error::Contradiction {
                flag: format!("{flag} {asked}"),
                file: config.file.clone(),
                found,
            }),
            _ => Ok(()),
        };
        for (flag, asked, found) in [
            ("--osds", self.osds, config.osds.len()),
            ("--monitors", self.monitors, config.monitors.len()),
            ("--proxies", self.proxies, config.proxies.len()),
        ] {
            agree(flag, shown(asked.filter(|&asked| asked < found)), found.to_string())?;
        }
        let staff = Staff::of(config).with(self.proxies, self.standbys)?;
        if self.standbys.is_some_and(|asked| asked != staff.standbys()) {
            agree("--standbys", shown(self.standbys), format!("{} districts", staff.districts))?;
        }
        agree("--transport", shown(self.transport), config.transport.to_string())?;
        agree("--security", shown(self.security), config.security.mode.to_string())?;
        agree("--listen", shown(self.listen), config.monitors[0].listen.ip().to_string())?;
        for bytes in config.osds.iter().filter_map(|osd| osd.size_bytes) {
            agree("--osd-size", self.osd_size.map(exact), exact(Size(bytes)))?;
        }
        let resolved =
            |path: &Path| path.canonicalize().unwrap_or(path.into()).display().to_string();
        let tree = config.export.as_deref().map_or("no export".into(), resolved);
        agree("--export", self.export.as_deref().map(resolved), tree)?;
        if config.export.is_some() {
            self.check_for_export()?;
        }
        for (device, osd) in self.devices.iter().zip(&config.osds) {
            agree("--device", Some(resolved(device)), resolved(&osd.device))?;
        }
        let file = text::read(&config.file).map_err(Error::at("read", &config.file))?;
        let file: Table = file.parse().unwrap_or_default();
        for Setting { key, value } in &self.healing {
            let found = file.get("healing").and_then(|healing| healing.get(key));
            if found.is_some_and(|found| is_same_amount(found, value)) {
                continue;
            }
            if found.is_none() {
                // The key may be missing from the file because there is no such key.
                let healing = Self { healing: self.healing.clone(), ..Self::default() };
                parse_draft(&healing.configuration(&[(Ipv4Addr::LOCALHOST, 1).into()])?)?;
            }
            let found =
                found.map_or(format!("the default {key}"), |found| format!("{key}={found}"));
            agree("--healing", Some(format!("{key}={value}")), found)?;
        }
        Ok(())
    }
}

/// Parses a configuration that was made of flags, and blames them for its faults.
pub(crate) fn parse_draft(text: &str) -> Result<Config, Error> {
    Config::parse(text).map_err(|error| {
        let key = error.key.unwrap_or_default();
        Error::Options(format!("the flags give a bad {key}: {}", error.cause))
    })
}

/// Whether they spell one duration or one size.
fn is_same_amount(a: &Value, b: &Value) -> bool {
    let [a, b] = [a, b].map(|value| value.as_str().map_or_else(|| value.to_string(), Into::into));
    parse_duration(&a).is_ok_and(|time| parse_duration(&b) == Ok(time))
        || parse_size(&a).is_ok_and(|bytes| parse_size(&b) == Ok(bytes))
}

fn shown(value: Option<impl ToString>) -> Option<String> {
    value.map(|value| value.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(options: &Options, monitor: &str) -> Config {
        Config::parse(&options.configuration(&[monitor.parse().unwrap()]).unwrap()).unwrap()
    }

    #[test]
    fn an_address_beyond_loopback_admits_itself_and_no_neighbour() {
        for (monitor, neighbour) in
            [("192.0.2.1:7400", "192.0.2.2"), ("[2001:db8::1]:7400", "2001:db8::2")]
        {
            let Config { admission, monitors, .. } = config(&Options::default(), monitor);
            assert!(admission.allows(monitors[0].listen.ip()));
            assert!(!admission.allows(neighbour.parse().unwrap()));
        }
    }

    #[test]
    fn many_osds_get_smaller_files() {
        for (osds, gib) in [(1, 8), (3, 8), (6, 4), (20, 1), (32, 1)] {
            let options = Options { osds: Some(osds), ..Options::default() };
            assert_eq!(config(&options, "127.0.0.1:7400").osds[0].size_bytes, Some(gib << 30));
        }
    }

    #[test]
    fn a_size_is_written_exactly() {
        for bytes in [8 << 30, 1500 << 20, (1 << 30) + 1] {
            let options = Options { osd_size: Some(Size(bytes)), ..Options::default() };
            assert_eq!(config(&options, "127.0.0.1:7400").osds[0].size_bytes, Some(bytes));
        }
    }
}
