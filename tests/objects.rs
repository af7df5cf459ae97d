//! Objects on a cluster of real processes.

mod harness;
#[path = "harness/seccomp.rs"]
mod seccomp;

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use harness::{Cluster, assert_contains, osd_total, refusal, succeed, wait_for};
use penstock_client::{Client, Config, Errno, Objects};
use penstock_cluster::{Actor, OsdId};
use penstock_liop::{ObjectName, v1};
use penstock_runtime::{Pool, Shard, ShardOptions};
use rustix::process::{Pid, Signal, kill_process};
use seccomp::refusing;
use serde_json::json;

const MIB: usize = 1 << 20;

fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut data);
    data
}

fn with_objects<T>(cluster: &Cluster, work: impl AsyncFnOnce(Objects) -> T) -> T {
    let config = Config::load(&cluster.config()).unwrap();
    Shard::new(ShardOptions::default()).unwrap().block_on(async {
        let network =
            std::rc::Rc::new(penstock_transport::TcpNetwork::new(Pool::new(16 * MIB).unwrap()));
        let network = config.guard(Actor::Client, network).unwrap();
        work(Objects::connect(&config, network).await.unwrap()).await
    })
}

fn osd_address(objects: &Objects) -> SocketAddr {
    objects.monitors().map().osds[&OsdId(0)].endpoints[0]
}

fn round_trip(cluster: &Cluster, name: &str, len: usize) {
    let (original, copy) = (cluster.scratch("original"), cluster.scratch("copy"));
    fs::write(&original, noise(len, len)).unwrap();
    succeed(cluster.command(&["object", "put", "data", name]).arg(&original));
    succeed(cluster.command(&["object", "get", "data", name]).arg(&copy));
    assert!(fs::read(original).unwrap() == fs::read(copy).unwrap(), "{len} bytes");
}

#[test]
fn objects_are_put_fetched_listed_located_and_removed() {
    let cluster = Cluster::start(&[]);
    for len in [21 * MIB + 1, 4 * MIB, 0, 5] {
        round_trip(&cluster, "a b/é", len);
        assert_eq!(cluster.json(&["object", "stat", "data", "a b/é"])["size"], len);
    }
    assert_eq!(cluster.json(&["object", "ls", "data"])[0]["name"], "a b/é");
    let mut osds =
        cluster.json(&["object", "map", "data", "a b/é"])["holders"].as_array().unwrap().clone();
    osds.sort_by_key(|osd| osd.as_u64());
    assert_eq!(osds, [0, 1, 2]);

    // Neither side is harmed by a transfer that cannot be made.
    assert_contains(&cluster.refusal(&["object", "put", "data", "a b/é", "/"]), "cannot read /");
    assert_contains(
        &refusal(
            cluster.command(&["object", "get", "data", "absent"]).arg(cluster.scratch("copy")),
        ),
        "no object \"absent\"",
    );
    assert_eq!(fs::read(cluster.scratch("copy")).unwrap(), noise(5, 5));
    assert_eq!(cluster.json(&["object", "stat", "data", "a b/é"])["size"], 5);
    assert_contains(&cluster.refusal(&["object", "ls", "nowhere"]), "no pool \"nowhere\"");

    cluster.run(&["object", "rm", "data", "a b/é"]);
    assert_contains(&cluster.refusal(&["object", "rm", "data", "a b/é"]), "no object");
    assert_eq!(cluster.json(&["object", "ls", "data"]), json!([]));
}

#[test]
fn after_kill_9_of_every_daemon_every_acknowledged_write_reads_back() {
    let cluster = Cluster::start(&[]);
    let name = |index: usize| ObjectName::named(index.to_string());
    let contents = |index| Bytes::from(noise(index, [100, 4096, 47_008, 600_000][index % 4]));
    let (next, mut acknowledged) = (AtomicUsize::new(0), Vec::new());
    for _ in 0..3 {
        let (successes, killed) = (AtomicUsize::new(0), AtomicBool::new(false));
        let write = async |objects: Objects| {
            let (pool, objects) =
                (objects.pool_named("data").unwrap(), objects.with_patience(Duration::ZERO));
            let writer = async |_| {
                let mut written = Vec::new();
                while !killed.load(SeqCst) {
                    let index = next.fetch_add(1, SeqCst);
                    if objects.write(pool, &name(index), 0, contents(index)).await.is_ok() {
                        written.push(index);
                        successes.fetch_add(1, SeqCst);
                    }
                }
                written
            };
            join_all((0..8).map(writer)).await.concat()
        };
        let written = thread::scope(|threads| {
            let writing = threads.spawn(|| with_objects(&cluster, write));
            wait_for("writes", || (successes.load(SeqCst) >= 150).then_some(()));
            cluster.kill_all();
            killed.store(true, SeqCst);
            writing.join().unwrap()
        });
        acknowledged.extend(written);

        cluster.up();
        with_objects(&cluster, async |objects| {
            for &index in &acknowledged {
                let read = objects
                    .read(objects.pool_named("data").unwrap(), &name(index), 0, MIB as u32)
                    .await;
                assert!(*read.unwrap().data() == contents(index), "object {index}");
            }
        });
    }
}

