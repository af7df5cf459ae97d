//! Linux's own client, over TCP and over Soft-RoCE. The two mounts stand for two nodes.

use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command};
use std::{fs, thread};

use rustix::process::Signal;

use crate::gateway::Gateway;
use crate::guest;
use crate::harness::{Cluster, succeed, wait_for};
use crate::mapping::{BYTES, Mapping};
use crate::rig::{assert_holds, open_to_write, pattern};

const TRANSPORTS: [&str; 2] = ["tcp", "rdma"];
const MOUNTS: [&str; 2] = ["/scratch/tcp", "/scratch/rdma"];
/// More than one message carries.
const DATA_BYTES: usize = 1_300_000;

/// `$1` is a new directory in one mount, and `$2` the same one in the other.
const EVERYDAY_WORK: &str = include_str!("everyday.sh");

fn shell(script: &str) -> Command {
    let mut shell = Command::new("bash");
    shell.args(["-euc", script, "bash"]);
    shell
}

fn mount(gateway: &Gateway, transport: &str, cache: &str, point: &str) -> Command {
    let (host, port) = (gateway.address.ip(), gateway.address.port());
    let options =
        format!("trans={transport},port={port},msize=1048576,locktimeout=1,cache={cache}");
    shell(&format!("mkdir -p {point}; mount -t 9p -o {options} {host} {point}"))
}

fn serve_and_mount(cluster: &Cluster, transport: &str, point: &str) -> Gateway {
    let address = guest::rdma_address().to_string();
    let (listen, flags) = (format!("{address}:0"), ["--transport", transport]);
    let closed = Gateway::start_on(cluster, &listen, &flags);
    let refused = mount(&closed, transport, "none", point).output().unwrap();
    assert!(!refused.status.success(), "{transport} serves what was not allowed");

    let flags = [&flags[..], &["--allow", &address, "--allow-root"]].concat();
    let gateway = Gateway::start_on(cluster, &listen, &flags);
    succeed(&mut mount(&gateway, transport, "none", point));
    gateway
}

/// Once for each mount, since the guest has two processors.
fn at_once<T: Send>(work: impl Fn(usize) -> T + Sync) -> [T; 2] {
    thread::scope(|scope| {
        let second = scope.spawn(|| work(1));
        [work(0), second.join().unwrap()]
    })
}

fn receivers_not_ready() -> u64 {
    let counters = "/sys/class/infiniband/rxe0/ports/1/hw_counters";
    // The kernel caches them for this many milliseconds.
    fs::write(format!("{counters}/lifespan"), "0").unwrap();
    let read = |name| fs::read_to_string(format!("{counters}/{name}")).unwrap();
    ["rcvd_rnr_err", "send_rnr_err"]
        .map(read)
        .iter()
        .map(|n| n.trim().parse::<u64>().unwrap())
        .sum()
}

#[test]
fn linux_mounts_it_over_tcp_and_rdma() {
    guest::run(|| {
        succeed(Command::new("modprobe").args(["-a", "9pnet_fd", "9pnet_rdma"]));
        // An emulated processor can keep a daemon silent for longer than the defaults allow.
        let patient = ["--healing", "grace=20s", "--healing", "beacon_grace=60s"];
        let small = ["--osds", "1", "--osd-size", "256m", "--transport", "tcp"];
        let cluster = Cluster::start(&[&small[..], &patient].concat());
        let gateways = at_once(|turn| serve_and_mount(&cluster, TRANSPORTS[turn], MOUNTS[turn]));
        at_once(|turn| {
            let [here, there] = [turn, 1 - turn].map(|at| format!("{}/{turn}", MOUNTS[at]));
            succeed(shell(EVERYDAY_WORK).args([&here, &there]));
            let data = pattern(turn as u64, DATA_BYTES);
            fs::write(format!("{here}/data"), &data).unwrap();
            assert_holds(format!("{there}/data").as_ref(), &data);
        });
        at_once(|turn| shared_mappings_read_and_write(&gateways[turn], turn));
        more_appenders_than_receive_buffers();
        killed_readers_end_while_the_cluster_hangs(&cluster);
        assert_eq!(receivers_not_ready(), 0);
        succeed(Command::new("umount").args(MOUNTS));
    });
}

