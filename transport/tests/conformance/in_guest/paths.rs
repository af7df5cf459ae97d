//! Ports and wires that are not all alike: GIDs, names and MTUs.

use penstock_transport::{Error, Fabric, Preference, rdma_ports};

use super::wiring::{Port, await_port, sh};
use super::{in_guest, listen_for};
use crate::rig::{BULK, MIB, Node, Server, assert_echoes, echo_route, numbered};

#[test]
fn a_port_with_link_local_and_routable_gids_and_an_odd_name_needs_no_settings() {
    in_guest(async {
        let port = Port::alone("Odd.n@me-7_é", "10.1.0.1/24").await;
        sh(&format!("ip address add fd00:1::1/64 dev '{}' nodad", port.interface));
        let v6 = "fd00:1::1".parse().unwrap();
        await_port(v6, "ACTIVE").await;
        let ports = rdma_ports().unwrap();
        let gids = ports.iter().find(|port| port.ips().any(|ip| ip == v6)).unwrap().gids();
        assert!(gids[0].value.is_unicast_link_local() && gids.len() >= 3, "{gids:?}");
        for address in [port.address, v6] {
            let node = Node::open(Preference::Auto, address);
            assert_eq!(echo_route(&node, &node).await.fabric, Fabric::Rdma, "{address}");
        }
    });
}

#[test]
fn peers_with_different_mtus_move_a_mebibyte_whichever_of_them_calls() {
    in_guest(async {
        sh("ip link add wide type veth peer name narrow; ip link set narrow up");
        let ports = [
            Port::on("wide", "10.2.0.1/24", 9000).await,
            Port::on("narrow", "10.2.0.2/24", 1500).await,
        ];
        ports[0].route_to(&ports[1]);
        ports[1].route_to(&ports[0]);
        for server in &ports {
            let node = Node::open(Preference::Rdma, server.address);
            let listener = listen_for(&node, &ports.each_ref(), Server::echo());
            let before = ports.each_ref().map(Port::packets);
            assert_echoes(&*node.connect(&listener).await, numbered(BULK, 0, MIB)).await;
            for (port, before) in ports.iter().zip(before) {
                assert!(port.packets() - before >= MIB / 1024, "each end sends packets of 1 KiB");
            }
        }
    });
}

#[test]
fn a_switch_with_a_smaller_mtu_than_both_ports_is_found_when_connecting() {
    in_guest(async {
        sh("ip link add switch type bridge; ip link set switch arp off up
            for end in left right; do
              ip link add $end type veth peer name to-$end; ip link set to-$end mtu 1500 master switch up
            done");
        let (left, right) = (
            Port::on("left", "10.3.0.1/24", 9000).await,
            Port::on("right", "10.3.0.2/24", 9000).await,
        );
        left.route_to(&right);
        right.route_to(&left);
        let node = Node::open(Preference::Rdma, right.address);
        let listener = listen_for(&node, &[&left], Server::echo());
        let outcome = node.network.connect(listener.endpoint()).await.map(drop);
        let reason = "one of 4096 bytes does not; raise the MTU of the switches";
        assert!(
            matches!(&outcome, Err(Error::Unreachable { cause, .. }) if cause.contains(reason)),
            "{outcome:?}"
        );

        sh("ip link set to-left mtu 9000; ip link set to-right mtu 9000");
        assert_echoes(&*node.connect(&listener).await, numbered(BULK, 0, MIB)).await;
    });
}
