//! The tables of a local cluster's daemons and file system, as text for its configuration.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::ops::Range;
use std::path::Path;

use penstock_cluster::{MonitorId, OsdId, ProxyId, Size};
use toml::Value;

use crate::Error;

/// Below the ports that Linux hands out by itself, so that a monitor's is still free at a restart.
const MONITOR_PORTS: Range<u16> = 12_000..32_000;
const PORT_ATTEMPTS: usize = 100;

pub(crate) enum Drive<'a> {
    Device(&'a Path),
    /// One in the OSD's folder, made when it starts.
    File(Size),
}

pub(crate) fn monitor(id: MonitorId, address: SocketAddr) -> String {
    format!("\n[[monitor]]\nid = {}\nlisten = \"{address}\"\ndata = \"{id}\"\n", id.0)
}

pub(crate) fn export(tree: &Path) -> Result<String, Error> {
    // With the dot, anything but a directory is refused.
    tree.join(".").metadata().map_err(Error::at("export", tree))?;
    Ok(format!("export = {}\n", quoted(tree)?))
}

/// With no drive, it is a data server.
pub(crate) fn osd(id: OsdId, ip: IpAddr, drive: Option<Drive>) -> Result<String, Error> {
    let any_port = SocketAddr::new(ip, 0);
    let device = match drive {
        Some(Drive::Device(device)) => format!("device = {}\n", quoted(device)?),
        Some(Drive::File(size)) => format!("device = \"{id}/store\"\nsize = {}\n", exact(size)),
        None => String::new(),
    };
    Ok(format!(
        "\n[[osd]]\nid = {}\nlisten = \"{any_port}\"\n{device}host = \"{id}\"\npin = false\n",
        id.0
    ))
}

pub(crate) fn proxy(id: ProxyId, ip: IpAddr) -> String {
    format!("\n[[proxy]]\nid = {}\nlisten = \"{}\"\n", id.0, SocketAddr::new(ip, 0))
}

pub(crate) fn filesystem(districts: usize) -> String {
    format!(
        "\n[[filesystem]]\nname = \"main\"\nmetadata_pool = \"metadata\"\ndata_pool = \"data\"\n\
         districts = {districts}\n"
    )
}

/// The configuration with so many districts in its first file system, and all else as it was.
pub(crate) fn with_districts(text: &str, districts: usize) -> Option<String> {
    let (mut lines, setting) = (Vec::from_iter(text.lines()), format!("districts = {districts}"));
    let begins = |line: &str, start| line.trim_start().starts_with(start);
    let body = 1 + lines.iter().position(|line| begins(line, "[[filesystem]]"))?;
    let mut table = lines[body..].iter().take_while(|line| !begins(line, "["));
    match table.position(|line| begins(line, "districts")) {
        Some(place) => lines[body + place] = &setting,
        None => lines.insert(body, &setting),
    }
    Some(lines.join("\n") + "\n")
}

/// A size in TOML: with a unit, if that loses nothing.
pub(crate) fn exact(size: Size) -> String {
    match size.to_string() {
        text if text.parse() == Ok(size) => format!("\"{text}\""),
        _ => size.0.to_string(),
    }
}

/// A device in TOML. Links are kept, since those in `/dev/disk` outlast the names that they lead to.
fn quoted(device: &Path) -> Result<String, Error> {
    let absolute = device
        .metadata()
        .and_then(|_| std::path::absolute(device))
        .map_err(Error::at("use the device", device))?;
    let text = absolute.to_str().ok_or_else(|| {
        Error::Options(format!("the path {device:?} is not UTF-8; give a link to it that is"))
    })?;
    Ok(Value::from(text).to_string())
}

/// Addresses for `count` monitors, other than those that are `taken`.
pub(crate) fn free_addresses(
    ip: IpAddr,
    count: usize,
    taken: &[SocketAddr],
) -> Result<Vec<SocketAddr>, Error> {
    let mut all = taken.to_vec();
    for _ in 0..count {
        all.push(free_address(ip, &all).map_err(Error::doing(format!("listen on {ip}")))?);
    }
    Ok(all.split_off(taken.len()))
}

fn free_address(ip: IpAddr, taken: &[SocketAddr]) -> io::Result<SocketAddr> {
    let tries = (0..PORT_ATTEMPTS).map(|_| SocketAddr::new(ip, fastrand::u16(MONITOR_PORTS)));
    for address in tries.filter(|address| !taken.contains(address)) {
        match TcpListener::bind(address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            outcome => return outcome.map(|_| address),
        }
    }
    Err(ErrorKind::AddrInUse.into())
}
