//! A cluster whose daemons cannot grow far, and its users.

use std::fs;
use std::rc::Rc;
use std::time::Duration;

use penstock_client::files::{Buffers, FileSystem, Name};
use penstock_client::{Config, Errno, Objects};
use penstock_cluster::Actor;
use penstock_p9p::{self as p9p, Credentials, Inode, Node, OpenFlags};
use penstock_runtime::{Pool, Shard, ShardOptions, timeout};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

use crate::harness::{Cluster, succeed};

pub const DATASET: &str = "shared";
/// What a process may map beyond what it has once started. Past it, allocation fails.
const CAP_BYTES: u64 = 512 << 20;
/// An allocator may have mapped much that it has yet to touch, so this is checked as well.
const GROWTH_BYTES: u64 = 256 << 20;
/// Shorter than any stall that a daemon sits out.
pub const DEADLINE: Duration = Duration::from_secs(8);
const POOL_BYTES: usize = 8 << 20;

pub struct Rig {
    pub cluster: Cluster,
    caps: Vec<Cap>,
}

struct Cap {
    pid: Pid,
    resident_bytes: u64,
}

/// The holder of a key.
#[derive(Clone)]
pub struct User {
    config: Config,
    pub caller: Credentials,
    pool: Pool,
}

impl Rig {
    pub fn start(districts: &str) -> Self {
        let most = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
        let cluster = Cluster::start(&["--osds", "1", "--transport", "tcp"]);
        cluster.run(&["fs", "create", DATASET, "--districts", districts]);
        let mut rig = Self { cluster, caps: Vec::new() };
        rig.cluster.daemons().iter().for_each(|daemon| rig.cap(rig.cluster.pid(daemon)));
        rig
    }

    pub fn cap(&mut self, pid: Pid) {
        let most = Some(memory_bytes(pid, "VmData") + CAP_BYTES);
        prlimit(Some(pid), Resource::Data, Rlimit { current: most, maximum: most }).unwrap();
        self.caps.push(Cap { pid, resident_bytes: memory_bytes(pid, "VmRSS") });
    }

    pub fn admin(&self) -> User {
        let config = Config::load(&self.cluster.config()).unwrap();
        User { config, caller: Credentials::new(0, 0), pool: Pool::new(POOL_BYTES).unwrap() }
    }

    /// A new principal, whose key is bound to the user and the group `id`.
    pub fn user(&self, id: u32) -> User {
        let (name, account) = (format!("user{id}"), format!("{id}:{id}"));
        let key = self.cluster.scratch(&name);
        let add = ["auth", "add", &name, "--dataset", DATASET, "--user", &account, "--out"];
        succeed(self.cluster.command(&add).arg(&key));
        let mut user = User { caller: Credentials::new(id, id), ..self.admin() };
        user.config.security.client_key = Some(key);
        user
    }

    /// The same processes still serve, and none has grown far.
    pub fn assert_sound(&self) {
        let admin = self.admin();
        on_a_shard(async {
            let files = admin.files().await;
            let file = admin.write(&files, files.root(), "sound", b"still").await;
            assert_eq!(file.read_at(0, 99).await.unwrap(), b"still"[..]);
            files.measure(files.root()).await.unwrap();
        });
        for &Cap { pid, resident_bytes } in &self.caps {
            let growth = memory_bytes(pid, "VmHWM").saturating_sub(resident_bytes);
            println!("process {pid} grew by {} MiB", growth >> 20);
            assert!(growth < GROWTH_BYTES, "process {pid} grew by {} MiB", growth >> 20);
        }
    }
}

fn memory_bytes(pid: Pid, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).expect("it has died");
    let line = status.lines().find(|line| line.starts_with(field)).expect("it has died");
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
}

impl User {
    /// A client with a ticket and connections of its own.
    pub async fn objects(&self) -> Objects {
        let network = self.config.network(Actor::Client, &self.pool, self.pool.clone()).unwrap();
        Objects::connect(&self.config, network).await.unwrap()
    }

    pub async fn files(&self) -> FileSystem {
        let buffers = Buffers { write_behind: Pool::new(0).unwrap(), read_ahead_bytes: 0 };
        FileSystem::open_with(self.objects().await, DATASET, buffers).await.unwrap()
    }

    pub async fn mkdir(&self, files: &FileSystem, at: Name, permissions: u32) -> Inode {
        files.make(&self.caller, at, Node::Directory { permissions }).await.unwrap().inode
    }

    /// Makes a file that anybody may read and write, and leaves it open.
    pub async fn write(
        &self,
        files: &FileSystem,
        directory: Inode,
        file: &str,
        data: &[u8],
    ) -> penstock_client::files::File {
        let creating =
            files.create(&self.caller, name(directory, file), 0o666, OpenFlags::READ_WRITE);
        let file = creating.await.unwrap();
        file.write_at(0, data).await.unwrap();
        file.sync().await.unwrap();
        file
    }
}

/// A new connection to the district that is the home of `inode`.
pub async fn session(objects: &Objects, inode: Inode) -> p9p::Client {
    let (map, id) = (objects.monitors().map(), inode.filesystem());
    let endpoint = map.proxy_endpoint(map.filesystem(id).unwrap(), inode.home()).unwrap();
    let channel = objects.connections().network().connect(endpoint).await.unwrap();
    p9p::join(&*channel, id, inode.home()).await.unwrap();
    p9p::Client::negotiate(Rc::clone(&channel)).await.unwrap()
}

pub fn name(directory: Inode, name: &str) -> Name {
    Name::new(directory, name.as_bytes()).unwrap()
}

pub fn on_a_shard<T>(work: impl Future<Output = T>) -> T {
    Shard::new(ShardOptions::default()).unwrap().block_on(work)
}

/// How a call was refused, by either kind of client.
pub trait Refusal {
    fn errno(self) -> Errno;
}

impl Refusal for p9p::Error {
    fn errno(self) -> Errno {
        let Self::Refused(errno) = self else { panic!("{self}") };
        errno
    }
}

impl Refusal for penstock_client::Error {
    fn errno(self) -> Errno {
        let Self::Refused(errno) = self else { panic!("{self}") };
        errno
    }
}

/// `None` if the call succeeds. Either way it must be answered in time.
pub async fn refusal<T, E: Refusal>(call: impl Future<Output = Result<T, E>>) -> Option<Errno> {
    timeout(DEADLINE, call).await.expect("the answer is late").err().map(Refusal::errno)
}
