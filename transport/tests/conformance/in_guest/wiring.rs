//! More Soft-RoCE ports, for tests that need them. Each test takes subnets of its own, in 10/8.

use std::fs;
use std::net::IpAddr;
use std::process::Command;
use std::sync::Once;

use ipnet::IpNet;
use penstock_runtime::Counter;
use penstock_transport::rdma_ports;

use crate::rig::eventually;

pub struct Port {
    pub interface: &'static str,
    pub address: IpAddr,
    device: String,
}

pub fn sh(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

impl Port {
    /// One that leads nowhere, and so reaches only itself.
    pub async fn alone(interface: &'static str, network: &str) -> Self {
        sh(&format!("ip link add '{interface}' type dummy"));
        Self::on(interface, network, 9000).await
    }

    pub async fn on(interface: &'static str, network: &str, mtu: usize) -> Self {
        let address = network.parse::<IpNet>().unwrap().addr();
        let device = format!("rxe_{}", address.to_string().replace(['.', ':'], "_"));
        sh(&format!(
            "ip address add {network} dev '{interface}'; ip link set '{interface}' mtu {mtu} up
             rdma link add {device} type rxe netdev '{interface}'
             echo 0 >/sys/class/infiniband/{device}/ports/1/hw_counters/lifespan"
        ));
        await_port(address, "ACTIVE").await;
        Self { interface, address, device }
    }

    /// Has traffic for `other` leave by this port, as if that were on another machine.
    pub fn route_to(&self, other: &Self) {
        static RULES: Once = Once::new();
        RULES.call_once(|| {
            sh("ip rule add pref 10 iif lo lookup 10
                ip rule add pref 20 lookup local; ip rule del pref 0");
        });
        let Self { interface, address, .. } = self;
        sh(&format!(
            "ip route add {} dev {interface} src {address} table 10
             cd /proc/sys/net/ipv4/conf/{interface}; echo 1 >accept_local; echo 1 >arp_ignore",
            other.address
        ));
    }

    /// What this shard's servers have moved through the port, by Penstock's count.
    pub fn bytes(&self) -> usize {
        Counter::named(&format!("rdma_bytes:{}/1", self.device)).get() as usize
    }

    /// By the device's own count.
    pub fn packets(&self) -> usize {
        let counter =
            format!("/sys/class/infiniband/{}/ports/1/hw_counters/sent_pkts", self.device);
        fs::read_to_string(counter).unwrap().trim().parse().unwrap()
    }

    pub fn listeners(&self) -> usize {
        let ids = sh(&format!("rdma resource show cm_id link {}", self.device));
        ids.matches("LISTEN").count()
    }
}

/// The kernel gives a port its state and its GIDs in the background.
pub async fn await_port(address: IpAddr, state: &str) {
    eventually(|| {
        rdma_ports()
            .unwrap()
            .iter()
            .any(|port| port.state == state && port.ips().any(|ip| ip == address))
    })
    .await;
}
