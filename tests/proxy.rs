//! The proxies' processes and their file systems, as a plain 9P client and the library meet them.

mod harness;

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

use harness::{Cluster, assert_contains, wait_for};
use penstock_client::{Client, Config, OpenOptions};
use penstock_cluster::{FilesystemId, Monitors, Order, with_connections};
use rustix::process::Signal;
use serde_json::{Value, json};

const ROOT: &[u8] = &[0; 4];
const FILE: &[u8] = &[1, 0, 0, 0];
const START: &[u8] = &[0; 8];
const NAME: &[u8] = b"\x01\0f";

struct Session(TcpStream);

fn proxy_address(cluster: &Cluster) -> SocketAddr {
    let status = cluster.status();
    let endpoint = status["proxies"][0]["endpoint"].as_str();
    endpoint.unwrap().parse().unwrap()
}

impl Session {
    fn attach(cluster: &Cluster) -> Self {
        let mut session = Self(TcpStream::connect(proxy_address(cluster)).unwrap());
        let terms = b"\0\x20\0\0\x08\09P2000.L";
        assert_eq!(session.call(100, &[terms]), terms);
        session.call(104, &[ROOT, &[0xff; 4], &[0; 4], &[0; 4]]);
        session
    }

    /// The body of the reply, which must not be an error.
    fn call(&mut self, kind: u8, fields: &[&[u8]]) -> Vec<u8> {
        let body = fields.concat();
        let size = (7 + body.len() as u32).to_le_bytes();
        self.0.write_all(&[&size[..], &[kind, 5, 0], &body].concat()).unwrap();
        let mut size = [0; 4];
        self.0.read_exact(&mut size).unwrap();
        let mut reply = vec![0; u32::from_le_bytes(size) as usize - 4];
        self.0.read_exact(&mut reply).unwrap();
        assert_eq!(reply[..3], [kind + 1, 5, 0], "{reply:?}");
        reply.split_off(3)
    }
}

#[test]
fn what_a_9p_client_wrote_survives_bad_neighbours_and_the_death_of_every_daemon() {
    let cluster = Cluster::start(&["--transport", "tcp", "--security", "none"]);
    let (mut session, data) = (Session::attach(&cluster), b"\x05\0\0\0hello");
    session.call(110, &[ROOT, FILE, &[0, 0]]);
    session.call(14, &[FILE, NAME, &[1, 0, 0, 0], &0o644u32.to_le_bytes(), &[0; 4]]);

    for size in [0u32, 6, u32::MAX] {
        let Session(mut neighbour) = Session::attach(&cluster);
        neighbour.write_all(&[&size.to_le_bytes()[..], &[116; 12]].concat()).unwrap();
        let ending = neighbour.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(ending, Ok(0) | Err(ErrorKind::ConnectionReset)), "{ending:?}");
    }
    assert_eq!(session.call(118, &[FILE, START, data]), data[..4]);

    cluster.kill_all();
    cluster.up();
    let mut session = Session::attach(&cluster);
    session.call(110, &[ROOT, FILE, &[1, 0], NAME]);
    session.call(12, &[FILE, &[0; 4]]);
    assert_eq!(session.call(116, &[FILE, START, &[99, 0, 0, 0]]), data);

    assert_contains(&cluster.refusal(&["proxy", "--id", "7"]), "no [[proxy]] with id = 7");
}

fn connect(cluster: &Cluster, filesystem: &str) -> Client {
    Client::connect_to(&Config::load(&cluster.config()).unwrap(), filesystem).unwrap()
}

fn write(client: &Client, path: &str, text: &str) {
    let file = client.create(path).unwrap();
    file.write_at(text.as_bytes(), 0).unwrap();
    file.close().unwrap();
}

fn read(client: &Client, path: &str) -> String {
    let (file, mut buffer) = (client.open(path, OpenOptions::read_only()).unwrap(), [0; 64]);
    let bytes = file.read_at(&mut buffer, 0).unwrap();
    String::from_utf8_lossy(&buffer[..bytes]).into()
}

fn servers(filesystem: &Value) -> Vec<u64> {
    let districts = filesystem["districts"].as_array().unwrap();
    districts.iter().filter_map(|district| district["proxy"].as_u64()).collect()
}

/// How many objects the file system has, in all pools.
fn object_count(cluster: &Cluster, id: u16) -> usize {
    let starts = [format!("namespace.{id}."), format!("[{id:#x}")];
    let listings = ["metadata", "data", "other"].map(|pool| cluster.json(&["object", "ls", pool]));
    let objects = listings.iter().flat_map(|listing| listing.as_array().unwrap());
    let names = objects.map(|object| object["name"].as_str().unwrap());
    names.filter(|name| starts.iter().any(|start| name.starts_with(start))).count()
}

