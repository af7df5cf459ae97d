//! Peers that break TCP's framing or its limits, beside one that keeps to them.

use std::net::SocketAddr;

use futures::future::join_all;
use penstock_runtime::Backend;
use penstock_runtime::socket::TcpStream;
use penstock_transport::{MAX_CONNECTIONS, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, STALL_LIMIT};
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::fairness::SLOW_CLIENTS;
use crate::rig::{BULK, KIB, MIB, PLAIN, Server};
use crate::rig::{assert_echoes, eventually, numbered, over_tcp};

pub fn plain(size: usize) -> Vec<u8> {
    borsh::to_vec(&(size as u32, PLAIN, 0u16)).unwrap()
}

pub fn bulk(size: usize, payload_bytes: usize) -> Vec<u8> {
    borsh::to_vec(&(size as u32, BULK, 0u16, payload_bytes as u32)).unwrap()
}

pub async fn send(peer: SocketAddr, bytes: Vec<u8>) -> TcpStream {
    let stream = TcpStream::connect(peer).await.unwrap();
    stream.send(vec![bytes.into()], STALL_LIMIT).await.unwrap();
    stream
}

async fn assert_closed_unanswered(stream: &TcpStream) {
    assert!(stream.receive(vec![0], 0..1).await.is_err());
}

#[test]
fn a_malformed_or_oversized_frame_closes_only_its_connection() {
    for backend in [Backend::IoUring, Backend::Epoll] {
        over_tcp(backend, async |rig| {
            let listener = rig.server.listen(Server::echo());
            let bystander = rig.client.connect(&listener).await;
            for frame in [
                plain(0),
                plain(6),
                plain(7 + MAX_HEAD_BYTES),
                plain(u32::MAX as usize),
                bulk(10, 0),
                bulk(100, 90),
                bulk(100, u32::MAX as usize),
                bulk(12 + MAX_PAYLOAD_BYTES, 1 + MAX_PAYLOAD_BYTES),
                b"GET / HTTP/1.1\r\n\r\n".to_vec(),
            ] {
                assert_closed_unanswered(&send(listener.endpoint(), frame).await).await;
                assert_echoes(&*bystander, numbered(BULK, 0, 64 * KIB)).await;
            }
        });
    }
}

#[test]
fn a_peer_that_stalls_is_dropped_and_an_idle_one_is_not() {
    over_tcp(Backend::IoUring, async |rig| {
        let server = Server::new(async |call: penstock_transport::Message| match call.kind() {
            PLAIN => Ok(numbered(BULK, 0, MAX_PAYLOAD_BYTES)),
            _ => Ok(call),
        });
        let listener = rig.server.listen(server.clone());
        let peer = listener.endpoint();
        let bystander = rig.client.connect(&listener).await;
        let halves = [plain(100)[..3].to_vec(), plain(100), bulk(11 + MIB, MIB)];
        let halves = join_all(halves.map(|half| send(peer, half))).await;
        let _never_reads = send(peer, plain(7).repeat(64)).await;
        eventually(|| server.sessions() == 5).await;

        assert_echoes(&*bystander, numbered(BULK, 0, MIB)).await;
        assert_eq!(server.sessions(), 5, "it did not have to wait for them");
        join_all(halves.iter().map(assert_closed_unanswered)).await;
        eventually(|| server.sessions() == 1).await;
        assert_eq!(SLOW_CLIENTS.get(), 0, "nobody was waiting");
        assert_echoes(&*bystander, numbered(BULK, 1, MIB)).await;
    });
}

#[test]
fn connections_are_taken_past_the_soft_limit_on_files_and_closed_beyond_the_listeners() {
    let mut files = getrlimit(Resource::Nofile);
    files.current = Some(1024);
    setrlimit(Resource::Nofile, files).unwrap();
    over_tcp(Backend::IoUring, async |rig| {
        let server = Server::echo();
        let listener = rig.server.listen(server.clone());
        let mut streams = Vec::new();
        for _ in 0..=MAX_CONNECTIONS {
            streams.push(TcpStream::connect(listener.endpoint()).await.unwrap());
        }
        assert_closed_unanswered(&streams[MAX_CONNECTIONS]).await;
        streams.swap_remove(0);
        eventually(|| server.sessions() == MAX_CONNECTIONS - 1).await;
        assert_echoes(&*rig.client.connect(&listener).await, numbered(PLAIN, 0, 0)).await;
    });
    strangers_in_every_place_keep_nobody_out();
}

/// It is part of the test above, which lowers the limit on files for all.
fn strangers_in_every_place_keep_nobody_out() {
    over_tcp(Backend::IoUring, async |rig| {
        let listener = rig.server.listen(Server::echo().for_strangers());
        let mut silent = Vec::new();
        for _ in 0..MAX_CONNECTIONS {
            silent.push(TcpStream::connect(listener.endpoint()).await.unwrap());
        }
        assert_echoes(&*rig.client.connect(&listener).await, numbered(PLAIN, 0, 0)).await;
        assert_closed_unanswered(&silent[0]).await;
    });
}
