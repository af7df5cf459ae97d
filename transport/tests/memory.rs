//! The faults of the simulator's fabric.

use std::cell::RefCell;
use std::future::pending;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{LocalBoxFuture, join};
use penstock_runtime::{Pool, Scope, Shard, now, sleep, spawn, timeout};
use penstock_transport::{
    Admission, Call, Channel, Endpoint, Error, FIRST_BULK_KIND, MemoryNetwork, Message, Network,
    Peer, Request, Service, Session,
};

const CALLER: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));
const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2));
const PEER: Endpoint = SocketAddr::new(SERVER, 1);
const MINUTE: Duration = Duration::from_secs(60);

/// Notes the length of each payload that it is sent.
#[derive(Clone, Default)]
struct Recorder(Rc<RefCell<Vec<usize>>>);

impl Service for Recorder {
    fn accept(&self, _: Peer) -> Rc<dyn Session> {
        Rc::new(self.clone())
    }
}

impl Session for Recorder {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        self.0.borrow_mut().push(request.message.payload.len());
        Box::pin(async { Ok(call(0).message) })
    }
}

struct Rig {
    wires: MemoryNetwork,
    caller: Rc<dyn Network>,
    channel: Rc<dyn Channel>,
    server: Scope,
    served: Rc<RefCell<Vec<usize>>>,
}

fn call(payload_bytes: usize) -> Call {
    let payload = Bytes::from(vec![0; payload_bytes]).into();
    Message { head: vec![FIRST_BULK_KIND].into(), payload }.into()
}

fn pool() -> Pool {
    Pool::new(1 << 20).unwrap()
}

fn simulate<T>(seed: u64, test: impl AsyncFnOnce(Rig) -> T) -> T {
    Shard::simulated(seed).block_on(async {
        let (wires, server, recorder) =
            (MemoryNetwork::default(), Scope::default(), Recorder::default());
        let (host, served) = (wires.host(SERVER, pool()), recorder.0.clone());
        server.spawn(async move {
            let admission = Admission(vec![CALLER.into()]);
            let _listener = host.listen(PEER, admission, Rc::new(recorder)).unwrap();
            pending().await
        });
        let caller = wires.host_on(&[Ipv4Addr::new(10, 1, 0, 2).into(), CALLER], pool());
        let channel = caller.connect(PEER).await.unwrap();
        test(Rig { wires, caller, channel, server, served }).await
    })
}

/// Whether `outcome` is true for some seeds and false for others.
fn goes_both_ways(outcome: impl AsyncFn(Rig) -> bool) -> bool {
    (1..40).contains(&(0..40).filter(|&seed| simulate(seed, &outcome)).count())
}

#[test]
fn a_blocked_call_hangs_and_then_flows_or_breaks() {
    assert!(goes_both_ways(async |rig| {
        rig.wires.block(CALLER, SERVER);
        let calling = spawn(async move { rig.channel.call(call(1)).await });
        sleep(MINUTE).await;
        assert!(!calling.is_finished() && rig.served.borrow().is_empty());
        rig.wires.heal();
        calling.await.is_ok()
    }));
}

#[test]
fn with_only_the_way_back_blocked_calls_are_served_and_connecting_times_out() {
    simulate(0, async |rig| {
        rig.wires.block(SERVER, CALLER);
        assert!(timeout(MINUTE, rig.channel.call(call(1))).await.is_err());
        assert_eq!(*rig.served.borrow(), [1]);
        let error = rig.caller.connect(PEER).await.map(drop).unwrap_err();
        assert!(error.to_string().contains("timed out"), "{error}");
    });
}

#[test]
fn a_dead_server_is_silent_only_while_its_host_is_unplugged() {
    simulate(0, async |rig| {
        rig.wires.unplug(SERVER);
        drop(rig.server);
        assert!(timeout(MINUTE, rig.channel.call(call(1))).await.is_err());
        assert!(rig.channel.is_open());
        rig.wires.plug(SERVER);
        assert!(!rig.channel.is_open());
        let error = rig.caller.connect(PEER).await.map(drop).unwrap_err();
        assert!(error.to_string().contains("nothing listens"), "{error}");
    });
}

#[test]
fn a_frozen_server_may_serve_an_abandoned_call_when_it_thaws() {
    assert!(goes_both_ways(async |rig| {
        rig.server.freeze();
        let channel = rig.caller.connect(PEER).await.unwrap();
        assert!(timeout(MINUTE, channel.call(call(1))).await.is_err());
        drop(channel);
        rig.server.thaw();
        sleep(MINUTE).await;
        rig.served.take() == [1]
    }));
}

#[test]
fn a_small_call_overtakes_a_large_one_once_that_is_allowed() {
    let keeps_order = async |rig: Rig| {
        let _ = join(rig.channel.call(call(65536)), rig.channel.call(call(1))).await;
        rig.served.take() == [65536, 1]
    };
    assert!((0..40).all(|seed| simulate(seed, keeps_order)));
    assert!(!(0..40).all(|seed| simulate(seed, async |rig| {
        rig.wires.allow_overtaking();
        keeps_order(rig).await
    })));
}

#[test]
fn a_delay_spike_slows_calls_and_loses_none() {
    simulate(0, async |rig| {
        let start = now();
        rig.wires.delay(SERVER, MINUTE);
        for _ in 0..10 {
            rig.channel.call(call(1)).await.unwrap();
        }
        assert!(start.elapsed() > MINUTE);
    });
}
