//! What of a monitor's memory the servers that it calls can reach.
//!
//! Each mock is told where a secret lies in the monitor's pool, and the pool's key, as if it had
//! guessed both. The first has a right to it, and shows that they are enough.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join;
use penstock_auth::{Access, Authority, Grants, Identity, Principal, Rights, Roll, Secret, Users};
use penstock_runtime::{Counter, poison_buffers, spawn};
use penstock_transport::rdma_frames::{CallFrame, Terms};
use penstock_transport::{
    Admission, Channel, Endpoint, Listener, Network, Peer, Preference, Secrecy, Service, Session,
    Trust, guard,
};

use super::in_guest;
use super::mock::{Backstage, Door, MockLink, answer, ours};
use super::verbs::Extent;
use super::wiring::sh;
use crate::guest;
use crate::rig::{BULK, KIB, MIB, Node, Server, assert_echoes, echoed, message, noise, numbered};

const SECRET: &[u8] = b"another client's bytes";
const COUNTERSIGN: [u8; 16] = [7; 16];
const LENT_BYTES: usize = 20_000;

struct Stage {
    /// Its network is the monitor's.
    node: Node,
    bare: Rc<dyn Network>,
    osd: Rc<dyn Service>,
    user: Rc<dyn Service>,
    secret: Bytes,
    _guards: [Rc<dyn Network>; 2],
    _monitor: Listener,
}

/// A connection to a mock, whose handshake is over.
struct Called {
    channel: Rc<dyn Channel>,
    session: Rc<dyn Session>,
    first: MockLink,
    door: Door,
}

/// An echo that knows the principals.
struct Monitor(Roll);

impl Service for Monitor {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        Server::echo().accept(peer)
    }

    fn roll(&self) -> Option<Roll> {
        Some(self.0.clone())
    }
}

fn guarded(network: Rc<dyn Network>, key: Identity, monitors: &[Endpoint]) -> Rc<dyn Network> {
    let trust = Trust {
        load_key: Box::new(move || Ok(key.clone())),
        monitors: monitors.into(),
        secrecy: Secrecy::Nothing,
        ticket_lifetime: Duration::from_secs(3600),
        may_answer: |_, _| true,
    };
    guard(network, trust).unwrap()
}

fn terms(doors: &[Endpoint]) -> Terms {
    Terms { credits: 4, countersign: COUNTERSIGN, doors: doors.into(), ..Terms::default() }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, String>) {
    assert!(outcome.as_ref().is_err_and(|cause| cause.contains("remote")), "{outcome:?}");
}

impl Stage {
    async fn new() -> Self {
        poison_buffers();
        let authority = Authority::new(Secret::random());
        let founder = |name: &str| authority.first_identities().find(|it| it.name == name).unwrap();
        let ann = Identity { name: "ann".into(), secret: Secret::random(), ..founder("osd") };
        let datasets = BTreeMap::from([(1, Access::Serve)]);
        let rights = Rights::User(Grants { pools: BTreeMap::new(), datasets, users: Users::All });
        let mut principals = authority.founders();
        principals.insert("ann".into(), Principal { keys: vec![ann.secret.public_key()], rights });

        let mut node = Node::untrusting(Preference::Rdma, guest::rdma_address());
        let bare = node.network.clone();
        node.network = guarded(bare.clone(), founder("monitor"), &[]);
        let (anywhere, admission) =
            ((node.address, 0).into(), Admission(vec![node.address.into()]));
        let monitor = Rc::new(Monitor(Roll { epoch: 1, principals: Arc::new(principals) }));
        let listener = node.network.listen(anywhere, admission.clone(), monitor).unwrap();
        let cast = async |key| {
            let backstage = Rc::new(Backstage { network: bare.clone(), service: None.into() });
            let network = guarded(backstage.clone(), key, &[listener.endpoint()]);
            network.connect(listener.endpoint()).await.unwrap();
            network.listen(anywhere, admission.clone(), Rc::new(Server::echo())).unwrap();
            (backstage.service.take().unwrap(), network)
        };
        let ((osd, one), (user, other)) = (cast(founder("osd")).await, cast(ann).await);
        let secret = node.pooled(SECRET);
        Self { node, bare, osd, user, secret, _guards: [one, other], _monitor: listener }
    }

