//! Clients that stall over TCP, beside one that does not. Each test ends on a count of those
//! dropped for slowness, to which the stall limit adds nothing.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use penstock_runtime::socket::TcpStream;
use penstock_runtime::{Backend, Counter, sleep, spawn};
use penstock_transport::{Call, STALL_LIMIT};

use crate::rig::{BULK, KIB, MIB, PLAIN, Server, assert_echoes, eventually, numbered, over_tcp};
use crate::tcp_frames::{bulk, plain, send};

pub const SLOW_CLIENTS: Counter = Counter("slow_clients_dropped");

async fn trickle(stream: TcpStream) {
    while stream.send(vec![Bytes::from_static(&[0])], STALL_LIMIT).await.is_ok() {
        sleep(Duration::from_millis(100)).await;
    }
}

#[test]
fn a_principal_that_stalls_on_many_connections_loses_some_and_holds_up_nobody() {
    const STALLERS: usize = 200;
    over_tcp(Backend::IoUring, async |rig| {
        let part = rig.server.pool.carve(4 * MIB);
        let server = |name| Server::echo().with_pool(BULK, part.clone()).for_principal(name);
        let stalled = server("eve");
        let doors = [rig.server.listen(stalled.clone()), rig.server.listen(server("ann"))];
        let halves = (0..STALLERS).map(|_| send(doors[0].endpoint(), bulk(11 + MIB, MIB)));
        let halves = join_all(halves).await;
        let _trickles = Vec::from_iter(halves.iter().step_by(2).cloned().map(trickle).map(spawn));
        eventually(|| stalled.sessions() == STALLERS && part.free_bytes() == 0).await;

        let honest = rig.client.connect(&doors[1]).await;
        for number in 0..STALLERS {
            assert_echoes(&*honest, numbered(BULK, number, 256 * KIB)).await;
        }
        assert!(SLOW_CLIENTS.get() > 0);
        assert!(stalled.sessions() > STALLERS / 2, "it did not have to wait for them all");
    });
}

#[test]
fn a_client_that_takes_no_replies_is_dropped_once_another_waits_for_their_buffers() {
    over_tcp(Backend::Epoll, async |rig| {
        let part = rig.server.pool.carve(4 * MIB);
        let reads = part.clone();
        let listener = rig.server.listen(Server::new(async move |_| {
            Ok(numbered(BULK, 0, 0).with_payload(reads.allocate_in_turn(MIB).await.freeze()))
        }));
        let honest = rig.client.connect(&listener).await;
        let _deaf = send(listener.endpoint(), plain(7).repeat(128)).await;
        eventually(|| part.has_line()).await;

        let call = Call { message: numbered(PLAIN, 0, 0), reply_bytes: 2 * MIB };
        assert_eq!(honest.call(call).await.unwrap().payload.len(), MIB);
        assert_eq!(SLOW_CLIENTS.get(), 1);
    });
}
