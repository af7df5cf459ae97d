//! Truncations that fail, writers that vanish, and reopening while an OSD is away.

use std::time::Duration;

use futures::future::join;
use penstock_p9p::message::{Close, Reopen, Resume, Wrote};
use penstock_p9p::{ClientId, Closing, Errno, Held, OpenFlags, RenameMode, SetId, Time};
use penstock_runtime::{sleep, timeout};

use crate::cluster::{Cluster, PAST_GRACE, eventually, is_for_monitor, simulate};
use crate::contents::{BYTES, assert_ones_end_at, striped_file};
use crate::user::{OpenFile, ROOT, User};

fn reopen(files: &[&OpenFile]) -> Reopen {
    let held = |file: &&OpenFile| Held {
        open: file.open,
        inode: file.inode,
        flags: OpenFlags::READ_WRITE,
    };
    Reopen { files: Vec::from_iter(files.iter().map(held)).into() }
}

/// Open, with a size of 100, and with the OSD still refusing to cut it.
async fn half_truncated_file(cluster: &Cluster, user: &User<'_>) -> OpenFile {
    let file = striped_file(user, "f").await;
    cluster.valve.refusal.set(Some(Errno::ENOSPC));
    assert_eq!(user.truncate(file.inode, 100).await, Err(Errno::EIO));
    file
}

#[test]
fn a_file_that_cannot_be_cut_can_be_seen_moved_and_removed() {
    simulate(1, async |cluster| {
        let user = cluster.user(0);
        let file = half_truncated_file(cluster, &user).await;
        user.close(&file).await;
        assert_eq!(user.lookup(ROOT, "f").await.unwrap().size, 100);
        assert_eq!(user.list(ROOT).await[0].attributes.size, 100);
        assert_eq!(user.truncate(file.inode, BYTES).await, Err(Errno::EIO));
        assert_eq!(user.open(file.inode, OpenFlags::WRITE_ONLY).await.err(), Some(Errno::EIO));
        assert_eq!(user.stat(file.inode).await.unwrap().size, 100);
        user.rename((ROOT, "f"), (ROOT, "g"), RenameMode::Replace).await.unwrap();
        user.unlink(ROOT, "g").await.unwrap();
        cluster.valve.refusal.set(None);
        eventually(async || cluster.data_objects().await == 0).await;
    });
}

#[test]
fn a_cut_that_succeeds_late_fails_the_writes_that_it_takes() {
    simulate(2, async |cluster| {
        let user = cluster.user(0);
        let file = half_truncated_file(cluster, &user).await;
        let (inode, revision) = (file.inode, user.stat(file.inode).await.unwrap().revision);
        user.write(&file, 100, b"taken").await;
        cluster.valve.refusal.set(None);
        let afresh = user.open(inode, OpenFlags::WRITE_ONLY | OpenFlags::TRUNCATE).await.unwrap();
        assert_ones_end_at(&user, &file, 0).await;
        let report = Wrote { inode, end: 105, revision, at: Time::now(), set_id: SetId::Keep };
        assert_eq!(user.call(report).await, Err(Errno::EIO));
        user.write(&afresh, 0, b"kept").await;
        assert_eq!(user.report(&afresh, 4, Time::now()).await.size, 4);
    });
}

#[test]
fn a_file_that_cannot_be_cut_is_reopened_like_any_other() {
    simulate(3, async |cluster| {
        let user = cluster.user(0);
        let other = striped_file(&user, "other").await;
        let file = half_truncated_file(cluster, &user).await;
        cluster.restart_proxy().await;
        assert_eq!(user.call(reopen(&[&file, &other])).await.unwrap().0, []);
    });
}

#[test]
fn a_dead_writers_file_grows_once_to_what_its_objects_hold() {
    for fate in ["disconnects", "fails", "outlives the proxy"] {
        simulate(4, async |cluster| {
            let (writer, user) = (cluster.user(0), cluster.user(0));
            let file = striped_file(&writer, "f").await;
            writer.write(&file, BYTES, &[1; 20_000]).await;
            let failed = Close { open: file.open, closing: Closing::WritesFailed };
            match fate {
                "disconnects" => writer.disconnect(),
                "fails" => writer.call(failed).await.unwrap(),
                _ => cluster.restart_proxy().await,
            }
            sleep(PAST_GRACE).await;
            let found = match fate {
                "disconnects" => user.lookup(ROOT, "f").await.unwrap(),
                "fails" => user.list(ROOT).await[0].attributes,
                _ => {
                    let reading = user.open(file.inode, OpenFlags::READ_ONLY).await.unwrap();
                    user.close(&reading).await;
                    reading.opened.attributes
                }
            };
            assert_eq!(found.size, BYTES + 20_000);

            cluster.valve.shut(|message| !is_for_monitor(message));
            let without_any_osd = timeout(Duration::from_secs(1), user.stat(file.inode));
            assert_eq!(without_any_osd.await.unwrap(), Ok(found));
            cluster.valve.open();
            user.unlink(ROOT, "f").await.unwrap();
            eventually(async || cluster.data_objects().await == 0).await;
        });
    }
}