    /// `stated` is the address at which the mock's guard believes that it was reached.
    async fn call(
        &self,
        service: &Rc<dyn Service>,
        stated: fn(Endpoint) -> Endpoint,
        doors: &[Endpoint],
    ) -> Called {
        let door = Door::open();
        let mut peer = Peer::from(door.endpoint());
        peer.rdma_door = Some(stated(door.endpoint()));
        let session = service.accept(peer);
        let serving = async {
            let (mut first, _) = door.accept(terms(doors)).await;
            first.take_probe().await;
            first.serve(&session).await;
            first.serve(&session).await;
            first
        };
        let (channel, first) = join(self.node.network.connect(door.endpoint()), serving).await;
        Called { channel: channel.unwrap(), session, first, door }
    }

    /// The control: an OSD is given the pool's key, and reads the secret with it.
    async fn secret_as_an_osd_sees_it(&self) -> Extent {
        let Called { mut first, channel: _open, .. } = self.call(&self.osd, |it| it, &[]).await;
        let (address, key) = (self.secret.as_ptr().addr() as u64, first.pulse().await.key);
        let secret = Extent { address, bytes: SECRET.len() as u32, key };
        assert_eq!(first.read(secret).await.unwrap(), SECRET);
        secret
    }
}

impl Called {
    /// With the pulse that it is lent there.
    async fn confined_rail(&self) -> (MockLink, Extent) {
        let (mut rail, hello) = self.door.accept(terms(&[])).await;
        rail.take_probe().await;
        (rail, ours(hello.join.unwrap().pulse))
    }

    /// Has the monitor make a call that lends memory, and leaves it unanswered.
    async fn borrow(&mut self, payload: Bytes) -> (CallFrame, impl Future<Output = Bytes> + use<>) {
        let (channel, call) =
            (self.channel.clone(), echoed(&numbered(BULK, 0, 0).with_payload(payload)));
        let calling = spawn(async move {
            let reply = channel.call(call).await;
            reply.map(|reply| reply.payload.into_bytes()).unwrap_or_default()
        });
        (self.first.call().await, calling)
    }
}

#[test]
fn only_a_daemon_that_has_proved_its_key_at_the_address_dialled_reaches_the_pool() {
    in_guest(async {
        let stage = Stage::new().await;
        let secret = stage.secret_as_an_osd_sees_it().await;
        let elsewhere = |door: Endpoint| (door.ip(), door.port() ^ 1).into();
        for is_write in [false, true] {
            let assert_kept_out = async |link: &mut MockLink| match is_write {
                true => assert_refused(link.write(secret).await),
                false => assert_refused(link.read(secret).await),
            };
            let door = Door::open();
            let _connecting = spawn(stage.node.network.connect(door.endpoint()));
            let (mut unproven, _) = door.accept(terms(&[])).await;
            unproven.take_probe().await;
            assert_kept_out(&mut unproven).await;

            let mut user = stage.call(&stage.user, |it| it, &[]).await;
            let _rail = user.confined_rail().await;
            assert_kept_out(&mut user.first).await;
            let user = stage.call(&stage.user, |it| it, &[]).await;
            assert_kept_out(&mut user.confined_rail().await.0).await;
            let mut relay = stage.call(&stage.osd, elsewhere, &[]).await;
            let _rail = relay.confined_rail().await;
            assert_kept_out(&mut relay.first).await;
        }
        assert_eq!(stage.secret, SECRET);

        for countersign in [[0; 16], COUNTERSIGN] {
            let second = Door::open();
            let mut osd = stage.call(&stage.osd, |it| it, &[second.endpoint()]).await;
            osd.first.pulse().await;
            // Rails are opened once this much has been lent.
            let (call, reply) = osd.borrow(stage.node.pooled(&noise(0, MIB))).await;
            let head = answer(&osd.session, &call, vec![0; MIB]).await.head.into();
            osd.first.reply(call.tag, head, MIB as u32).await;
            assert_eq!(reply.await.len(), MIB);
            let (mut rail, _) = second.accept(Terms { countersign, ..Terms::default() }).await;
            if countersign == COUNTERSIGN {
                rail.take_probe().await;
                assert_eq!(rail.read(secret).await.unwrap(), SECRET);
            } else {
                rail.assert_closed_unused().await;
            }
        }
    });
}

