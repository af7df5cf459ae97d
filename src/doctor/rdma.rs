//! The RDMA devices, and each port's state, addresses, GIDs and MTU.

use std::fs;

use anyhow::Result;
use penstock_cluster::{Config, shown};
use penstock_runtime::{Pool, Shard, ShardOptions};
use penstock_transport::{Gid, Preference, RdmaPort, rdma_ports};

use super::finding::{Finding, Verdict};

/// The smallest that the transport takes.
const POOL_BYTES: usize = 8 << 20;
const BEST_MTU_BYTES: usize = 4096;

pub fn examine(config: Option<&Config>) -> Result<Vec<Finding>> {
    let transport = config.map(|config| config.transport).unwrap_or_default();
    if transport == Preference::Tcp {
        return Ok(vec![Finding::skipped("devices", "the configured transport is tcp")]);
    }
    let ports = match rdma_ports() {
        Ok(ports) => ports,
        Err(error) => {
            let (cause, cure) = cause_and_cure(&error);
            return Ok(vec![without_rdma(transport, &cause, &cure)]);
        }
    };
    let shard = Shard::new(ShardOptions::default())?;
    let (mut findings, mut working) = (Vec::new(), 0);
    for port in &ports {
        let pool = Pool::new(POOL_BYTES)?;
        let opening = shard.block_on(async { open(port, &pool) });
        working += usize::from(opening.verdict == Verdict::Ok);
        findings.push(opening);
        if is_ready(port) {
            findings.extend([gids(port), mtu(port)]);
            findings.extend(config.and_then(|config| admission(port, config)));
            findings.extend(arp(port, &ports));
        }
    }
    let summary = match working {
        0 => without_rdma(transport, "no port works", "mend one of the ports below"),
        _ => Finding::ok("devices", format!("working ports: {working} of {}", ports.len())),
    };
    Ok([summary].into_iter().chain(findings).collect())
}

pub fn is_ready(port: &RdmaPort) -> bool {
    port.is_active() && !port.addresses.is_empty()
}

fn without_rdma(transport: Preference, cause: &str, cure: &str) -> Finding {
    match transport {
        Preference::Rdma => {
            Finding::failed("devices", cause, format!("{cure}, or set transport = \"auto\""))
        }
        _ => Finding::warning("devices", format!("{cause}, so TCP is used"), cure),
    }
}

/// The transport's errors give both, with a semicolon between.
fn cause_and_cure(error: &impl ToString) -> (String, String) {
    let text = error.to_string();
    let (cause, cure) =
        text.split_once("; ").unwrap_or((&text, "look for the driver's complaint in `dmesg`"));
    (cause.into(), cure.into())
}

fn open(port: &RdmaPort, pool: &Pool) -> Finding {
    let RdmaPort { state, link_layer, gigabits_per_s, addresses, .. } = port;
    let (subject, what) = (port.name(), format!("{link_layer}, {state}, {gigabits_per_s} Gb/s"));
    if !port.is_active() {
        let cure = match state.as_str() {
            "INIT" | "ARMED" => "start a subnet manager, such as opensm",
            _ => "check the cable and the switch, and run `ip link set INTERFACE up`",
        };
        return Finding::warning(subject, format!("{what}; it is passed over"), cure);
    }
    if addresses.is_empty() {
        let cure = "give its interface an address (on InfiniBand, load ib_ipoib), and bring it up";
        return Finding::warning(subject, format!("{what}; it has no IP address"), cure);
    }
    let places: Vec<_> =
        addresses.iter().map(|it| format!("{} on {}", it.network, it.name)).collect();
    match port.try_opening(pool).map_err(|error| cause_and_cure(&error)) {
        Ok(()) => {
            Finding::ok(subject, format!("{what}, {}; a queue pair was made", places.join(", ")))
        }
        Err((cause, cure)) => Finding::warning(subject, format!("{what}; {cause}"), cure),
    }
}

fn gids(port: &RdmaPort) -> Finding {
    let (subject, gids) = (format!("{} GIDs", port.name()), port.gids());
    let listed: Vec<_> =
        gids.iter().map(|Gid { value, kind }| format!("{value} ({kind})")).collect();
    let is_routable = |gid: &Gid| !gid.value.is_unicast_link_local() && gid.kind.ends_with("v2");
    // iWARP has one GID, which is of no type that matters.
    let is_roce = port.link_layer == "Ethernet" && gids.len() > 1;
    if is_roce && !gids.iter().any(is_routable) {
        let detail = format!("{}; none can cross a router", listed.join(", "));
        return Finding::warning(
            subject,
            detail,
            "enable RoCE v2, if any peer is on another subnet",
        );
    }
    Finding::ok(subject, listed.join(", "))
}

fn mtu(port: &RdmaPort) -> Finding {
    let (subject, bytes) = (format!("{} MTU", port.name()), port.mtu_bytes.unwrap_or(0));
    if bytes >= BEST_MTU_BYTES {
        return Finding::ok(subject, format!("{bytes} bytes"));
    }
    let cure = match port.link_layer.as_str() {
        "Ethernet" => format!(
            "run `ip link set {} mtu 9000`, once the switches allow it",
            shown::word(&port.addresses[0].name)
        ),
        _ => format!("have the subnet manager set an MTU of {BEST_MTU_BYTES}"),
    };
    Finding::warning(
        subject,
        format!("{bytes} bytes, where {BEST_MTU_BYTES} needs fewer packets"),
        cure,
    )
}

fn admission(port: &RdmaPort, config: &Config) -> Option<Finding> {
    let is_on_loopback = config.admission.0.is_empty();
    if is_on_loopback || port.ips().any(|ip| config.admission.allows(ip)) {
        return None;
    }
    let cure = format!("add \"{}\" to `allow`", port.addresses[0].network.trunc());
    let detail = "none of its addresses is allowed, so it is passed over";
    Some(Finding::warning(format!("{} address", port.name()), detail, cure))
}

/// By default any interface answers for an address, and a peer then sends to the wrong port.
fn arp(port: &RdmaPort, all: &[RdmaPort]) -> Option<Finding> {
    let others = || all.iter().filter(|other| other.name() != port.name()).flat_map(RdmaPort::ips);
    let mut own = port.addresses.iter().filter(|own| own.network.addr().is_ipv4());
    let shared = own.find(|own| others().any(|ip| own.network.contains(&ip)))?;
    let is_strict = ["all", &shared.name].iter().any(|scope| {
        let setting = fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{scope}/arp_ignore"));
        setting.is_ok_and(|setting| setting.trim() != "0")
    });
    let subject = format!("{} ARP", port.name());
    let detail = format!("it shares {} with another port", shared.network.trunc());
    Some(if is_strict {
        Finding::ok(subject, format!("{detail}, and answers only for its own address"))
    } else {
        let cure = "have root run `sysctl net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2`";
        Finding::warning(
            subject,
            format!("{detail}, and answers for that port's address too"),
            cure,
        )
    })
}
