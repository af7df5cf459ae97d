//! What is particular to encrypted files. The model and the appends run on them too.

use std::time::Duration;

use futures::future::{join, join_all};
use penstock_client::files::{File, Sought, key_file};
use penstock_client::{Error, Objects};
use penstock_liop::{Answer, Fid, Guard, NO_KEY, ObjectName, Operation, Query, Tail};
use penstock_p9p::{Errno, GRACE, LEASE, SetId};
use penstock_runtime::{random, sleep};
use penstock_sim::POOL;

use crate::world::{Dataset, KIB, MIB, World, pattern, root, simulate};

fn first_object(file: &File) -> (Fid, ObjectName) {
    let attributes = file.attributes_at_open();
    let fid = Fid { file: attributes.inode.0, object: 0, generation: attributes.generation };
    (fid, ObjectName::File(fid))
}

async fn objects(world: &World) -> Objects {
    world.cluster.client(99).await
}

fn look() -> Operation {
    let queries = [Query::Stat, Query::Read { offset: 0, len: 100 }, Tail::query()];
    Operation::query(queries).only_if(Guard::Encrypted)
}

#[test]
fn an_object_holds_whole_cells_of_ciphertext_and_the_place_where_they_end() {
    Dataset::Encrypted.simulate(1, async |world| {
        let (node, objects) = (world.node(MIB).await, objects(world).await);
        let file = node.open("file").await;
        file.write_at(0, b"twenty bytes of text").await.unwrap();
        file.sync().await.unwrap();
        assert_eq!(node.tap.writes.take(), [[32]]);

        let (fid, name) = first_object(&file);
        let wrapped = objects.monitors().map().filesystems[1].key.unwrap();
        let key = wrapped.open(&key_file::read(world.key_file()).unwrap()).unwrap();
        let mut expected = *b"twenty bytes of text\0\0\0\0\0\0\0\0\0\0\0\0";
        key.cipher_for(fid.file, fid.generation).encrypt(0, 0, &mut expected);
        for (size, stored_bytes) in [(20, 32), (17, 32), (16, 16), (3, 16)] {
            file.set_size(&root(), size).await.unwrap();
            let outcome = objects.operate(POOL, &name, look()).await.unwrap();
            assert!(
                matches!(outcome.answers[0], Answer::Stat(Some(it)) if it.size == stored_bytes)
            );
            assert_eq!(
                outcome.reads().next().unwrap().into_bytes(),
                expected[..stored_bytes as usize]
            );
            assert_eq!(Tail::among(&outcome.answers), Ok(Tail::at(size)));
        }
    });
}

#[test]
fn an_osd_moves_no_bytes_for_a_caller_that_is_wrong_about_encryption() {
    Dataset::Encrypted.simulate(2, async |world| {
        let (node, objects) = (world.node(MIB).await, objects(world).await);
        let (_, name) = first_object(&node.open("file").await);
        assert_eq!(objects.write(POOL, &name, 0, "clear".into()).await, Err(NO_KEY.into()));
        assert_eq!(objects.read(POOL, &name, 0, 1).await, Err(NO_KEY.into()));

        let (_, plain) = first_object(&world.node_of("main", MIB).await.open("file").await);
        for name in [plain, ObjectName::named("a")] {
            assert_eq!(objects.operate(POOL, &name, look()).await, Err(Errno::EACCES.into()));
        }
    });
}

#[test]
fn nodes_that_write_alternating_bytes_at_once_keep_them_all_whatever_fails() {
    for (seed, dataset) in (0..).zip(Dataset::ENCRYPTED) {
        dataset.simulate(seed, async |world| {
            let nodes = join_all([(); 3].map(|()| world.node(MIB))).await;
            let data = pattern(seed, 1203);
            let write = async |rank: usize| {
                let file = nodes[rank].open("file").await;
                for offset in (rank..data.len()).step_by(nodes.len()) {
                    file.write_at(offset as u64, &data[offset..=offset]).await.unwrap();
                    if offset < 100 && random().is_multiple_of(2) {
                        file.sync().await.unwrap();
                    }
                }
                file.close().await.unwrap();
            };
            world.harass(&nodes, join_all((0..nodes.len()).map(write))).await;
            assert!(nodes[0].get("file").await == data, "{dataset:?}");
        });
    }
}

