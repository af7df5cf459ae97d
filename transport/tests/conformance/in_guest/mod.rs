//! RDMA, on the guest's Soft-RoCE devices.

mod counters;
mod fallback;
mod mock;
mod paths;
mod processes;
mod rails;
mod reach;
mod rogue;
// The rogue and the mock are built from the transport's own wrappers, and need only some of them.
#[allow(dead_code, unused_imports)]
#[path = "../../../src/rdma/verbs/mod.rs"]
mod verbs;
mod wiring;

use std::fs;
use std::rc::Rc;
use std::sync::{PoisonError, RwLock};

use penstock_transport::{Admission, Listener, Preference};

use self::wiring::Port;
use crate::guest;
use crate::rig::{self, Node, Rig, Server};

/// Held for writing by tests that cause receiver-not-ready retries on purpose.
static RNR_COUNTERS: RwLock<()> = RwLock::new(());

mod rdma {
    suite!(super::over_rdma);
}

fn node(preference: Preference) -> Node {
    Node::open(preference, guest::rdma_address())
}

fn listen_for(node: &Node, allowed: &[&Port], server: Server) -> Listener {
    let admission = Admission(allowed.iter().map(|port| port.address.into()).collect());
    node.network.listen((node.address, 0).into(), admission, Rc::new(server)).unwrap()
}

fn in_guest(work: impl Future<Output = ()>) {
    guest::run(|| rig::on_a_shard(work));
}

/// Runs a case, which must not make the device count a single receiver-not-ready event.
fn over_rdma(case: impl AsyncFnOnce(&Rig)) {
    guest::run(|| {
        let _shared = RNR_COUNTERS.read().unwrap_or_else(PoisonError::into_inner);
        let before = rnr_events();
        rig::on_a_shard(rig::check(|| node(Preference::Rdma), case));
        assert_eq!(rnr_events(), before);
    });
}

fn rnr_events() -> u64 {
    let read = |name| {
        let path = format!("/sys/class/infiniband/rxe0/ports/1/hw_counters/{name}");
        fs::read_to_string(path).unwrap().trim().parse::<u64>().unwrap()
    };
    // The kernel caches the counters for this many milliseconds.
    fs::write("/sys/class/infiniband/rxe0/ports/1/hw_counters/lifespan", "0").unwrap();
    read("rcvd_rnr_err") + read("send_rnr_err")
}
