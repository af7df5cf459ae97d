//! Appends from several clients.

use std::cell::RefCell;
use std::time::Duration;

use futures::future::{join, join_all};
use penstock_client::files::{Allocation, File, Piece};
use penstock_p9p::{Errno, GRACE, LEASE, OpenFlags, SetId};
use penstock_runtime::{random, sleep, timeout};

use crate::world::{Dataset, KIB, MIB, Node, World, root, simulate};

const MOMENT: Duration = Duration::from_millis(500);

async fn append(file: &File, data: &[u8]) -> u64 {
    file.append(data, SetId::Keep).await.unwrap()
}

async fn nodes<const N: usize>(world: &World) -> [Node; N] {
    let nodes = join_all([(); N].map(|()| world.node(4 * MIB))).await;
    nodes.try_into().ok().unwrap()
}

/// Reads each byte as soon as the size covers it. No appender writes zeroes.
async fn follow(file: &File, is_complete: impl Fn(u64) -> bool) {
    let mut offset = 0;
    while !is_complete(offset) {
        let data = file.read_at(offset, MIB).await.unwrap();
        assert!(!data.contains(&0), "there is a hole after {offset}");
        offset += data.len() as u64;
        sleep(Duration::from_millis(2)).await;
    }
}

#[test]
fn records_land_whole_and_once_with_no_hole_before_them_whatever_fails() {
    const RECORDS: u8 = 40;
    for (seed, dataset) in (0..).zip([Dataset::Plain; 4].into_iter().chain(Dataset::ENCRYPTED)) {
        dataset.simulate(seed, async |world| {
            let nodes = nodes::<4>(world).await;
            nodes[0].set_layout(4 * KIB, 3, 16 * KIB).await;
            let placed = RefCell::new(Vec::new());
            let appender = async |index: u8| {
                let file = nodes[usize::from(index)].open("log").await;
                for number in 1..=RECORDS {
                    let record = vec![index * RECORDS + number; 1 + random() as usize % (20 * KIB)];
                    let offset = append(&file, &record).await;
                    placed.borrow_mut().push((offset, record));
                    sleep(Duration::from_millis(random() % 30)).await;
                }
                file.close().await.unwrap();
            };
            let is_complete = |offset| {
                let placed = placed.borrow();
                let bytes: usize = placed.iter().map(|(_, record)| record.len()).sum();
                placed.len() == 3 * usize::from(RECORDS) && offset == bytes as u64
            };
            let followed = nodes[3].open("log").await;
            let work = join(join_all((0..3).map(appender)), follow(&followed, is_complete));
            world.harass(&nodes, work).await;

            let (mut placed, mut expected) = (placed.into_inner(), Vec::new());
            placed.sort();
            for (offset, record) in placed {
                assert_eq!(offset, expected.len() as u64);
                expected.extend(record);
            }
            assert!(nodes[3].get("log").await == expected);
        });
    }
}

#[test]
fn the_size_stays_behind_the_data_of_an_appender_that_never_pauses() {
    const RECORDS: u64 = 4000;
    simulate(1, async |world| {
        let [a, b] = nodes(world).await;
        a.set_layout(4 * KIB, 4, 8 * KIB).await;
        let (file, followed) = (a.open("log").await, b.open("log").await);
        let appender = async {
            for _ in 0..RECORDS {
                append(&file, &[1; KIB]).await;
                sleep(Duration::from_micros(50)).await;
            }
        };
        let flusher = async {
            for _ in 0..40 {
                file.sync().await.unwrap();
            }
        };
        let follower = follow(&followed, |offset| offset == RECORDS * KIB as u64);
        join(join(appender, flusher), follower).await;
    });
}

#[test]
fn a_lone_appender_buffers() {
    simulate(2, async |world| {
        let [node] = nodes(world).await;
        let file = node.open("log").await;
        append(&file, &[1; 100]).await;
        world.part_from_proxy(&node);
        for number in 1..1000 {
            assert_eq!(timeout(MOMENT, append(&file, &[1; 100])).await, Ok(100 * number));
        }
        world.cluster.heal_network();
        file.close().await.unwrap();
        assert_eq!(*node.tap.writes.borrow(), [[100_000]]);
    });
}

