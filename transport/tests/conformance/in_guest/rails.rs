//! One connection over several ports.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{join, join_all};
use penstock_runtime::{sleep, spawn, yield_now};
use penstock_transport::{Channel, Connections, Message, Preference};

use super::wiring::{Port, await_port, sh};
use super::{in_guest, listen_for};
use crate::rig::{self, BULK, KIB, MIB, Node, PLAIN, Rig, Server};
use crate::rig::{assert_echoes, assert_lost, echoed, message, noise, number_of, numbered};

/// Returns once a call's data has taken `port`.
async fn use_until(channel: &dyn Channel, port: &Port) {
    let before = port.bytes();
    while port.bytes() == before {
        assert_echoes(channel, numbered(BULK, 0, 128 * KIB)).await;
        sleep(Duration::from_millis(50)).await;
    }
}

/// Eight echoes of 128 KiB, one at a time. Returns the bytes that each port moved.
async fn shares<const N: usize>(channel: &dyn Channel, ports: [&Port; N]) -> [usize; N] {
    let before = ports.map(|port| (port.bytes(), port.packets()));
    for number in 0..8 {
        assert_echoes(channel, numbered(BULK, number, 128 * KIB)).await;
    }
    std::array::from_fn(|index| {
        let (port, (bytes, packets)) = (ports[index], before[index]);
        let bytes = port.bytes() - bytes;
        assert!(port.packets() - packets >= bytes / 4096 / 2, "the device agrees");
        bytes
    })
}

/// Long calls and short ones take different ports, and the short must not overtake.
async fn assert_keeps_order(rig: &Rig, ports: [&Port; 2]) {
    let (served, answered) = (Rc::new(RefCell::new(Vec::new())), Rc::new(RefCell::new(Vec::new())));
    let log = served.clone();
    let server = Server::new(async move |call: Message| {
        log.borrow_mut().extend(call.decode::<(u8, u64)>().ok().map(|(_, number)| number as usize));
        Ok(call)
    });
    let listener = listen_for(&rig.server, &ports, server.clone());
    let channel = rig.client.connect(&listener).await;
    use_until(&*channel, ports[1]).await;
    assert_eq!(shares(&*channel, ports).await, [MIB, MIB]);
    for _ in ports {
        assert_echoes(&*channel, message(BULK, 40 * KIB, noise(0, 40 * KIB))).await;
        assert_echoes(&*channel, numbered(PLAIN, 0, 0)).await;
    }

    served.take();
    let calls = (0..40).map(|number| {
        let (channel, answered) = (channel.clone(), answered.clone());
        let call = numbered(BULK, number, [200 * KIB, 0, 33 * KIB, 9 * KIB, 100][number % 5]);
        spawn(async move {
            let reply = channel.call(echoed(&call)).await.unwrap();
            assert!(reply == call);
            answered.borrow_mut().push(number_of(&reply));
        })
    });
    join_all(calls.collect::<Vec<_>>()).await;
    assert_eq!([served.take(), answered.take()], [0..40, 0..40].map(Vec::from_iter));
    assert_eq!(server.sessions(), 1);

    // The rig then checks that the memory which was lent on either port comes back.
    let calls = [0, 1].map(|number| channel.call(echoed(&numbered(BULK, number, 2 * MIB))));
    let closing = async {
        let before = ports[1].bytes();
        while ports[1].bytes() == before {
            yield_now().await;
        }
        channel.close();
    };
    join(join_all(calls), closing).await.0.into_iter().for_each(assert_lost);
}

#[test]
fn two_ports_on_different_subnets_share_one_connection_in_order() {
    in_guest(async {
        let ports = [
            &Port::alone("apart0", "10.4.0.1/24").await,
            &Port::alone("apart1", "10.4.1.1/24").await,
        ];
        let node = || Node::open(Preference::Auto, ports[0].address);
        rig::check(node, async |rig| assert_keeps_order(rig, ports).await).await;
    });
}

#[test]
fn two_ports_on_one_subnet_share_one_connection_in_order_across_a_wire() {
    in_guest(async {
        sh("ip link add wired0 type veth peer name wired1; ip link set wired1 up");
        let ports = [
            &Port::on("wired0", "10.5.0.1/24", 9000).await,
            &Port::on("wired1", "10.5.0.2/24", 9000).await,
        ];
        ports[0].route_to(ports[1]);
        ports[1].route_to(ports[0]);
        let node = || Node::open(Preference::Rdma, ports[0].address);
        rig::check(node, async |rig| assert_keeps_order(rig, ports).await).await;
    });
}

#[test]
fn a_port_that_is_not_allowed_is_not_listened_on_and_one_that_reaches_nobody_is_passed_over() {
    in_guest(async {
        let (first, allowed) =
            (Port::alone("in0", "10.6.0.1/24").await, Port::alone("in1", "10.6.1.1/24").await);
        // It is on the first one's subnet, but no wire joins them.
        let outsider = Port::alone("out", "10.6.0.2/24").await;
        let node = Node::open(Preference::Rdma, first.address);
        let listener = listen_for(&node, &[&first, &allowed], Server::echo());
        let channel = node.connect(&listener).await;
        use_until(&*channel, &allowed).await;
        rig::eventually(|| outsider.packets() > 0).await;
        assert_eq!(shares(&*channel, [&first, &allowed, &outsider]).await, [MIB, MIB, 0]);
        assert_eq!([&first, &allowed, &outsider].map(Port::listeners), [1, 1, 0]);
        drop(listener);
        rig::eventually(|| allowed.listeners() == 0).await;
    });
}

#[test]
fn a_port_is_used_while_it_is_up_and_passed_over_before_and_after() {
    in_guest(async {
        let (first, second) = (
            Port::alone("steady", "10.7.0.1/24").await,
            Port::alone("fickle", "10.7.1.1/24").await,
        );
        sh("ip link set fickle carrier off");
        await_port(second.address, "DOWN").await;
        let node = Node::open(Preference::Rdma, first.address);
        let listener = listen_for(&node, &[&first, &second], Server::echo());
        let (peers, peer) = (Connections::new(node.network.clone()), listener.endpoint());
        let old = peers.channel(peer).await.unwrap();
        for _ in 0..2 {
            assert_eq!(shares(&*old, [&first, &second]).await, [2 * MIB, 0]);
        }
        sh("ip link set fickle carrier on");
        use_until(&*old, &second).await;

        // Soft-RoCE heeds no carrier on its way to itself, and does not recover from this.
        sh("ip link set fickle down");
        // A call that takes the dead rail is lost, and its protocol makes it again.
        let call = numbered(BULK, 0, 128 * KIB);
        for _ in 0..2 {
            match old.call(echoed(&call)).await {
                Ok(reply) => assert!(reply == call),
                lost => assert_lost(lost),
            }
        }
        let channel = peers.channel(peer).await.unwrap();
        assert_eq!(shares(&*channel, [&first, &second]).await, [2 * MIB, 0]);
    });
}
