//! OSDs under kernels, file systems and cpusets that give them less than they would like.

use std::fs;
use std::process::Command;

use crate::checkup::{Checkup, after_mounting, under};
use crate::harness::{Cluster, assert_contains, succeed};
use crate::seccomp::refusing;
use crate::site;

/// The processors that a daemon's shards may run on, as the kernel lists them for each.
pub fn processors(cluster: &Cluster, daemon: &str) -> Vec<String> {
    let pid = cluster.pid(daemon);
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let statuses =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
    let shards = statuses
        .filter(|it| it.starts_with("Name:\tshard.") || it.contains(&format!("\nPid:\t{pid}\n")));
    let list =
        |status: String| Some(status.split_once("Cpus_allowed_list:\t")?.1.lines().next()?.into());
    shards.map(|status| list(status).unwrap()).collect()
}

/// A cluster that is yet to be started. Each test has an address of its own, and so its ports.
fn four_shards() -> Cluster {
    let ip = [127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255)].into();
    site::configure(ip, "", "shards = 4\ndevice = \"osd.0/store\"\nsize = \"256m\"")
}

fn round_trip(cluster: &Cluster) {
    let (sent, back) = (cluster.scratch("sent"), cluster.scratch("back"));
    fs::write(&sent, b"penstock!".repeat(100_000)).unwrap();
    succeed(cluster.command(&["object", "put", "data", "it"]).arg(&sent));
    succeed(cluster.command(&["object", "get", "data", "it"]).arg(&back));
    assert!(fs::read(sent).unwrap() == fs::read(back).unwrap());
}

#[test]
fn four_shards_serve_in_a_cpuset_of_one_processor() {
    let cluster = four_shards();
    let only = rustix::thread::sched_getcpu().to_string();
    let confined = |command: &Command| under(&["taskset", "-c", &only], command);
    succeed(&mut confined(&cluster.dev("up")));
    round_trip(&cluster);
    assert_eq!(processors(&cluster, "osd.0"), [&*only; 4]);
    Checkup::of(&mut confined(&cluster.command(&["doctor", "--only", "numa,reachability"])))
        .says("osd.0", "warning", "it has 4 shards, and this cpuset has room for 1")
        .says("osd.0 shard 3", "ok", "answers");
}

#[test]
fn where_a_ring_can_be_made_but_not_entered_all_shards_fall_back_and_one_says_so() {
    let cluster = four_shards();
    succeed(refusing(libc::SYS_io_uring_enter, &mut cluster.dev("up")));
    round_trip(&cluster);
    assert_eq!(cluster.log("osd.0").matches("using epoll").count(), 1);
}

#[test]
fn where_pinning_is_refused_the_shards_run_unpinned_and_say_so() {
    let cluster = four_shards();
    succeed(refusing(libc::SYS_sched_setaffinity, &mut cluster.dev("up")));
    round_trip(&cluster);
    assert_contains(&cluster.log("osd.0"), "the shards are not pinned");
}

#[test]
fn where_o_direct_is_refused_an_osd_serves_and_says_so() {
    let cluster = Cluster::unborn();
    fs::create_dir_all(cluster.dir().join("osd.0")).unwrap();
    let ramfs = format!("mount -t ramfs none '{}'", cluster.dir().join("osd.0").display());
    let mut up = cluster.dev("up");
    succeed(&mut after_mounting(
        &ramfs,
        up.args(["--osds", "1", "--proxies", "0", "--osd-size", "256m"]),
    ));
    round_trip(&cluster);
    assert_eq!(cluster.log("osd.0").matches("refuses O_DIRECT; using buffered I/O").count(), 1);
}