#[test]
fn the_benchmark_reports_and_cleans_up_and_an_osd_stays_within_its_memory() {
    let cluster = Cluster::start(&[]);
    for (op, size) in [("write", "4m"), ("read", "5m"), ("randread", "4k")] {
        let result = cluster.json(&[
            "bench",
            "object",
            "--pool",
            "data",
            "--op",
            op,
            "--size",
            size,
            "--depth",
            "32",
            "--seconds",
            "1",
        ]);
        let figures = [
            "/iops",
            "/mib_per_s",
            "/latency_us/mean",
            "/latency_us/p50",
            "/latency_us/p99",
            "/latency_us/max",
        ];
        assert!(
            figures.iter().all(|figure| result.pointer(figure).unwrap().as_f64().unwrap() > 0.0),
            "{result}"
        );
    }
    assert_eq!(cluster.json(&["object", "ls", "data"]), json!([]));

    let osd = &Config::load(&cluster.config()).unwrap().osds[0];
    let status = fs::read_to_string(format!("/proc/{}/status", cluster.pid("osd.0"))).unwrap();
    let peak_kib: usize =
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    assert!(peak_kib << 10 <= osd.pool_bytes + osd.cache_bytes + 64 * MIB, "{peak_kib} KiB");
}

#[test]
fn an_interrupted_benchmark_removes_its_objects() {
    let cluster = Cluster::start(&[]);
    let flags =
        ["bench", "object", "--pool", "data", "--op", "read", "--size", "4k", "--seconds", "100"];
    let mut bench = cluster.command(&flags).spawn().unwrap();
    wait_for("objects", || (cluster.json(&["object", "ls", "data"]) != json!([])).then_some(()));
    kill_process(Pid::from_child(&bench), Signal::INT).unwrap();
    assert_eq!(bench.wait().unwrap().code(), Some(1));
    assert_eq!(cluster.json(&["object", "ls", "data"]), json!([]));
}

#[test]
fn a_cluster_that_refuses_writes_shows_as_full() {
    let cluster = Cluster::start(&["--osd-size", "256m"]);
    assert_contains(
        &cluster.refusal(&["object", "put", "data", "hog", "/dev/zero"]),
        "No space left",
    );
    let status = cluster
        .wait_for_status("a full cluster", |status| status["used_bytes"] == status["total_bytes"]);
    assert_eq!(status["health"], "degraded");
    assert_contains(
        &cluster.refusal(&["bench", "object", "--pool", "data", "--op", "write"]),
        "--span",
    );
}

