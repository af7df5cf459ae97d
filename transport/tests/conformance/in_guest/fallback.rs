//! What `auto` chooses for each peer, and what `rdma` refuses.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::rc::Rc;

use penstock_transport::{Admission, Error, Fabric, Preference, Route};

use super::{in_guest, node};
use crate::guest;
use crate::rig::{BULK, KIB, Node, Server, assert_echoes, assert_lost, echo_route, numbered};

pub fn assert_fell_back(route: Route, reason: &str) {
    assert_eq!(route.fabric, Fabric::Tcp);
    assert!(route.fallback_reason.as_ref().unwrap().contains(reason), "{route:?}");
}

#[test]
fn auto_serves_both_fabrics_on_one_port() {
    in_guest(async {
        let server = node(Preference::Auto);
        for address in [guest::rdma_address(), Ipv4Addr::UNSPECIFIED.into()] {
            let admission = Admission(vec![guest::rdma_address().into()]);
            let listener =
                server.network.listen((address, 0).into(), admission, Rc::new(Server::echo()));
            let listener = listener.unwrap();
            let peer = SocketAddr::new(guest::rdma_address(), listener.endpoint().port());
            for (preference, fabric) in [
                (Preference::Auto, Fabric::Rdma),
                (Preference::Rdma, Fabric::Rdma),
                (Preference::Tcp, Fabric::Tcp),
            ] {
                let channel = node(preference).network.connect(peer).await.unwrap();
                assert_echoes(&*channel, numbered(BULK, 0, 64 * KIB)).await;
                let fallback_reason = None;
                assert_eq!(channel.route(), Route { fabric, fallback_reason });
            }
        }
    });
}

#[test]
fn auto_falls_back_for_each_peer_alone_and_says_why() {
    in_guest(async {
        let plain = "ip link add plain0 type dummy && ip address add 198.51.100.1/24 dev plain0 \
                     && ip link set plain0 up";
        assert!(Command::new("sh").args(["-c", plain]).status().unwrap().success());
        let client = node(Preference::Auto);
        for (server, reason) in [
            (node(Preference::Tcp), "does not listen for RDMA"),
            (Node::open(Preference::Auto, [127, 0, 0, 1].into()), "not on an RDMA device"),
            (Node::open(Preference::Auto, [198, 51, 100, 1].into()), "no RDMA device leads to"),
        ] {
            assert_fell_back(echo_route(&client, &server).await, reason);
        }
        assert_eq!(echo_route(&client, &node(Preference::Auto)).await.fabric, Fabric::Rdma);
    });
}

#[test]
fn rdma_never_falls_back() {
    in_guest(async {
        let mut strict = node(Preference::Rdma);
        let listener = node(Preference::Tcp).listen(Server::echo());
        let outcome = strict.network.connect(listener.endpoint()).await.map(drop);
        assert!(matches!(outcome, Err(Error::Refused { .. })), "{outcome:?}");
        strict.address = Ipv4Addr::LOCALHOST.into();
        let error = strict.listen_on(0, Server::echo()).map(drop).unwrap_err();
        assert!(error.to_string().starts_with("127.0.0.1 is not on an RDMA device"), "{error}");
    });
}

#[test]
fn an_address_that_is_not_allowed_is_served_on_neither_fabric() {
    in_guest(async {
        let (server, address) = (node(Preference::Auto), (guest::rdma_address(), 0).into());
        let listener =
            server.network.listen(address, Admission::default(), Rc::new(Server::echo()));
        let listener = listener.unwrap();
        let channel = node(Preference::Auto).connect(&listener).await;
        assert_fell_back(channel.route(), "is not under `allow`");
        assert_lost(channel.call(numbered(BULK, 0, 0).into()).await);
    });
}