#[test]
fn file_systems_share_pools_but_no_files_and_one_is_removed_without_a_trace() {
    let cluster = Cluster::start(&["--osds", "1", "--proxies", "2"]);
    cluster.run(&["pool", "create", "other", "--replicas", "1"]);
    let made = cluster.json(&["fs", "create", "scratch"]);
    assert_eq!((&made["id"], &made["data_pool"]), (&json!(2), &json!("data")));
    let grown = cluster.json(&["fs", "set", "scratch", "--districts", "2"]);
    assert_eq!(servers(&grown).iter().sum::<u64>(), 1);
    cluster.run(&["fs", "create", "third", "--data-pool", "other", "--districts", "3"]);

    let names = ["main", "scratch", "third"];
    let clients = names.map(|name| connect(&cluster, name));
    for (client, name) in clients.iter().zip(names) {
        write(client, "same", name);
        write(client, name, "own");
    }
    for (client, name) in clients.iter().zip(names) {
        assert_eq!(read(client, "same"), name);
        assert_eq!(names.map(|path| client.stat(path).is_ok()), names.map(|path| path == name));
    }

    for (args, cause) in [
        (&["fs", "create", "third"][..], "named third already"),
        (&["fs", "create", "x", "--metadata-pool", "none"], "no pool named"),
        (&["fs", "set", "third", "--districts", "2"], "cannot be merged"),
        (&["fs", "rm", "scratch"], "add --yes"),
        (&["fs", "rm", "main", "--yes"], "delete its [[filesystem]] table"),
        (&["fs", "rm", "none", "--yes"], "there is no file system"),
    ] {
        assert_contains(&cluster.refusal(args), cause);
    }
    let straggler = clients[1].create("late").unwrap();
    assert!(object_count(&cluster, 2) > 2);
    assert!(cluster.json(&["fs", "rm", "scratch", "--yes"])["objects"].as_u64() > Some(2));
    assert!(straggler.write_at(b"x", 0).and_then(|()| straggler.close()).is_err());
    assert_eq!(object_count(&cluster, 2), 0);
    assert_eq!(read(&clients[2], "same"), "third");

    remove_from_the_map(&cluster, FilesystemId(3));
    assert_eq!(cluster.json(&["fs", "ls"])[1]["state"], "removing");
    assert!(object_count(&cluster, 3) > 2);
    cluster.run(&["fs", "rm", "third", "--yes"]);
    assert_eq!(object_count(&cluster, 3), 0);

    assert_eq!(cluster.json(&["fs", "create", "scratch"])["id"], 4);
    assert_eq!(connect(&cluster, "scratch").read_dir("/").unwrap().count(), 0);
    assert_eq!(read(&clients[0], "same"), "main");
    assert_contains(&cluster.up(), "running already");
}

/// As an `fs rm` that is interrupted.
fn remove_from_the_map(cluster: &Cluster, id: FilesystemId) {
    let config = Config::load(&cluster.config()).unwrap();
    let removal = with_connections(&config, async |connections| {
        let monitors = Monitors::connect(&config, connections).await?;
        monitors.order(Order::RemoveFilesystem(id)).await.map(drop)
    });
    removal.unwrap().unwrap();
}

#[test]
fn a_client_works_on_while_one_of_two_proxies_is_killed_and_then_the_other_hangs() {
    let cluster = Cluster::start(&["--osds", "1", "--proxies", "2"]);
    let client = connect(&cluster, "main");
    let kept = client.create("kept").unwrap();
    let until_served_by = |proxies: &[u64]| {
        cluster.wait_for_status("a move", |status| {
            let mut servers = servers(&status["filesystems"][0]);
            servers.sort();
            servers == proxies
        })
    };
    let done = AtomicUsize::new(0);
    let work_through = |signal, proxy: u64| {
        let first = done.load(Ordering::Relaxed);
        thread::scope(|scope| {
            let fault = scope.spawn(|| {
                wait_for("some work", || (done.load(Ordering::Relaxed) > first).then_some(()));
                cluster.signal(&format!("proxy.{proxy}"), signal);
                until_served_by(&[1 - proxy; 2]);
            });
            let mut stalls = Vec::new();
            while !fault.is_finished() {
                let (start, number) = (Instant::now(), done.load(Ordering::Relaxed));
                client.mkdir(format!("{number}"), 0o755).unwrap();
                write(&client, &format!("{number}/file"), &number.to_string());
                done.store(number + 1, Ordering::Relaxed);
                stalls.push(start.elapsed());
            }
            println!("{signal:?}: the longest wait was {:?}", stalls.iter().max());
        });
    };

    until_served_by(&[0, 1]);
    work_through(Signal::KILL, 0);
    assert_eq!(cluster.status()["health"], "degraded");
    cluster.up();
    until_served_by(&[0, 1]);
    work_through(Signal::STOP, 1);
    cluster.signal("proxy.1", Signal::CONT);
    until_served_by(&[0, 1]);

    kept.write_at(b"still open", 0).unwrap();
    kept.close().unwrap();
    let reader = connect(&cluster, "main");
    assert_eq!(read(&reader, "kept"), "still open");
    for number in 0..done.into_inner() {
        assert_eq!(read(&reader, &format!("{number}/file")), number.to_string());
    }
}
