//! A client that changes objects without pause, and checks each against what it was promised.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use penstock_client::{Config, Objects};
use penstock_cluster::Actor;
use penstock_liop::{Mutation, ObjectName, Operation, PoolId};
use penstock_runtime::{Pool, Shard, ShardOptions};
use penstock_transport::TcpNetwork;

use crate::harness::{Cluster, wait_for};

const WRITERS: usize = 8;
const OBJECTS_OF_A_WRITER: usize = 8;
/// An object that has grown past this is replaced.
const LARGE_BYTES: usize = 256 << 10;
const WRITE_BYTES: [usize; 4] = [100, 4096, 47_008, 100_000];
/// Turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(100);

pub fn with_objects<T>(config: &Config, work: impl AsyncFnOnce(Objects, PoolId) -> T) -> T {
    Shard::new(ShardOptions::default()).unwrap().block_on(async {
        let network = Rc::new(TcpNetwork::new(Pool::new(32 << 20).unwrap()));
        let network = config.guard(Actor::Client, network).unwrap();
        let objects = Objects::connect(config, network).await.unwrap().with_patience(PATIENCE);
        let pool = objects.pool_named("data").unwrap();
        work(objects, pool).await
    })
}

pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data.into()
}

/// Runs on a thread of its own until it is finished or dropped. Any error fails the test.
pub struct Workload<'a> {
    cluster: &'a Cluster,
    progress: Arc<Progress>,
    client: Option<JoinHandle<Vec<Object>>>,
}

#[derive(Default)]
struct Progress {
    /// How often each writer has been through its objects.
    rounds: [AtomicU64; WRITERS],
    is_stopping: AtomicBool,
}

/// An object, with what its acknowledged writes have made of it.
pub struct Object {
    name: ObjectName,
    contents: Vec<u8>,
}

impl<'a> Workload<'a> {
    /// Returns once every object has been written.
    pub fn start(cluster: &'a Cluster) -> Self {
        let (config, progress) =
            (Config::load(&cluster.config()).unwrap(), Arc::<Progress>::default());
        let shared = progress.clone();
        let client = thread::spawn(move || {
            with_objects(&config, async |objects, pool| {
                let writers = (0..WRITERS).map(|writer| write(&objects, pool, writer, &shared));
                join_all(writers).await.into_iter().flatten().collect()
            })
        });
        let workload = Self { cluster, progress, client: Some(client) };
        workload.advance();
        workload
    }

    /// Waits until every object has been changed and checked by operations that begin after the call.
    pub fn advance(&self) {
        let rounds = || self.progress.rounds.each_ref().map(|rounds| rounds.load(SeqCst));
        let before = rounds();
        wait_for("the workload to advance", || {
            assert!(!self.client.as_ref().unwrap().is_finished(), "the workload has failed");
            rounds().iter().zip(before).all(|(&now, before)| now >= before + 2).then_some(())
        });
    }

    /// Stops writing, and has a new client check every object.
    pub fn finish(mut self) -> Vec<Object> {
        self.progress.is_stopping.store(true, SeqCst);
        let written = self.client.take().unwrap().join().unwrap();
        verify(self.cluster, &written);
        written
    }

    /// Waits under load for the cluster to heal, and finishes. Then all copies must be alike.
    pub fn finish_healed(self) -> Vec<Object> {
        let cluster = self.cluster;
        cluster.wait_for_health();
        self.advance();
        let written = self.finish();
        cluster.wait_for_health();
        let tally = cluster.json(&["scrub", "data", "--deep"]);
        assert!(tally["objects"] == written.len() && tally["repaired"] == 0, "{tally}");
        written
    }
}

impl Drop for Workload<'_> {
    fn drop(&mut self) {
        self.progress.is_stopping.store(true, SeqCst);
    }
}

pub fn verify(cluster: &Cluster, written: &[Object]) {
    with_objects(&Config::load(&cluster.config()).unwrap(), async |objects, pool| {
        join_all(written.iter().map(|object| object.check(&objects, pool))).await;
    });
}

async fn write(objects: &Objects, pool: PoolId, writer: usize, progress: &Progress) -> Vec<Object> {
    let mut random = fastrand::Rng::with_seed(writer as u64);
    let source = noise(writer as u64, 2 * LARGE_BYTES);
    let object = |index| Object {
        name: ObjectName::named(format!("{writer}.{index}")),
        contents: Vec::new(),
    };
    let mut own: Vec<_> = (0..OBJECTS_OF_A_WRITER).map(object).collect();
    while !progress.is_stopping.load(SeqCst) {
        for object in &mut own {
            let start = random.usize(..LARGE_BYTES);
            let data = source.slice(start..start + random.choice(WRITE_BYTES).unwrap());
            // Before the change, since a change could cover up a write that was lost.
            object.check(objects, pool).await;
            let operation = object.change(data, &mut random);
            objects.operate(pool, &object.name, operation).await.unwrap();
        }
        progress.rounds[writer].fetch_add(1, SeqCst);
    }
    own
}

impl Object {
    /// Replaces, overwrites or appends. An append shows if a retry applies twice.
    fn change(&mut self, data: Bytes, random: &mut fastrand::Rng) -> Operation {
        if self.contents.len() > LARGE_BYTES {
            self.contents = data.to_vec();
            Operation::mutate([Mutation::Remove]).write(0, data)
        } else if random.bool() {
            let offset = random.usize(..=self.contents.len());
            self.contents.resize(self.contents.len().max(offset + data.len()), 0);
            self.contents[offset..][..data.len()].copy_from_slice(&data);
            Operation::mutate([]).write(offset as u64, data)
        } else {
            self.contents.extend_from_slice(&data);
            Operation::mutate([]).append(data)
        }
    }

    async fn check(&self, objects: &Objects, pool: PoolId) {
        let read = objects.read(pool, &self.name, 0, 2 * LARGE_BYTES as u32).await.unwrap();
        let (found, expected) = (read.into_bytes(), &self.contents[..]);
        assert!(
            found == expected,
            "{} differs: {} bytes for {}",
            self.name,
            found.len(),
            expected.len()
        );
    }
}
