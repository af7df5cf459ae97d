//! The checks of one node, each going both ways.

use std::fs;
use std::process::Command;

use rustix::process::{Signal, kill_process};
use tempfile::TempDir;

use crate::checkup::{Checkup, after_mounting, doctor, under};
use crate::harness::{Cluster, assert_contains, penstock, refusal, succeed};
use crate::seccomp::refusing;

const CHECKS: [&str; 7] =
    ["rdma", "locked-memory", "io-uring", "fuse", "direct-io", "numa", "reachability"];

fn folder() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

#[test]
fn every_check_is_made_without_a_configuration_and_nothing_is_left_behind() {
    let folder = folder();
    let checkup =
        Checkup::of(penstock(&["doctor"]).arg(folder.path()).env("TMPDIR", folder.path()));
    let mut checks: Vec<_> = checkup.findings().iter().map(|finding| &finding["check"]).collect();
    checks.dedup();
    assert_eq!(checks, CHECKS);
    checkup
        .says("ring", "ok", "set up")
        .says("mount", "ok", "mounted a file system")
        .says(folder.path().to_str().unwrap(), "ok", "written with O_DIRECT")
        .says("topology", "ok", "a shard was pinned")
        .says("cluster", "skipped", "--config");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn the_text_gives_each_verdict_and_cure_and_an_unknown_check_is_refused() {
    let output = doctor("io-uring,direct-io").arg("/no/such folder").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    let text = String::from_utf8(output.stdout).unwrap();
    for part in [
        "ok       io-uring",
        "FAILED   direct-io      /no/such folder: ",
        "cure: name a folder",
        "1 failed",
    ] {
        assert_contains(&text, part);
    }
    assert_contains(&refusal(&mut doctor("fuze")), "locked-memory");
}

#[test]
fn a_node_without_rdma_is_warned_unless_the_configuration_decides() {
    let (folder, hide) = (folder(), "mount -t tmpfs none /sys/class");
    let with = |transport: &str| {
        let file = folder.path().join("cluster.toml");
        let monitor = "[[monitor]]\nlisten = \"127.0.0.1:1\"\ndata = \"mon\"";
        fs::write(&file, format!("name = \"c\"\ntransport = \"{transport}\"\n{monitor}")).unwrap();
        Checkup::of(after_mounting(hide, &doctor("rdma")).env("PENSTOCK_CONFIG", file))
    };
    with("auto").says("devices", "warning", "so TCP is used");
    with("rdma").says("devices", "failed", "or set transport");
    with("tcp").says("devices", "skipped", "tcp");
}

#[test]
fn a_low_limit_on_locked_memory_is_found() {
    let limited = ["prlimit", "--memlock=1048576", "unshare", "--map-root-user"];
    Checkup::of(&mut under(&limited, &doctor("locked-memory")))
        .says("limit", "warning", "it is 1 MiB, and a process needs 128 MiB")
        .says("limit", "warning", "ulimit -l unlimited");
}

#[test]
fn refused_system_calls_are_found() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        Checkup::of(refusing(call, &mut doctor("io-uring"))).says("ring", "warning", "epoll");
    }
    Checkup::of(refusing(libc::SYS_sched_setaffinity, &mut doctor("numa"))).says(
        "topology",
        "warning",
        "pin = false",
    );
}

#[test]
fn a_missing_fuse_device_is_found() {
    let hide = "mount -t tmpfs none /dev && touch /dev/null";
    Checkup::of(&mut after_mounting(hide, &doctor("fuse"))).says("/dev/fuse", "failed", "modprobe");
}

#[test]
fn a_folder_that_refuses_direct_io_or_is_read_only_is_found() {
    let folder = folder();
    let path = folder.path().to_str().unwrap();
    for (options, verdict, words) in
        [("rw", "warning", "refuses O_DIRECT"), ("ro", "failed", "Read-only")]
    {
        let mount = format!("mount -t ramfs -o {options} none '{path}'");
        Checkup::of(&mut after_mounting(&mount, doctor("direct-io").arg(path)))
            .says(path, verdict, words);
    }
}

#[test]
fn a_configuration_that_is_bad_or_never_opens_is_one_finding_among_the_rest() {
    let folder = folder();
    let (bad, stuck) = (folder.path().join("bad"), folder.path().join("stuck"));
    fs::write(&bad, "nmae = 1").unwrap();
    Checkup::of(doctor("io-uring").arg("--config").arg(bad))
        .says("bad", "failed", "nmae")
        .says("ring", "ok", "");
    succeed(Command::new("mkfifo").arg(&stuck));
    Checkup::of(doctor("io-uring").args(["--timeout", "1", "--config"]).arg(stuck)).says(
        "stuck",
        "failed",
        "no answer within 1 s",
    );
}

#[test]
fn a_folder_that_hangs_is_given_up() {
    let cluster = Cluster::start(&["--osds", "1"]);
    let point = cluster.scratch("frozen");
    fs::create_dir(&point).unwrap();
    succeed(cluster.command(&["mount"]).arg(&point));
    let server = penstock_mount::server_of(&point).unwrap();
    kill_process(server, Signal::STOP).unwrap();
    let checkup = std::panic::catch_unwind(|| {
        Checkup::of(doctor("direct-io").args(["--timeout", "1"]).arg(&point))
    });
    kill_process(server, Signal::CONT).unwrap();
    succeed(penstock(&["umount"]).arg(&point));
    checkup.unwrap().says("frozen", "failed", "no answer within 1 s");
}
