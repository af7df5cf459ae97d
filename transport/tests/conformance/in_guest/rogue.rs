//! A caller that breaks the rules, beside one that keeps to them. Its frames are spelt out here,
//! so these tests also pin the wire format.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::PoisonError;

use penstock_runtime::{Counter, Pool};
use penstock_transport::{MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Preference, STALL_LIMIT};

use super::verbs::{CmId, CompletionQueue, Domain, Event, Extent, Offer, QueuePair};
use super::verbs::{ReceiveQueue, Region, Role, Room, Work};
use super::{RNR_COUNTERS, node, over_rdma, rnr_events};
use crate::fairness::SLOW_CLIENTS;
use crate::guest;
use crate::rig::{self, BULK, KIB, MIB, PLAIN, Server, assert_echoes, eventually, numbered};

struct Rogue {
    queue_pair: QueuePair<()>,
    id: CmId,
    completions: Rc<CompletionQueue>,
    receives: Rc<ReceiveQueue>,
    region: Rc<Region>,
    lent: Room,
}

impl Rogue {
    /// Fails with the text of the server's refusal.
    async fn connect(peer: SocketAddr, version: u16) -> Result<Self, String> {
        Self::greet(peer, version, None).await
    }

    /// `join` is a connection's token and a rail's number.
    async fn greet(
        peer: SocketAddr,
        version: u16,
        join: Option<([u8; 16], u16)>,
    ) -> Result<Self, String> {
        let id = CmId::new().unwrap();
        id.resolve_address(None, peer, STALL_LIMIT).unwrap();
        id.event().await.unwrap();
        id.resolve_route(STALL_LIMIT).unwrap();
        id.event().await.unwrap();
        let domain = Rc::new(Domain::new(id.context().unwrap()).unwrap());
        let region = Region::register(&domain, Pool::new(256 * KIB).unwrap()).unwrap();
        let completions = Rc::new(CompletionQueue::new(&domain).unwrap());
        let receives = Rc::new(ReceiveQueue::new(&domain, 8).unwrap());
        let queue_pair =
            QueuePair::new(&domain, &completions, Some(&receives), Role::Caller).unwrap();
        let (lent, mtu) = (room(&region, 16 * KIB), id.port_mtu().unwrap());
        let join = join.map(|join| (join, lent.lend(), false));
        let offer = Offer {
            queue_pair_number: queue_pair.number(),
            read_depth: 1,
            private_data: &borsh::to_vec(&(b"PNSK", version, mtu, join)).unwrap(),
        };
        id.connect(&offer).unwrap();
        if let Event::Rejected(reason) = id.event().await.unwrap() {
            return Err(String::from_utf8_lossy(&reason).into());
        }
        queue_pair.start(&id, mtu).unwrap();
        queue_pair.grant_access().unwrap();
        id.establish().unwrap();
        let mut rogue = Self { queue_pair, id, completions, receives, region, lent };
        rogue.send(&vec![0; mtu.bytes()]);
        eventually(|| rogue.completions.drain(|probe| assert_eq!(probe.failure(), None)) > 0).await;
        Ok(rogue)
    }

    fn send(&mut self, bytes: &[u8]) {
        let span = room(&self.region, bytes.len()).fill(|room| room.copy_from_slice(bytes));
        self.queue_pair.post(Work::Send(vec![span]), ()).unwrap();
    }

    /// A call can overtake the last message of the handshake. If the server closes before that
    /// arrives, the kernel ends the connection with a rejection.
    async fn assert_disconnected(&self) {
        match self.id.event().await.unwrap() {
            Event::Disconnected | Event::Rejected(_) => {}
            Event::Failed(cause) => panic!("the connection failed: {cause}"),
            _ => panic!("the connection goes on"),
        }
    }
}

pub fn room(region: &Rc<Region>, len: usize) -> Room {
    region.room(region.pool().try_allocate(len).unwrap()).unwrap()
}

/// A call with tag 7 on the first link, that offers no room for its reply.
fn call(carried: &[u8], head: impl borsh::BorshSerialize, lent: &[Extent]) -> Vec<u8> {
    let frame = (7u16, 1u16, 0u16, MIB as u32, None::<Extent>, head, lent, carried.len() as u16);
    [carried, &[0], &borsh::to_vec(&frame).unwrap()].concat()
}

fn here(head: &[u8]) -> (u8, &[u8]) {
    (0, head)
}

#[test]
fn a_frame_made_by_hand_is_answered_as_documented() {
    over_rdma(async |rig| {
        let listener = rig.server.listen(Server::echo());
        let mut rogue = Rogue::connect(listener.endpoint(), 1).await.unwrap();
        rogue.receives.post(room(&rogue.region, 8 * KIB)).unwrap();
        rogue.send(&call(b"data", here(&[BULK, 9]), &[]));
        let mut reply = None;
        eventually(|| {
            rogue.completions.drain(|done| reply = reply.take().or(rogue.receives.take(&done)));
            reply.is_some()
        })
        .await;
        let expected = b"data\x01\0\x01\x07\0\x02\0\0\0\xc0\x09\0\0\0\0\0\0\0\0\x04\0";
        assert_eq!(reply.unwrap()[..], expected[..]);
    });
}