/// Maps a file on a mount of its own, and meets it through the other gateway.
fn shared_mappings_read_and_write(gateway: &Gateway, turn: usize) {
    let (point, name) = (format!("{}-mapped", MOUNTS[turn]), format!("{turn}/mapped"));
    succeed(&mut mount(gateway, TRANSPORTS[turn], "mmap", &point));
    let [here, there] = [&point, MOUNTS[1 - turn]].map(|mount| Path::new(mount).join(&name));
    let mut data = pattern(2, BYTES);
    fs::write(&there, &data).unwrap();

    // The mapping outlives its descriptor, and the stores begin and end within pages.
    let mut mapping = Mapping::of(&open_to_write(&here));
    assert!(mapping.bytes() == data);
    for stored in [5..70_000, BYTES - 9..BYTES] {
        data[stored.clone()].copy_from_slice(&pattern(3, stored.len()));
        mapping.bytes()[stored.clone()].copy_from_slice(&data[stored]);
    }
    mapping.sync();
    assert_holds(&there, &data);
    drop(mapping);

    data[100_000..100_005].copy_from_slice(b"later");
    open_to_write(&there).write_all_at(b"later", 100_000).unwrap();
    assert!(Mapping::of(&open_to_write(&here)).bytes() == data);
    wait_for("the unmount", || {
        shell("umount $1").arg(&point).status().unwrap().success().then_some(())
    });
}

fn more_appenders_than_receive_buffers() {
    let open = |mount| fs::File::options().create(true).append(true).open(format!("{mount}/log"));
    let files = Vec::from_iter((0..48).map(|at| open(MOUNTS[usize::from(at >= 4)]).unwrap()));
    let line = |number: usize| format!("{number:02}\n");
    thread::scope(|scope| {
        for (number, mut file) in files.iter().enumerate() {
            scope.spawn(move || {
                file.write_all(line(number).as_bytes()).unwrap();
                file.sync_all().unwrap();
            });
        }
    });
    let log = fs::read_to_string(format!("{}/log", MOUNTS[0])).unwrap();
    let mut lines = Vec::from_iter(log.split_inclusive('\n'));
    lines.sort();
    assert_eq!(lines, Vec::from_iter((0..files.len()).map(line)));
}

/// A fatal signal makes Linux send `Tflush`, and the process cannot end until that is answered.
fn killed_readers_end_while_the_cluster_hangs(cluster: &Cluster) {
    let paths = MOUNTS.map(|mount| format!("{mount}/0/data"));
    let opened = paths.clone().map(|path| fs::File::open(path).unwrap());
    let signal = |signal| ["osd.0", "proxy.0"].map(|daemon| cluster.signal(daemon, signal));
    signal(Signal::STOP);
    // Each reader's first call must hang: Linux flushes none that it makes after the signal.
    let look_up = |mount| Command::new("cat").arg(format!("{mount}/absent")).spawn().unwrap();
    let by_name = MOUNTS.iter().map(look_up);
    let by_fid = opened.iter().map(|file| {
        Command::new("head").arg("-c1").stdin(file.try_clone().unwrap()).spawn().unwrap()
    });
    let is_calling = |reader: &Child| {
        fs::read_to_string(format!("/proc/{}/wchan", reader.id())).unwrap().contains("p9_client")
    };
    for mut reader in by_name.chain(by_fid) {
        wait_for("a call that hangs", || is_calling(&reader).then_some(()));
        reader.kill().unwrap();
        wait_for("the reader's end", || reader.try_wait().unwrap());
    }
    signal(Signal::CONT);
    for path in paths {
        assert_holds(path.as_ref(), &pattern(0, DATA_BYTES));
    }
}
