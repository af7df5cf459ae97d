//! Whom a guard lets in, and for how long, on the simulator's fabric and clock.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use penstock_auth::{
    Access, Authority, Flaw, Grants, Identity, Principal, Rights, Roll, Secret, Users,
};
use penstock_runtime::{Pool, Shard, sleep, timeout};
use penstock_transport::{
    Admission, Call, Channel, Endpoint, Error, FIRST_BULK_KIND, Listener, MemoryNetwork, Message,
    Network, Peer, Request, Route, SEAL_BYTES, Secrecy, Service, Session, Trust, delegate, guard,
};

const LIFETIME: Duration = Duration::from_secs(3600);
const MONITOR: u8 = 1;
const OSD: u8 = 2;
const CLIENT: u8 = 3;

fn address(host: u8) -> Endpoint {
    SocketAddr::from(([10, 0, 0, host], 1))
}

/// Answers each call with its caller's name, and counts them.
#[derive(Clone)]
struct Greeter {
    roll: Rc<RefCell<Roll>>,
    served: Rc<Cell<usize>>,
}

struct Greeting(Greeter, Peer);

impl Service for Greeter {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        Rc::new(Greeting(self.clone(), peer))
    }

    fn roll(&self) -> Option<Roll> {
        Some(self.roll.borrow().clone())
    }
}

impl Session for Greeting {
    fn serve(self: Rc<Self>, _: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        self.0.served.update(|count| count + 1);
        Box::pin(async move { Message::encode(&(9u8, &self.1.ticket().unwrap().name)) })
    }
}

type KeyFile = Rc<RefCell<Identity>>;

struct Rig {
    wires: MemoryNetwork,
    identities: Vec<Identity>,
    greeter: Greeter,
    serving: Vec<(Rc<dyn Network>, Listener)>,
}

fn dataset(access: Access) -> Rights {
    let datasets = BTreeMap::from([(1, access)]);
    Rights::User(Grants { pools: BTreeMap::new(), datasets, users: Users::AllButRoot })
}

fn simulate(test: impl AsyncFnOnce(&Rig)) {
    Shard::simulated(1).block_on(async {
        let authority = Authority::new(Secret::random());
        let roll = Roll { epoch: 1, principals: Arc::new(authority.founders()) };
        let mut rig = Rig {
            wires: MemoryNetwork::default(),
            identities: authority.first_identities().collect(),
            greeter: Greeter { roll: Rc::new(roll.into()), served: Rc::default() },
            serving: Vec::new(),
        };
        for (host, name) in [(MONITOR, "monitor"), (OSD, "osd")] {
            let network = guarded(rig.bare(host), &rig.founder(name));
            let anyone = Admission(vec!["10.0.0.0/8".parse().unwrap()]);
            let listener = network.listen(address(host), anyone, Rc::new(rig.greeter.clone()));
            network.connect(address(MONITOR)).await.unwrap();
            rig.serving.push((network, listener.unwrap()));
        }
        test(&rig).await
    })
}

fn guarded(network: Rc<dyn Network>, key: &KeyFile) -> Rc<dyn Network> {
    guarded_with(Secrecy::Nothing, network, key)
}

fn guarded_with(secrecy: Secrecy, network: Rc<dyn Network>, key: &KeyFile) -> Rc<dyn Network> {
    guard(network, trust(secrecy, key)).unwrap()
}

fn trust(secrecy: Secrecy, key: &KeyFile) -> Trust {
    let key = key.clone();
    Trust {
        load_key: Box::new(move || Ok(key.borrow().clone())),
        monitors: vec![address(MONITOR)],
        secrecy,
        ticket_lifetime: LIFETIME,
        may_answer: |rights, _| rights.grants().is_none(),
    }
}

impl Rig {
    fn bare(&self, host: u8) -> Rc<dyn Network> {
        self.wires.host(address(host).ip(), Pool::new(1 << 20).unwrap())
    }

    fn client(&self, key: &KeyFile) -> Rc<dyn Network> {
        guarded(self.bare(CLIENT), key)
    }

    fn founder(&self, name: &str) -> KeyFile {
        Rc::new(self.identities.iter().find(|it| it.name == name).unwrap().clone().into())
    }

    fn unlisted(&self, name: &str) -> KeyFile {
        let (name, secret) = (name.into(), Secret::random());
        Rc::new(Identity { name, secret, ..self.identities[0].clone() }.into())
    }

    /// Gives the name a new key in place of all others.
    fn enrol(&self, name: &str, rights: Rights) -> KeyFile {
        let key = self.unlisted(name);
        let keys = vec![key.borrow().secret.public_key()];
        self.amend(name, Some(Principal { keys, rights }));
        key
    }