#[test]
fn a_users_server_reaches_a_calls_own_bytes_and_only_until_it_has_answered() {
    in_guest(async {
        let stage = Stage::new().await;
        let around = stage.node.pooled(&noise(0, 64 * KIB));
        let payload = around.slice(100..100 + LENT_BYTES);
        let before = |it: Extent| Extent { address: it.address - 1, bytes: 1, ..it };
        let after =
            |it: Extent| Extent { address: it.address + u64::from(it.bytes), bytes: 1, ..it };
        for trespass in 0..7 {
            let mut user = stage.call(&stage.user, |it| it, &[]).await;
            let (mut rail, pulse) = user.confined_rail().await;
            let (call, reply) = user.borrow(payload.clone()).await;
            let (lent, room) = (ours(call.lent_payload[0]), ours(call.reply_room.unwrap()));
            assert_eq!(rail.read(pulse).await.unwrap(), [0; 8]);
            assert!(rail.read(lent).await.unwrap() == payload);
            assert!(rail.read(room).await.unwrap().iter().all(|&byte| byte == 0));
            match trespass {
                0 => assert_refused(rail.read(before(lent)).await),
                1 => assert_refused(rail.read(after(lent)).await),
                2 => assert_refused(rail.read(after(room)).await),
                3 => assert_refused(rail.read(after(pulse)).await),
                4 => assert_refused(rail.write(Extent { bytes: 1, ..lent }).await),
                _ => {
                    // It claims to have written more than it has.
                    rail.write(Extent { bytes: 3, ..room }).await.unwrap();
                    let head = answer(&user.session, &call, payload.to_vec()).await.head.into();
                    user.first.reply(call.tag, head, LENT_BYTES as u32).await;
                    assert!(reply.await == [&b"!!!"[..], &[0; LENT_BYTES - 3]].concat());
                    assert_refused(rail.read(if trespass == 5 { lent } else { room }).await);
                }
            }
        }
    });
}

#[test]
fn between_true_ends_pooled_data_is_never_copied_whoever_serves() {
    in_guest(async {
        let stage = Stage::new().await;
        let (node, bare) = (&stage.node, &stage.bare);
        let admission = Admission(vec![node.address.into()]);
        for (service, queue_pairs) in [(&stage.osd, 1), (&stage.user, 2)] {
            let listener =
                bare.listen((node.address, 0).into(), admission.clone(), service.clone());
            let listener = listener.unwrap();
            let channel = node.connect(&listener).await;
            let copied = Counter::PAYLOAD_BYTES_COPIED.get();
            for len in [0, 4 * KIB, 9 * KIB, 64 * KIB] {
                let payload = node.pooled(&noise(len, len));
                assert_echoes(&*channel, numbered(BULK, 0, 0).with_payload(payload)).await;
            }
            assert_eq!(Counter::PAYLOAD_BYTES_COPIED.get(), copied);
            assert_echoes(&*channel, message(BULK, 40 * KIB, noise(0, 40 * KIB))).await;
            let ids = sh("rdma resource show cm_id");
            let dialled = format!("dst-addr {} ", listener.endpoint());
            assert_eq!(ids.replace('\n', " ").matches(&dialled).count(), queue_pairs, "{ids}");
        }
    });
}
