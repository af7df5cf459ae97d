//! What takes a second process: limits, missing libraries, and peers that die.

use std::future::pending;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::{env, fs};

use futures::future::{join, join_all};
use penstock_runtime::{Pool, Shard, ShardOptions};
use penstock_transport::{Fabric, Preference};
use rustix::process::{Pid, Signal, kill_process};

use super::fallback::assert_fell_back;
use super::{node, over_rdma};
use crate::flow::start;
use crate::guest;
use crate::rig::{BULK, Gate, KIB, MIB, POOL_BYTES, Server};
use crate::rig::{assert_echoes, assert_lost, echo_route, echoed, numbered, on_a_shard};

const CHILD: &str = "CONFORMANCE_CHILD";

/// This test again, as the last words of a shell command.
fn rerun(prelude: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{prelude} \"$@\""), "sh"]).arg(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", &guest::test_name()]).env(CHILD, "1");
    command
}

fn confined(prelude: impl FnOnce() -> String, work: impl Future<Output = ()>) {
    if env::var_os(CHILD).is_some() {
        return on_a_shard(work);
    }
    guest::run(|| {
        let output = rerun(&prelude()).output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(said.contains("1 passed") && output.stderr.is_empty(), "{output:?}");
    });
}

/// Root is exempt from the limit until it loses the capability.
fn memlock(soft: usize, hard: usize) -> String {
    format!("prlimit --memlock={soft}:{hard} setpriv --bounding-set=-ipc_lock")
}

#[test]
fn a_low_soft_limit_on_locked_memory_is_raised() {
    confined(|| memlock(64 * KIB, 64 * MIB), async {
        let node = node(Preference::Auto);
        assert_eq!(echo_route(&node, &node).await.fabric, Fabric::Rdma);
    });
}

#[test]
fn a_limit_with_room_for_one_pinning_goes_to_rdma_and_not_to_io_uring() {
    confined(|| memlock(POOL_BYTES + 4 * MIB, POOL_BYTES + 4 * MIB), async {
        let node = node(Preference::Auto);
        let _ring =
            Shard::new(ShardOptions { pool: Some(node.pool.clone()), ..Default::default() })
                .unwrap();
        assert_eq!(echo_route(&node, &node).await.fabric, Fabric::Rdma);
    });
}

#[test]
fn a_fork_in_mid_call_takes_no_verbs_resource_and_spoils_no_buffer() {
    over_rdma(async |rig| {
        let gate = Rc::new(Gate::default());
        let listener = rig.server.listen(Server::gated(&gate));
        let channel = rig.client.connect(&listener).await;
        let calls = start(&channel, (0..3).map(|number| numbered(BULK, number, 64 * KIB)));
        gate.await_arrivals(3).await;

        let descriptors = |process: &str| {
            let mut list = Command::new("ls");
            // SAFETY: the hook does nothing. Having one makes the spawn a real fork.
            unsafe { list.pre_exec(|| Ok(())) };
            let output = list.args(["-l", &format!("/proc/{process}/fd")]).output().unwrap();
            String::from_utf8(output.stdout).unwrap()
        };
        let (own, inherited) = (descriptors(&std::process::id().to_string()), descriptors("self"));
        assert!(own.contains("infiniband"), "{own}");
        assert!(inherited.contains("pipe:") && !inherited.contains("infiniband"), "{inherited}");
        gate.open();
        join_all(calls).await;
    });
}

#[test]
fn a_low_hard_limit_gives_tcp_or_an_error_with_the_cure() {
    confined(|| memlock(64 * KIB, MIB), async {
        let cure = "cannot pin 20 MiB for RDMA: the locked-memory limit is 1 MiB; raise it with";
        let auto = node(Preference::Auto);
        assert_fell_back(echo_route(&auto, &auto).await, cure);
        let error = node(Preference::Rdma).listen_on(0, Server::echo()).map(drop).unwrap_err();
        assert!(error.to_string().contains(cure), "{error}");
    });
}

#[test]
fn with_nothing_to_pin_beyond_the_pool_calls_wait_their_turn() {
    confined(|| memlock(64 * KIB, POOL_BYTES + 512 * KIB), async {
        let node = node(Preference::Rdma);
        let listener = node.listen(Server::echo().with_pool(BULK, node.pool.carve(MIB)));
        let channel = node.connect(&listener).await;
        let calls = (0..300).map(|number| numbered(BULK, number, if number < 5 { MIB } else { 9 }));
        join_all(start(&channel, calls)).await;
    });
}

#[test]
fn the_same_binary_runs_without_the_libraries() {
    let hide = || {
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let find = |name| maps.split_whitespace().find(|word| word.contains(name)).unwrap();
        let (verbs, cm) = (find("/libibverbs.so"), find("/librdmacm.so"));
        let mounts = format!("mount --bind /dev/null {verbs} && mount --bind /dev/null {cm}");
        format!("unshare --mount sh -c '{mounts} && exec \"$@\"' sh")
    };
    confined(hide, async {
        let auto = node(Preference::Auto);
        assert_fell_back(echo_route(&auto, &auto).await, "libibverbs is not installed");
        let pool = Pool::new(8 * MIB).unwrap();
        let error = penstock_transport::open(Preference::Rdma, &pool, pool.clone()).map(drop);
        assert!(error.unwrap_err().to_string().contains("rdma-core"));
    });
}

/// An echo in another process, which never answers a call of kind `BULK + 1`.
struct Remote {
    process: Child,
    endpoint: SocketAddr,
}

impl Remote {
    fn serve_if_child() {
        if env::var_os(CHILD).is_some() {
            on_a_shard(async {
                let server =
                    Server::new(async |call: penstock_transport::Message| match call.kind() {
                        BULK => Ok(call),
                        _ => pending().await,
                    });
                let listener = node(Preference::Rdma).listen(server);
                eprintln!("{}", listener.endpoint());
                pending::<()>().await;
            });
        }
    }

    fn start() -> Self {
        let mut process =
            rerun("exec").stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(process.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        let endpoint = line.trim().parse().unwrap();
        Self { process, endpoint }
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        self.process.wait().unwrap();
    }
}

#[test]
fn a_killed_server_fails_the_calls_in_flight() {
    Remote::serve_if_child();
    over_rdma(async |rig| {
        let remote = Remote::start();
        let channel = rig.client.network.connect(remote.endpoint).await.unwrap();
        let held = channel.call(echoed(&numbered(BULK + 1, 0, MIB)));
        let killing = async {
            assert_echoes(&*channel, numbered(BULK, 0, 64 * KIB)).await;
            remote.signal(Signal::KILL);
        };
        let error = join(held, killing).await.0.map(drop).unwrap_err();
        assert!(error.to_string().ends_with("the peer closed the connection"), "{error}");
    });
}

#[test]
fn a_silent_server_is_given_up_and_an_idle_one_is_not() {
    Remote::serve_if_child();
    guest::run(|| {
        on_a_shard(async {
            let (node, remote) = (node(Preference::Rdma), Remote::start());
            let listener = node.listen(Server::echo());
            let idle = node.connect(&listener).await;
            let silent = node.network.connect(remote.endpoint).await.unwrap();
            remote.signal(Signal::STOP);
            assert_lost(silent.call(numbered(BULK, 0, 0).into()).await);
            assert_echoes(&*idle, numbered(BULK, 0, 0)).await;
        });
    });
}