    fn amend(&self, name: &str, principal: Option<Principal>) {
        let mut roll = self.greeter.roll.borrow_mut();
        roll.epoch += 1;
        let principals = Arc::make_mut(&mut roll.principals);
        principals.remove(name);
        principals.extend(principal.map(|principal| (name.into(), principal)));
    }

    async fn delegate(
        &self,
        by: &KeyFile,
        rights: Rights,
        life: Duration,
    ) -> Result<KeyFile, Flaw> {
        let key = self.unlisted("job");
        let public = key.borrow().secret.public_key();
        let monitor = self.client(by).connect(address(MONITOR)).await.unwrap();
        let warrant = delegate(&*monitor, public, rights, life).await.unwrap()?;
        key.borrow_mut().warrant = Some(warrant);
        Ok(key)
    }
}

fn question() -> Call {
    let head = Bytes::from_static(&[FIRST_BULK_KIND, 1, 2, 3]);
    Message { head, payload: Bytes::from_static(b"payload").into() }.into()
}

async fn name_on(channel: &dyn Channel) -> Result<String, Error> {
    Ok(channel.call(question()).await?.decode::<(u8, String)>()?.1)
}

async fn name_at(network: &dyn Network, host: u8) -> Result<String, Error> {
    name_on(&*network.connect(address(host)).await?).await
}

#[track_caller]
fn assert_denied(outcome: Result<String, Error>, expected: Flaw) {
    assert!(matches!(outcome, Err(Error::Denied { flaw, .. }) if flaw == expected), "{outcome:?}");
}

#[test]
fn a_known_key_is_let_in_under_its_principals_name_whatever_its_file_says() {
    simulate(async |rig| {
        let key = rig.enrol("ann", dataset(Access::Read));
        key.borrow_mut().name = "admin".into();
        for host in [OSD, MONITOR] {
            assert_eq!(name_at(&*rig.client(&key), host).await.unwrap(), "ann");
        }
    });
}

#[test]
fn a_wrong_key_another_clusters_key_and_no_key_are_refused() {
    simulate(async |rig| {
        let foreign = Authority::new(Secret::random()).first_identities().nth(1).unwrap();
        let foreign = rig.client(&Rc::new(foreign.into()));
        for host in [OSD, MONITOR] {
            assert_denied(name_at(&*rig.client(&rig.unlisted("admin")), host).await, Flaw::Unknown);
            let stranger = Error::Stranger { peer: address(host), flaw: Flaw::Foreign };
            assert_eq!(name_at(&*foreign, host).await, Err(stranger));
            assert!(matches!(name_at(&*rig.bare(CLIENT), host).await, Err(Error::Lost { .. })));
        }
        assert_eq!(rig.greeter.served.get(), 0);
    });
}

#[test]
fn a_connection_outlives_its_ticket_only_if_the_ticket_is_renewed() {
    simulate(async |rig| {
        let client = rig.client(&rig.founder("admin"));
        let channel = client.connect(address(OSD)).await.unwrap();
        sleep(5 * LIFETIME).await;
        assert_eq!(name_on(&*channel).await.unwrap(), "admin");

        rig.wires.block(address(CLIENT).ip(), address(MONITOR).ip());
        sleep(LIFETIME / 4).await;
        assert_eq!(name_at(&*client, OSD).await.unwrap(), "admin");
        sleep(LIFETIME).await;
        assert!(name_on(&*channel).await.is_err());
        assert!(name_at(&*client, OSD).await.unwrap_err().is_transient());
        rig.wires.heal();
        assert_eq!(name_at(&*client, OSD).await.unwrap(), "admin");
    });
}

#[test]
fn revoking_a_principal_ends_its_connections_and_those_of_its_delegates() {
    simulate(async |rig| {
        let ann = rig.enrol("ann", dataset(Access::Write));
        let job = rig.delegate(&ann, dataset(Access::Read), 9 * LIFETIME).await.unwrap();
        let clients = [rig.client(&ann), rig.client(&job)];
        let mut channels = Vec::new();
        for client in &clients {
            channels.push(client.connect(address(OSD)).await.unwrap());
        }
        rig.amend("ann", None);
        for channel in channels {
            assert!(name_on(&*channel).await.is_err());
        }
        assert_denied(name_at(&*clients[0], OSD).await, Flaw::Unknown);
        assert_denied(name_at(&*clients[1], OSD).await, Flaw::Revoked);
        assert_eq!(rig.greeter.served.get(), 0);
    });
}