#[test]
fn nothing_comes_between_the_pieces_of_one_write() {
    simulate(3, async |world| {
        let [a, b] = nodes(world).await;
        let (first, second) = (a.open("log").await, b.open("log").await);
        first.append_piece(b"one ", SetId::Keep, Piece::MayContinue).await.unwrap();
        let rest = async {
            sleep(MOMENT).await;
            append(&first, b"write;").await;
        };
        join(append(&second, b"another"), rest).await;
        second.close().await.unwrap();
        assert_eq!(a.get("log").await, b"one write;another");
    });
}

#[test]
fn an_appender_follows_what_other_clients_do_to_the_size() {
    simulate(4, async |world| {
        let [a, b] = nodes(world).await;
        let (log, other) = (a.open("log").await, b.open("log").await);
        append(&log, b"rotated away").await;
        other.set_size(&root(), 0).await.unwrap();
        assert_eq!(append(&log, b"again").await, 0);
        drop(other);
        sleep(MOMENT).await;
        let other = b.open_with("log", OpenFlags::READ_WRITE | OpenFlags::TRUNCATE).await;
        assert_eq!(append(&log, b"a").await, 0);
        other.write_at(1, b"b").await.unwrap();
        other.close().await.unwrap();
        assert_eq!(append(&log, b"c").await, 2);
        log.close().await.unwrap();
        assert_eq!(b.get("log").await, b"abc");
    });
}

#[test]
fn an_appender_that_is_cut_off_fails_only_if_it_had_appends_to_lose() {
    simulate(5, async |world| {
        let [a, b] = nodes(world).await;
        let (idle, busy) = (a.open("idle").await, a.open("busy").await);
        for file in [&idle, &busy] {
            append(file, b"a").await;
            file.sync().await.unwrap();
        }
        world.part_from_proxy(&a);
        a.tap.block();
        append(&busy, b"lost").await;
        sleep(LEASE).await;
        for name in ["idle", "busy"] {
            let file = b.open(name).await;
            assert_eq!(timeout(GRACE, append(&file, b"b")).await, Ok(1));
            file.close().await.unwrap();
        }
        a.tap.unblock();
        world.cluster.heal_network();
        assert_eq!(append(&idle, b"a").await, 2);
        assert_eq!(busy.close().await, Err(Errno::EIO.into()));
        idle.close().await.unwrap();
        assert_eq!([b.get("idle").await, b.get("busy").await], [&b"aba"[..], b"ab"]);
    });
}

#[test]
fn a_truncation_after_a_fail_over_waits_for_an_appender_that_is_slow_to_return() {
    simulate(6, async |world| {
        let [a, b] = nodes(world).await;
        let (log, other) = (a.open("log").await, b.open("log").await);
        append(&log, b"rotated away").await;
        log.sync().await.unwrap();
        world.part_from_proxy(&a);
        world.restart_proxy().await;
        let heal = async {
            sleep(6 * MOMENT).await;
            world.cluster.heal_network();
        };
        let rotate = async {
            other.set_size(&root(), 0).await.unwrap();
            append(&log, b"again").await
        };
        assert_eq!(join(rotate, heal).await.0, 0);
    });
}

#[test]
fn an_append_during_its_own_clients_truncation_comes_after_it() {
    simulate(7, async |world| {
        let [node] = nodes(world).await;
        let log = node.open("log").await;
        append(&log, b"rotated away").await;
        let (truncated, offset) = join(log.set_size(&root(), 0), append(&log, b"again")).await;
        assert_eq!((truncated.unwrap().size, offset), (0, 0));
    });
}

#[test]
fn the_rest_of_a_write_is_awaited_for_as_long_as_its_first_piece_is_held_up() {
    simulate(8, async |world| {
        let [a, b] = nodes(world).await;
        let (first, second) = (a.open("log").await, b.open("log").await);
        first.append_piece(b"one ", SetId::Keep, Piece::MayContinue).await.unwrap();
        a.tap.block();
        let rest = async {
            sleep(6 * MOMENT).await;
            a.tap.unblock();
            first.sync().await.unwrap();
            append(&first, b"write;").await;
        };
        join(append(&second, b"another"), rest).await;
        second.close().await.unwrap();
        assert_eq!(a.get("log").await, b"one write;another");
    });
}

#[test]
fn allocating_shows_no_hole_where_an_append_is_to_land() {
    simulate(9, async |world| {
        let [a, b] = nodes(world).await;
        let log = a.open("log").await;
        append(&log, b"one").await;
        log.allocate(0..4, Allocation::Grow).await.unwrap();
        assert_eq!(b.get("log").await, b"one\0");
    });
}