#[test]
fn a_write_and_a_punch_within_one_cell_both_stand() {
    Dataset::Encrypted.simulate(3, async |world| {
        let nodes = join_all([(); 2].map(|()| world.node(MIB))).await;
        let (writer, puncher) = (nodes[0].open("file").await, nodes[1].open("file").await);
        for _ in 0..20 {
            nodes[0].put("file", b"0123456789").await;
            writer.write_at(1, b"ab").await.unwrap();
            let (synced, punched) = join(writer.sync(), puncher.punch(4..6)).await;
            synced.and(punched).unwrap();
            assert_eq!(nodes[0].get("file").await, b"0ab3\x00\x006789");
        }
    });
}

#[test]
fn writers_of_different_cells_never_have_to_try_again() {
    Dataset::Encrypted.simulate(4, async |world| {
        let nodes = join_all([(); 3].map(|()| world.node(MIB))).await;
        nodes[0].put("file", &[1; 99]).await;
        nodes[0].tap.writes.take();
        let write = async |rank: usize| {
            let file = nodes[rank].open("file").await;
            for value in 0..10 {
                file.write_at(16 * rank as u64 + 3, &[value]).await.unwrap();
                file.sync().await.unwrap();
            }
            assert_eq!(nodes[rank].tap.writes.take().len(), 10);
        };
        join_all((0..nodes.len()).map(write)).await;
    });
}

#[test]
fn the_size_of_a_dead_writers_file_is_recovered_to_the_byte() {
    for (seed, dataset) in (0..).zip(Dataset::ENCRYPTED) {
        dataset.simulate(seed, async |world| {
            let (dying, heir) = (world.node(MIB).await, world.node(MIB).await);
            let file = dying.open("log").await;
            world.part_from_proxy(&dying);
            file.write_at(0, b"a record that is never reported;").await.unwrap();
            file.write_at(32, b"and more;").await.unwrap();
            sleep(LEASE + GRACE + Duration::from_secs(5)).await;
            let log = heir.open("log").await;
            assert_eq!(log.append(b"next", SetId::Keep).await, Ok(41));
            log.close().await.unwrap();
            assert_eq!(heir.get("log").await, b"a record that is never reported;and more;next");
        });
    }
}

#[test]
fn a_write_by_a_node_that_has_not_heard_of_a_cut_uncovers_nothing() {
    Dataset::Encrypted.simulate(5, async |world| {
        let (writer, cutter) = (world.node(MIB).await, world.node(MIB).await);
        for (offset, bytes) in [(23, 2), (32, 16), (64, 16), (70, 3)] {
            let name = offset.to_string();
            writer.put(&name, &[1; 100]).await;
            let file = writer.open(&name).await;
            cutter.open(&name).await.set_size(&root(), 19).await.unwrap();
            file.write_at(offset as u64, &vec![2; bytes]).await.unwrap();
            file.close().await.unwrap();
            let expected = [vec![1; 19], vec![0; offset - 19], vec![2; bytes]].concat();
            assert_eq!(cutter.get(&name).await, expected);
        }
    });
}

#[test]
fn holes_are_found_where_they_are_in_a_plain_file() {
    async fn check(world: &mut World) {
        let file = world.node(MIB).await.open("file").await;
        file.write_at(8195, &[0; 8000]).await.unwrap();
        assert_eq!(file.seek(0, Sought::Data).await, Ok(8192));
        assert_eq!(file.seek(8192, Sought::Hole).await, Ok(16_195));
        file.punch(12_001..16_195).await.unwrap();
        assert_eq!(file.seek(8192, Sought::Hole).await, Ok(12_288));
        file.punch(8193..12_001).await.unwrap();
        assert_eq!(file.seek(0, Sought::Data).await, Err(Error::Refused(Errno::ENXIO)));
    }
    simulate(6, check);
    Dataset::Encrypted.simulate(6, check);
}

#[test]
fn the_longest_read_and_write_need_not_begin_with_a_cell() {
    Dataset::Encrypted.simulate(7, async |world| {
        let node = world.node(16 * MIB).await;
        node.set_layout(10 * MIB, 1, 10 * MIB).await;
        let (file, data) = (node.open("file").await, pattern(7, 4 * MIB + KIB));
        file.write_at(5, &data).await.unwrap();
        assert!(file.read_at(5, 4 * MIB).await.unwrap() == data[..4 * MIB]);
    });
}