#[test]
fn a_malformed_or_oversized_call_closes_only_its_connection() {
    let cases: [fn(Extent) -> Vec<u8>; 13] = [
        |_| vec![0],
        |_| vec![0xff; 100],
        |_| vec![0; 9 * KIB],
        |_| call(b"", here(&[]), &[]),
        |_| call(b"data", here(&[PLAIN]), &[]),
        |lent| call(b"data", here(&[BULK]), &[lent]),
        |lent| call(b"", here(&[BULK]), &[Extent { bytes: 0, ..lent }]),
        |lent| {
            call(b"", here(&[BULK]), &[Extent { bytes: MAX_PAYLOAD_BYTES as u32, ..lent }, lent])
        },
        |lent| call(b"", here(&[BULK]), &[Extent { key: !lent.key, ..lent }]),
        |lent| call(b"", (1u8, PLAIN, Extent { bytes: MAX_HEAD_BYTES as u32 + 1, ..lent }), &[]),
        // The lent head begins with a zero, not with this kind.
        |lent| call(b"", (1u8, PLAIN, lent), &[]),
        // It names a rail that was never opened.
        |_| [&[0, 7, 0, 1, 0, 1], &call(b"", here(&[PLAIN]), &[])[6..]].concat(),
        // The echo of this needs room.
        |lent| call(b"", here(&[BULK]), &[lent]),
    ];
    over_rdma(async |rig| {
        let listener = rig.server.listen(Server::echo());
        let bystander = rig.client.connect(&listener).await;
        for case in cases {
            let mut rogue = Rogue::connect(listener.endpoint(), 1).await.unwrap();
            rogue.receives.post(room(&rogue.region, 8 * KIB)).unwrap();
            rogue.send(&case(rogue.lent.lend()));
            rogue.assert_disconnected().await;
            assert_echoes(&*bystander, numbered(BULK, 0, 16 * KIB)).await;
        }
    });
}

#[test]
fn another_version_is_refused_with_both_numbers() {
    over_rdma(async |rig| {
        let listener = rig.server.listen(Server::echo());
        let refusal = Rogue::connect(listener.endpoint(), 2).await.map(drop).unwrap_err();
        assert!(refusal.contains("versions 2 and 1 differ"), "{refusal}");
    });
}

#[test]
fn a_rail_without_its_connections_token_is_refused() {
    over_rdma(async |rig| {
        let listener = rig.server.listen(Server::echo());
        let _open = rig.client.connect(&listener).await;
        let refusal =
            Rogue::greet(listener.endpoint(), 1, Some(([0; 16], 1))).await.map(drop).unwrap_err();
        assert!(refusal.contains("the rail's connection is gone"), "{refusal}");
    });
}

#[test]
fn a_stranger_may_lend_nothing() {
    over_rdma(async |rig| {
        let listener = rig.server.listen(Server::echo().for_strangers());
        let mut rogue = Rogue::connect(listener.endpoint(), 1).await.unwrap();
        let reads = Counter("rdma_reads").get();
        rogue.send(&call(b"", (1u8, 0u8, Extent { bytes: 8, ..rogue.lent.lend() }), &[]));
        rogue.assert_disconnected().await;
        assert_eq!(Counter("rdma_reads").get(), reads);
    });
}

#[test]
fn a_server_grants_no_remote_access() {
    over_rdma(async |rig| {
        let listener = rig.server.listen(Server::echo());
        let mut rogue = Rogue::connect(listener.endpoint(), 1).await.unwrap();
        // An empty write needs no key, so only the queue pair's own rights can refuse it.
        let (from, address, key) = (Vec::new(), 0, 0);
        rogue.queue_pair.post(Work::Write { from, address, key }, ()).unwrap();
        let mut failure = None;
        eventually(|| rogue.completions.drain(|done| failure = done.failure()) > 0).await;
        assert!(failure.as_ref().is_some_and(|cause| cause.contains("remote")), "{failure:?}");
    });
}

#[test]
fn callers_that_overrun_their_credits_or_take_no_replies_are_dropped() {
    let case = async |rig: &rig::Rig| {
        let part = rig.server.pool.carve(256 * KIB);
        let listener = rig.server.listen(Server::echo().with_pool(BULK + 1, part.clone()));
        let bystander = rig.client.connect(&listener).await;
        let before = rnr_events();
        let mut deaf = Rogue::connect(listener.endpoint(), 1).await.unwrap();
        deaf.send(&call(b"data", here(&[BULK]), &[]));
        let mut hasty = Rogue::connect(listener.endpoint(), 1).await.unwrap();
        (0..40).for_each(|_| hasty.send(&call(b"", here(&[PLAIN]), &[])));

        for rogue in [hasty, deaf] {
            assert_echoes(&*bystander, numbered(BULK, 0, 16 * KIB)).await;
            rogue.assert_disconnected().await;
        }
        assert!(rnr_events() > before, "the counters that the other tests trust do count");
        assert_eq!(SLOW_CLIENTS.get(), 0, "nobody was waiting");

        // The READ of its second call is stuck behind the reply to its first.
        let mut hoarder = Rogue::connect(listener.endpoint(), 1).await.unwrap();
        let before = rnr_events();
        hoarder.send(&call(b"", here(&[PLAIN]), &[]));
        eventually(|| rnr_events() > before).await;
        let all = Extent { bytes: part.bytes() as u32, ..hoarder.lent.lend() };
        hoarder.send(&call(b"", here(&[BULK + 1]), &[all]));
        eventually(|| part.free_bytes() == 0).await;
        assert_echoes(&*bystander, numbered(BULK + 1, 0, 16 * KIB)).await;
        assert_eq!(SLOW_CLIENTS.get(), 1);
        hoarder.assert_disconnected().await;
    };
    guest::run(|| {
        let _alone = RNR_COUNTERS.write().unwrap_or_else(PoisonError::into_inner);
        rig::on_a_shard(rig::check(|| node(Preference::Rdma), case));
    });
}
