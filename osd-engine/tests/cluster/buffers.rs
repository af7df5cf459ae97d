//! What one client's use of the buffers can do to another.

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join, join_all};
use penstock_cluster::OsdId;
use penstock_liop::{Mutation, Operation, Query};
use penstock_runtime::{POISON, Pool, now, poison_buffers, sleep, spawn};
use penstock_sim::{Cluster, Node, POOL, Shape, simulate};

use crate::rig::*;

/// Makes a ragged write, hole or truncation in the object and in its model, and compares the two
/// through one read and through several.
async fn change_and_compare(cluster: &Cluster, model: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let (objects, offset) = (cluster.admin(), random.usize(..300_000));
    let len =
        1 + [random.usize(..100), random.usize(..9000), random.usize(..200_000)][random.usize(..3)];
    let operation = match random.u8(..6) {
        0 => {
            model.resize(offset, 0);
            Operation::mutate([Mutation::Truncate { size: offset as u64 }])
        }
        _ => {
            let data = vec![random.u8(1..); len];
            model.resize(model.len().max(offset + len), 0);
            model[offset..][..len].copy_from_slice(&data);
            Operation::mutate([]).write(offset as u64, data.into())
        }
    };
    objects.operate(POOL, &name(), operation).await.unwrap();
    assert!(get(objects, &name()).await.unwrap() == *model);
    let halves = [0, 250_001].map(|offset| Query::Read { offset, len: 250_001 });
    let outcome = objects.operate(POOL, &name(), Operation::query(halves)).await.unwrap();
    assert!(Vec::from_iter(outcome.reads().map(|read| read.into_bytes())).concat() == *model);
}

#[test]
fn what_a_buffer_held_before_reaches_no_reader_and_no_drive() {
    poison_buffers();
    assert_eq!(*Pool::new(1).unwrap().try_allocate(POISON.len()).unwrap(), POISON);
    for shape in [Shape::default(), Shape::coded(2, 1)] {
        simulate(0, Shape { min_size: Some(2), ..shape }, async |cluster| {
            let (mut model, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
            let absent: OsdId = holders(cluster.admin(), &name())[1];
            for round in 0..45 {
                match round {
                    15 => cluster.kill(absent),
                    30 => cluster.start(absent),
                    _ => {}
                }
                change_and_compare(cluster, &mut model, &mut random).await;
            }
            until_healed(cluster).await;
            let is_stale = |page: &[u8]| page.windows(POISON.len()).any(|it| it == POISON);
            for node in cluster.daemons() {
                assert_eq!(cluster.disk(node).find_pages(is_stale), [0; 0], "on {node}");
            }
        });
    }
}

#[test]
fn a_client_that_takes_no_replies_on_many_connections_holds_up_no_reader_and_no_writer() {
    const CONNECTIONS: usize = 40;
    /// The grace of those that have room when the other client comes, and some to spare.
    const LONGEST_WAIT: Duration = Duration::from_secs(3);
    let read = |count: u32| {
        let len = 4 * MIB as u32 / count;
        Operation::query((0..count).map(|_| Query::Read { offset: 0, len }))
    };
    for (shape, reads) in [(Shape::coded(2, 1), 1), (Shape::default(), 2)] {
        simulate(0, shape, async |cluster| {
            let (honest, mut deaf) = (cluster.client(2).await, Vec::new());
            put(&honest, &name(), "a short object, whose readers still take long buffers").await;
            for _ in 0..CONNECTIONS {
                let client = cluster.client(1).await;
                get(&client, &name()).await.unwrap();
                deaf.push(client);
            }
            for address in Node::Client(1).addresses() {
                cluster.wires().deafen(address);
            }
            let _reading = Vec::from_iter(deaf.into_iter().map(|client| {
                spawn(async move { client.operate(POOL, &name(), read(reads)).await.map(drop) })
            }));
            for _ in 0..3 {
                sleep(Duration::from_secs(1)).await;
                for operation in [read(reads), Operation::mutate([]).write(0, "A".into())] {
                    let start = now();
                    honest.operate(POOL, &name(), operation).await.unwrap();
                    assert!(start.elapsed() < LONGEST_WAIT, "it took {:?}", start.elapsed());
                }
            }
            assert!(count("slow_clients_dropped") > 0);
        });
    }
}

#[test]
fn a_client_with_many_long_reads_queued_is_not_served_before_another() {
    const QUEUED: usize = 100;
    simulate(0, Shape::default(), async |cluster| {
        let (greedy, modest) = (cluster.client(1).await, cluster.client(2).await);
        put(&greedy, &name(), Bytes::from(vec![1; MIB])).await;
        get(&modest, &name()).await.unwrap();
        cluster.disk(holders(&greedy, &name())[0]).slow_down(20);
        let served = Cell::new(0);
        let read = async |_| {
            greedy.read(POOL, &name(), 0, MIB as u32).await.unwrap();
            served.update(|served| served + 1);
        };
        let cutting_in = async {
            while served.get() == 0 {
                sleep(Duration::from_micros(100)).await;
            }
            modest.read(POOL, &name(), 0, MIB as u32).await.unwrap();
            assert!(served.get() < QUEUED / 2, "it waited for {}", served.get());
        };
        join(join_all((0..QUEUED).map(read)), cutting_in).await;
    });
}
