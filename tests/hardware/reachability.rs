//! What `penstock doctor` finds of a configured cluster.

use std::fs;

use rustix::process::Signal;

use crate::checkup::Checkup;
use crate::harness::Cluster;

#[test]
fn each_daemon_is_found_answering_dead_silent_or_of_another_cluster() {
    let cluster = Cluster::start(&[]);
    let checkup = |limit_s| {
        Checkup::of(&mut cluster.command(&[
            "doctor",
            "--only",
            "reachability,direct-io",
            "--timeout",
            limit_s,
        ]))
    };
    let healthy = checkup("60");
    for daemon in cluster.daemons() {
        healthy.says(&daemon, "ok", "over tcp, since loopback has no RDMA");
    }
    healthy.says("osd.2/store", "ok", "O_DIRECT");

    let (own, other) =
        (fs::read_to_string(cluster.config()).unwrap(), cluster.dir().join("other.toml"));
    fs::write(&other, own.replacen("name = \"", "name = \"other-", 1)).unwrap();
    Checkup::of(cluster.command(&["doctor", "--only", "reachability", "--config"]).arg(other))
        .says("mon.0", "failed", "it is of the cluster dev-");

    let neighbour = Cluster::start(&["--osds", "1", "--proxies", "0"]);
    let with_key = |key| {
        Checkup::of(
            cluster
                .command(&["doctor", "--only", "reachability", "--timeout", "9"])
                .env("PENSTOCK_KEY", key),
        )
    };
    with_key(neighbour.dir().join("keys/admin.key")).says(
        "mon.0",
        "failed",
        "a key of this cluster",
    );
    with_key(cluster.scratch("lost.key")).says("mon.0", "failed", "lost.key");

    cluster.kill("proxy.0");
    cluster.signal("osd.1", Signal::STOP);
    let wounded = checkup("12");
    cluster.signal("osd.1", Signal::CONT);
    wounded
        .says("proxy.0", "failed", "nothing listens there")
        .says("osd.1", "failed", "no answer")
        .says("osd.0", "ok", "answers");

    cluster.down();
    checkup("6").says("mon.0", "failed", "nothing listens there").says("osd.0", "failed", "start");
}