#[test]
fn a_caller_that_hears_of_a_daemons_revocation_hangs_up_and_will_not_call_again() {
    simulate(async |rig| {
        let (client, monitor) = (rig.client(&rig.founder("admin")), &rig.serving[0].0);
        let mut channels = Vec::new();
        for caller in [&client, monitor] {
            channels.push(caller.connect(address(OSD)).await.unwrap());
        }
        rig.amend("osd", None);
        assert_eq!(name_at(&*client, OSD).await.unwrap(), "admin", "it has not heard yet");
        client.heed(rig.greeter.roll.borrow().clone());
        for (caller, channel) in [&client, monitor].into_iter().zip(channels) {
            timeout(LIFETIME / 100, channel.closed()).await.unwrap();
            let revoked = Error::Stranger { peer: address(OSD), flaw: Flaw::Revoked };
            assert_eq!(name_at(&**caller, OSD).await, Err(revoked));
        }
    });
}

#[test]
fn a_caller_without_a_ticket_says_why_it_has_none() {
    simulate(async |rig| {
        let client = rig.client(&rig.founder("admin"));
        rig.wires.block(address(CLIENT).ip(), address(MONITOR).ip());
        let error = name_at(&*client, OSD).await.unwrap_err().to_string();
        assert!(error.ends_with("no monitor has answered within 3 s"), "{error}");

        rig.wires.heal();
        let mut trust = trust(Secrecy::Nothing, &rig.founder("admin"));
        trust.monitors = vec![address(9)];
        let foreign = Authority::new(Secret::random()).first_identities().next().unwrap();
        let foreign = guarded(rig.bare(9), &Rc::new(foreign.into()));
        let anyone = Admission(vec!["10.0.0.0/8".parse().unwrap()]);
        let _listener = foreign.listen(address(9), anyone, Rc::new(rig.greeter.clone())).unwrap();
        let error = name_at(&*guard(rig.bare(CLIENT), trust).unwrap(), OSD).await.unwrap_err();
        assert!(error.to_string().contains("it is of another cluster"), "{error}");
    });
}

#[test]
fn a_key_that_is_replaced_in_its_file_is_taken_up_without_a_restart() {
    simulate(async |rig| {
        let file = rig.enrol("ann", dataset(Access::Write));
        let client = rig.client(&file);
        for host in [OSD, MONITOR, OSD] {
            assert_eq!(name_at(&*client, host).await.unwrap(), "ann");
            file.swap(&rig.enrol("ann", dataset(Access::Write)));
        }
    });
}

#[test]
fn a_delegated_key_has_no_more_rights_and_no_more_time_than_its_source() {
    simulate(async |rig| {
        let ann = rig.enrol("ann", dataset(Access::Write));
        for (by, more) in [(&ann, dataset(Access::Serve)), (&rig.founder("admin"), Rights::Admin)] {
            assert_eq!(rig.delegate(by, more, LIFETIME).await.err(), Some(Flaw::Overreach));
        }
        let job = rig.delegate(&ann, dataset(Access::Read), 3 * LIFETIME).await.unwrap();
        let wider = rig.delegate(&job, dataset(Access::Write), LIFETIME).await;
        assert_eq!(wider.err(), Some(Flaw::Overreach));
        let heir = rig.delegate(&job, dataset(Access::Read), 99 * LIFETIME).await.unwrap();
        let thief = rig.unlisted("thief");
        thief.borrow_mut().warrant = job.borrow().warrant.clone();
        assert_denied(name_at(&*rig.client(&thief), OSD).await, Flaw::Borrowed);

        sleep(2 * LIFETIME).await;
        assert_eq!(name_at(&*rig.client(&heir), OSD).await.unwrap(), "ann");
        sleep(LIFETIME).await;
        for key in [job, heir] {
            assert_denied(name_at(&*rig.client(&key), OSD).await, Flaw::Expired);
        }
    });
}

#[test]
fn a_server_is_sent_only_what_its_key_may_answer() {
    simulate(async |rig| {
        let impostor = guarded(rig.bare(9), &rig.enrol("ann", dataset(Access::Write)));
        impostor.connect(address(MONITOR)).await.unwrap();
        let anyone = Admission(vec!["10.0.0.0/8".parse().unwrap()]);
        let _listener = impostor.listen(address(9), anyone, Rc::new(rig.greeter.clone())).unwrap();
        let error = name_at(&*rig.client(&rig.founder("admin")), 9).await.unwrap_err();
        assert!(error.to_string().contains("no right to answer"), "{error}");
        assert_eq!(rig.greeter.served.get(), 0);
    });
}

type Meddling =
    dyn for<'a> Fn(&'a dyn Channel, Message) -> LocalBoxFuture<'a, Result<Message, Error>>;