/// The processor time of a process, with that of its threads that have ended.
fn processor_time(pid: Pid) -> Duration {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only to the variable that it is given.
    unsafe {
        assert_eq!(libc::clock_getcpuclockid(pid.as_raw_pid(), &mut clock), 0);
        assert_eq!(libc::clock_gettime(clock, &mut time), 0);
    }
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// It counts the daemons' own processor time, and not the time that they wait for a processor.
#[test]
fn an_idle_cluster_uses_under_two_percent_of_a_core() {
    const WATCH: Duration = Duration::from_secs(5);
    /// Time for a quiet store to start a checkpoint, and for a beacon to tell of it.
    const LULL: Duration = Duration::from_secs(2);
    let cluster = Cluster::start(&[]);
    round_trip(&cluster, "object", 5000);
    let checkpoints = || osd_total(&cluster.status(), "store_checkpoints");
    wait_for("the last checkpoint", || {
        let before = checkpoints();
        thread::sleep(LULL);
        (before > 0 && checkpoints() == before).then_some(())
    });

    let daemons = cluster.daemons();
    let times = || daemons.iter().map(|daemon| processor_time(cluster.pid(daemon)));
    let (start, before) = (Instant::now(), Vec::from_iter(times()));
    thread::sleep(WATCH);
    let used: Vec<_> = times().zip(before).map(|(after, before)| after - before).collect();
    let (total, watched) = (used.iter().sum::<Duration>(), start.elapsed());
    let percent = 100.0 * total.div_duration_f64(watched);
    let each = Vec::from_iter(daemons.iter().zip(used));
    let account = format!("{percent:.2}% of a core over {watched:.1?}: {each:.1?}");
    println!("{account}");
    assert!(percent > 0.0 && percent < 2.0, "{account}");
}

#[test]
fn osds_with_different_numbers_of_pinned_shards_replicate_to_each_other() {
    let cluster = Cluster::start(&[]);
    cluster.down();
    for daemon in ["mon.0", "osd.0", "osd.1", "osd.2"] {
        fs::remove_dir_all(cluster.dir().join(daemon)).unwrap();
    }
    let config = fs::read_to_string(cluster.config()).unwrap();
    let config =
        config.replacen("pin = false", "shards = 4", 1).replacen("pin = false", "shards = 2", 1);
    fs::write(cluster.config(), &config).unwrap();
    cluster.up();
    with_objects(&cluster, async |objects| {
        let shards: Vec<_> =
            objects.monitors().map().osds.values().map(|osd| osd.endpoints.len()).collect();
        assert_eq!(shards, [4, 2, 1]);
    });
    cluster.run(&[
        "bench",
        "object",
        "--pool",
        "data",
        "--op",
        "read",
        "--size",
        "64k",
        "--seconds",
        "1",
    ]);
    round_trip(&cluster, "kept", 5000);

    cluster.kill("osd.0");
    for shards in ["shards = 1", "shards = 8"] {
        fs::write(cluster.config(), config.replace("shards = 4", shards)).unwrap();
        assert_contains(&cluster.refusal(&["osd", "--id", "0"]), "shards = 4");
    }
}

#[test]
fn a_device_that_holds_other_data_is_refused_untouched() {
    let cluster = Cluster::unborn();
    let device = cluster.scratch("device");
    fs::File::create(&device).unwrap().set_len(64 << 20).unwrap();
    succeed(Command::new("/sbin/mkfs.ext4").arg("-q").arg(&device));
    let before = fs::read(&device).unwrap();
    let complaint = refusal(cluster.dev("up").args(["--osds", "1", "--device"]).arg(&device));
    assert_contains(&complaint, &format!("{}: the device holds other data", device.display()));
    assert!(fs::read(&device).unwrap() == before);
}

#[test]
fn malformed_and_oversized_messages_harm_no_other_client() {
    send_garbage("authenticate", None);
    send_garbage("none", Some([11, 0, 0, 0, 7, 1, 0, Errno::EPROTO.0 as u8, 0, 0, 0]));
}

fn send_garbage(security: &str, reply_to_short_read: Option<[u8; 11]>) {
    let cluster = Cluster::start(&["--security", security]);
    let (address, pid) =
        (with_objects(&cluster, async |objects| osd_address(&objects)), cluster.pid("osd.0"));
    let exchange_with = |address: SocketAddr, frame: &[u8]| {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.write_all(frame).unwrap();
        let mut reply = [0; 11];
        stream.read_exact(&mut reply).ok().map(|()| reply)
    };
    let exchange = |frame: &[u8]| exchange_with(address, frame);
    let mut stalled = TcpStream::connect(address).unwrap();
    stalled.write_all(&[11, 0, 64, 0, 192, 0, 0, 0, 0, 64, 0]).unwrap();

    assert_eq!(exchange(&[0xff, 0xff, 0xff, 0x7f, 82, 1, 0]), None);
    assert_eq!(exchange(&[3, 0, 0, 0, 82, 1, 0]), None);
    assert_eq!(exchange(&[8, 0, 0, 0, 82, 1, 0, 0]), reply_to_short_read);
    let monitor = Config::load(&cluster.config()).unwrap().monitors[0].listen;
    assert_eq!(exchange_with(monitor, &[0xff, 0xff, 0xff, 0x7f, 160, 1, 0]), None);
    for kind in 0..=255 {
        exchange_with(
            monitor,
            &[&[67, 0, 0, 0, kind % 192, 0, 0][..], &noise(kind.into(), 60)].concat(),
        );
        exchange(&[&[71, 0, 0, 0, kind, 0, 0, 0, 0, 0, 0][..], &noise(kind.into(), 60)].concat());
    }
    round_trip(&cluster, "object", 5 * MIB);
    assert!(harness::is_alive(pid));
}

#[test]
fn version_1_finds_a_file_by_path_and_reads_it() {
    let cluster = Cluster::start(&[]);
    let client = Client::connect(&Config::load(&cluster.config()).unwrap()).unwrap();
    let file = client.create("/greeting").unwrap();
    file.write_at(b"hello", 0).unwrap();
    file.close().unwrap();
    let listed = &cluster.json(&["object", "ls", "data"])[0]["name"];
    assert_eq!(cluster.run(&["object", "get", "data", listed.as_str().unwrap(), "-"]), "hello");

    with_objects(&cluster, async |objects| {
        let channel = objects.connections().channel(osd_address(&objects)).await.unwrap();
        let find = async |path: &str| {
            v1::call(&*channel, &v1::Request::GetFid { fsname: "main".into(), path: path.into() })
                .await
        };
        assert_eq!(
            find("/absent").await,
            Err(penstock_liop::Refusal::Failed(Errno::ENOENT).into())
        );
        let Ok(v1::Reply::GetFid(fid)) = find("/greeting").await else { panic!("no fid") };
        let read = v1::Request::Read {
            fsname: "main".into(),
            fid,
            credentials: Default::default(),
            offset: 0,
            length: 99,
        };
        let hello =
            v1::Reply::Read { status: 0, eof_reached: 1, hole_offset: 0, data: b"hello".into() };
        assert_eq!(v1::call(&*channel, &read).await, Ok(hello));
    });
}

#[test]
fn where_io_uring_is_refused_the_fallback_runs_and_says_so_once() {
    let cluster = Cluster::unborn();
    succeed(refusing(libc::SYS_io_uring_setup, cluster.dev("up").args(["--osd-size", "256m"])));
    round_trip(&cluster, "object", 9 * MIB);
    assert_eq!(cluster.log("osd.0").matches("using epoll").count(), 1);
    assert_contains(&cluster.run(&["status"]), "epoll");
}