#[test]
fn a_new_proxy_recovers_the_size_only_if_a_writer_has_not_come_back() {
    for (returning, size) in [(2, BYTES), (1, BYTES + 50_000)] {
        simulate(8, async |cluster| {
            let writers = [cluster.user(0), cluster.user(0)];
            let resume = async |id: usize, connection| {
                writers[id].call(Resume { client: ClientId(id as u64), connection }).await.unwrap();
            };
            join(resume(0, 0), resume(1, 0)).await;
            let first = striped_file(&writers[0], "f").await;
            let second = writers[1].open(first.inode, OpenFlags::READ_WRITE).await.unwrap();
            let files = [first, second];
            // The write before this one is still on its way.
            writers[1].write(&files[1], BYTES + 30_000, &[1; 20_000]).await;
            cluster.restart_proxy().await;
            for (id, file) in files.iter().enumerate().take(returning) {
                resume(id, 1).await;
                assert_eq!(writers[id].call(reopen(&[file])).await.unwrap().0, []);
            }
            for _ in 0..PAST_GRACE.as_secs() {
                sleep(Duration::from_secs(1)).await;
                for id in 0..returning {
                    resume(id, 1).await;
                }
            }
            assert_eq!(cluster.user(0).stat(files[0].inode).await.unwrap().size, size);
        });
    }
}

#[test]
fn growth_keeps_the_bytes_of_a_writer_that_was_taken_for_dead() {
    simulate(5, async |cluster| {
        let (writer, user) = (cluster.user(0), cluster.user(0));
        let file = striped_file(&writer, "f").await;
        writer.write(&file, BYTES, &[1; 20_000]).await;
        writer.disconnect();
        sleep(PAST_GRACE).await;
        user.truncate(file.inode, 2 * BYTES).await.unwrap();
        assert_eq!(writer.call(reopen(&[&file])).await.unwrap().0, []);
        assert_eq!(writer.report(&file, BYTES + 20_000, Time::now()).await.size, 2 * BYTES);
        assert_ones_end_at(&user, &file, BYTES + 20_000).await;
    });
}

#[test]
fn what_a_writer_adds_after_it_was_taken_for_dead_is_truncated_and_reclaimed() {
    const FAR: u64 = 1 << 30;
    simulate(7, async |cluster| {
        let (writer, user) = (cluster.user(0), cluster.user(0));
        let file = striped_file(&writer, "f").await;
        writer.disconnect();
        sleep(PAST_GRACE).await;
        assert_eq!(user.stat(file.inode).await.unwrap().size, BYTES);
        for size in [BYTES, 0] {
            writer.write(&file, FAR, b"stray").await;
            user.truncate(file.inode, size).await.unwrap();
            user.truncate(file.inode, 2 * FAR).await.unwrap();
            assert_eq!(user.read(&file, FAR, 5).await, [0; 5]);
        }
        writer.write(&file, 4 * FAR, b"stray").await;
        user.unlink(ROOT, "f").await.unwrap();
        eventually(async || cluster.data_objects().await == 0).await;
    });
}

#[test]
fn a_reopen_that_waits_for_an_osd_loses_no_nameless_file() {
    for loses_proxy in [true, false] {
        simulate(6, async |cluster| {
            let user = cluster.user(0);
            let slow = striped_file(&user, "slow").await;
            let (same, next) = (striped_file(&user, "a").await, striped_file(&user, "b").await);
            user.unlink(ROOT, "a").await.unwrap();
            user.unlink(ROOT, "b").await.unwrap();
            if loses_proxy {
                cluster.restart_proxy().await;
            } else {
                user.disconnect();
            }
            let other = cluster.user(0);
            other.stat(ROOT).await.unwrap();
            cluster.valve.shut(|message| !is_for_monitor(message));
            // Until this is durable, so long does any call wait that reads the file's record.
            let change = other.change(slow.inode, |changes| changes.permissions = Some(0o600));
            let outage = async {
                sleep(PAST_GRACE).await;
                cluster.valve.open();
            };
            let reopening = async {
                sleep(Duration::from_secs(1)).await;
                assert_eq!(user.call(reopen(&[&slow, &same])).await.unwrap().0, []);
                assert_eq!(user.call(reopen(&[&next])).await.unwrap().0, []);
            };
            join(change, join(outage, reopening)).await.0.unwrap();
            sleep(PAST_GRACE).await;
            assert_ones_end_at(&user, &same, BYTES).await;
            assert_ones_end_at(&user, &next, BYTES).await;
        });
    }
}