/// Stands between a guard and its fabric, and handles the questions in its own way.
#[derive(Clone)]
struct Meddler<T>(T, Rc<Meddling>);

impl Network for Meddler<Rc<dyn Network>> {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        let Self(network, meddle) = self.clone();
        Box::pin(async move { Ok(Rc::new(Meddler(network.connect(peer).await?, meddle)) as _) })
    }

    fn listen(&self, at: Endpoint, to: Admission, by: Rc<dyn Service>) -> Result<Listener, Error> {
        self.0.listen(at, to, by)
    }
}

impl Channel for Meddler<Rc<dyn Channel>> {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Message, Error>> {
        match call.message.kind() {
            FIRST_BULK_KIND => self.1(&*self.0, call.message),
            _ => self.0.call(call),
        }
    }

    fn close(&self) {
        self.0.close();
    }

    fn is_open(&self) -> bool {
        self.0.is_open()
    }

    fn route(&self) -> Route {
        self.0.route()
    }
}

fn flipped(message: Message, byte: usize) -> Message {
    let mut head = message.head.to_vec();
    head[byte] ^= 1;
    Message { head: head.into(), ..message }
}

/// Asks twice on one connection. Returns how many calls were answered, and how many served.
async fn meddled(rig: &Rig, secrecy: Secrecy, meddle: Rc<Meddling>) -> (usize, usize) {
    let client =
        guarded_with(secrecy, Rc::new(Meddler(rig.bare(CLIENT), meddle)), &rig.founder("admin"));
    let channel = client.connect(address(OSD)).await.unwrap();
    let answers = [name_on(&*channel).await, name_on(&*channel).await];
    (answers.iter().flatten().count(), rig.greeter.served.take())
}

#[test]
fn a_head_that_is_altered_or_replayed_ends_the_connection() {
    meddle_with_heads(Secrecy::Nothing, SEAL_BYTES - 16);
    meddle_with_heads(Secrecy::Everything, SEAL_BYTES);
}

#[test]
fn only_encryption_hides_a_message_and_guards_its_payload() {
    simulate(async |rig| {
        for (secrecy, is_open) in [(Secrecy::Nothing, true), (Secrecy::Everything, false)] {
            let watch: Rc<Meddling> = Rc::new(move |to, call| {
                assert_eq!(call.payload == question().message.payload, is_open);
                assert_eq!(call.head.starts_with(&question().message.head), is_open);
                Box::pin(async move {
                    let reply = to.call(call.into()).await?;
                    assert_eq!(reply.head.windows(5).any(|part| part == b"admin"), is_open);
                    Ok(reply)
                })
            });
            assert_eq!(meddled(rig, secrecy, watch).await, (2, 2));
            let swap: Rc<Meddling> = Rc::new(|to, call| {
                to.call(call.with_payload(Bytes::from_static(b"PAYLOAD")).into())
            });
            assert_eq!(meddled(rig, secrecy, swap).await, if is_open { (2, 2) } else { (0, 0) });
        }
    });
}

fn meddle_with_heads(secrecy: Secrecy, seal_bytes: usize) {
    simulate(async |rig| {
        assert_eq!(meddled(rig, secrecy, Rc::new(|to, call| to.call(call.into()))).await, (2, 2));
        for byte in 0..question().message.head.len() + seal_bytes {
            let alter_call: Rc<Meddling> =
                Rc::new(move |to, call| to.call(flipped(call, byte).into()));
            assert_eq!(meddled(rig, secrecy, alter_call).await, (0, 0));
            let alter_reply: Rc<Meddling> = Rc::new(move |to, call| {
                Box::pin(async move { Ok(flipped(to.call(call.into()).await?, byte)) })
            });
            assert_eq!(meddled(rig, secrecy, alter_reply).await, (0, 1));
        }
        let shorten: Rc<Meddling> =
            Rc::new(|to, call| to.call(call.with_payload(Bytes::from_static(b"pay")).into()));
        assert_eq!(meddled(rig, secrecy, shorten).await, (0, 0));

        let replay_call: Rc<Meddling> = Rc::new(|to, call| {
            Box::pin(async move {
                to.call(call.clone().into()).await?;
                to.call(call.into()).await
            })
        });
        assert_eq!(meddled(rig, secrecy, replay_call).await, (0, 1));
        let first = Rc::new(RefCell::new(None));
        let replay_reply: Rc<Meddling> = Rc::new(move |to, call| {
            let first = first.clone();
            Box::pin(async move {
                let reply = to.call(call.into()).await?;
                Ok(first.borrow_mut().get_or_insert(reply).clone())
            })
        });
        assert_eq!(meddled(rig, secrecy, replay_reply).await, (1, 2));
    });
}
