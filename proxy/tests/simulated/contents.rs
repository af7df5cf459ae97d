//! Sizes, truncation, and reclaiming the objects of removed files.

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use penstock_p9p::message::Reopen;
use penstock_p9p::{Errno, Held, Layout, NewLayout, NewTime, OpenFlags, RenameMode, Time};
use penstock_runtime::{sleep, timeout};

use crate::cluster::{DATA, PAST_GRACE, eventually, is_for_monitor, mutates, simulate};
use crate::user::{OpenFile, ROOT, User};

const STRIPED: Layout =
    Layout { pool: DATA.0, stripe_unit: 4096, stripe_count: 3, object_size: 8192 };
/// Reaches into six objects of that layout.
pub const BYTES: u64 = 40_000;

/// Full of ones, its size reported, and still open.
pub async fn striped_file(user: &User<'_>, name: &str) -> OpenFile {
    user.change(ROOT, |changes| changes.layout = Some(NewLayout::Own(STRIPED))).await.unwrap();
    let file = user.create(ROOT, name, OpenFlags::READ_WRITE).await.unwrap();
    assert_eq!(file.opened.layout, STRIPED);
    user.write(&file, 0, &[1; BYTES as usize]).await;
    assert_eq!(user.report(&file, BYTES, Time::now()).await.size, BYTES);
    file
}

pub async fn assert_ones_end_at(user: &User<'_>, file: &OpenFile, end: u64) {
    let data = user.read(file, 0, 2 * BYTES).await;
    let (ones, zeroes) = data.split_at(end as usize);
    assert!(ones.iter().all(|&byte| byte == 1), "a byte before {end} is lost");
    assert!(zeroes.iter().all(|&byte| byte == 0), "a byte past {end} is left");
}

#[test]
fn truncation_cuts_every_object_before_it_answers() {
    simulate(1, async |cluster| {
        let user = cluster.user(0);
        let file = striped_file(&user, "f").await;
        user.truncate(file.inode, 30_000).await.unwrap();
        assert_ones_end_at(&user, &file, 30_000).await;
        user.close(&file).await;
        user.truncate(file.inode, 5000).await.unwrap();
        assert_eq!(user.truncate(file.inode, BYTES).await.unwrap().size, BYTES);
        assert_ones_end_at(&user, &file, 5000).await;
        let emptied =
            user.create(ROOT, "f", OpenFlags::WRITE_ONLY | OpenFlags::TRUNCATE).await.unwrap();
        assert_eq!((emptied.inode, emptied.opened.attributes.size), (file.inode, 0));
        assert_ones_end_at(&user, &file, 0).await;
        user.close(&emptied).await;
        user.unlink(ROOT, "f").await.unwrap();
        eventually(async || cluster.data_objects().await == 0).await;
    });
}

#[test]
fn the_next_proxy_finishes_a_truncation_unasked() {
    simulate(2, async |cluster| {
        let (user, watcher) = (cluster.user(0), cluster.user(0));
        let file = striped_file(&user, "f").await;
        cluster.valve.shut(|message| mutates(DATA, message));
        let halfway = matches!(
            select(pin!(user.truncate(file.inode, 100)), pin!(cluster.valve.holds_something()))
                .await,
            Either::Right(_)
        );
        assert!(halfway);
        assert!(timeout(Duration::from_secs(1), watcher.stat(file.inode)).await.is_err());
        cluster.crash_proxy(0).await;
        cluster.valve.open();
        cluster.start_proxy(0).await;
        eventually(async || !user.read(&file, 100, BYTES).await.contains(&1)).await;
        assert_eq!(watcher.stat(file.inode).await.unwrap().size, 100);
        assert_ones_end_at(&user, &file, 100).await;
    });
}

#[test]
fn a_deposed_proxys_late_truncation_spares_newer_data() {
    simulate(3, async |cluster| {
        let (user, first) = (cluster.user(0), cluster.active_proxy());
        let file = striped_file(&user, "f").await;
        cluster.start_proxy(1).await;
        cluster.valve.shut(|message| mutates(DATA, message));
        select(pin!(user.truncate(file.inode, 0)), pin!(cluster.valve.holds_something())).await;
        cluster.valve.shut(|_| true);
        eventually(async || cluster.active_proxy() != first).await;
        assert_eq!(cluster.user(0).stat(file.inode).await.unwrap().size, 0);
        user.write(&file, 0, &[1; BYTES as usize]).await;
        cluster.valve.shut(is_for_monitor);
        sleep(Duration::from_secs(1)).await;
        assert_ones_end_at(&user, &file, BYTES).await;
    });
}

#[test]
fn growth_keeps_what_a_live_writer_has_not_yet_reported() {
    simulate(5, async |cluster| {
        let (writer, user) = (cluster.user(0), cluster.user(0));
        let file = striped_file(&writer, "f").await;
        writer.write(&file, BYTES, &[1; BYTES as usize]).await;
        user.truncate(file.inode, BYTES + 7).await.unwrap();
        assert_eq!(writer.report(&file, 2 * BYTES, Time::now()).await.size, BYTES + 7);
        assert_ones_end_at(&user, &file, BYTES + 7).await;
    });
}

#[test]
fn a_late_report_undoes_no_truncation_but_later_writes_count() {
    simulate(6, async |cluster| {
        let (writer, user) = (cluster.user(0), cluster.user(0));
        let file = striped_file(&writer, "f").await;
        user.truncate(file.inode, 10).await.unwrap();
        assert_eq!(writer.report(&file, BYTES, Time::default()).await.size, 10);
        writer.write(&file, 20_000, b"new").await;
        assert_eq!(writer.report(&file, BYTES, Time::now()).await.size, 20_003);
        assert_eq!(writer.report(&file, 5, Time::now()).await.size, 20_003);
    });
}

#[test]
fn a_late_report_undoes_no_utimes_but_later_writes_count() {
    simulate(7, async |cluster| {
        let user = cluster.user(0);
        let file = striped_file(&user, "f").await;
        user.write(&file, BYTES, b"more").await;
        let (written_at, old) = (Time::now(), Time { seconds: -5, nanoseconds: 6 });
        user.change(file.inode, |changes| changes.modified = Some(NewTime::At(old))).await.unwrap();
        let after = user.report(&file, BYTES + 4, written_at).await;
        assert_eq!((after.size, after.modified), (BYTES + 4, old));
        assert!(user.report(&file, 1, Time::now()).await.modified > written_at);
    });
}

#[test]
fn a_huge_sparse_file_is_truncated_and_reclaimed_by_listing() {
    simulate(8, async |cluster| {
        let user = cluster.user(0);
        let file = user.create(ROOT, "f", OpenFlags::WRITE_ONLY).await.unwrap();
        let end = file.opened.layout.max_file_bytes();
        assert_eq!(user.truncate(file.inode, end + 1).await, Err(Errno::EFBIG));
        for offset in [0, end / 2, end - 1] {
            user.write(&file, offset, &[1]).await;
        }
        user.report(&file, end, Time::now()).await;
        user.close(&file).await;
        user.truncate(file.inode, end - 1).await.unwrap();
        user.truncate(file.inode, 1).await.unwrap();
        for (offset, byte) in [(0, 1), (end / 2, 0), (end - 1, 0)] {
            assert_eq!(user.read(&file, offset, 1).await, [byte]);
        }
        user.unlink(ROOT, "f").await.unwrap();
        eventually(async || cluster.data_objects().await == 0).await;
    });
}

#[test]
fn a_replaced_file_lives_until_its_last_close() {
    simulate(9, async |cluster| {
        let (writer, reader) = (cluster.user(0), cluster.user(0));
        let file = striped_file(&writer, "f").await;
        let reading = reader.open(file.inode, OpenFlags::READ_ONLY).await.unwrap();
        writer.close(&file).await;
        writer.touch(ROOT, "g", 0o644).await.unwrap();
        writer.rename((ROOT, "g"), (ROOT, "f"), RenameMode::Replace).await.unwrap();
        sleep(PAST_GRACE).await;
        assert_eq!(reader.stat(file.inode).await.unwrap().links, 0);
        assert_ones_end_at(&reader, &file, BYTES).await;
        reader.close(&reading).await;
        eventually(async || reader.stat(file.inode).await == Err(Errno::ESTALE)).await;
        assert_eq!(cluster.data_objects().await, 0);
    });
}

#[test]
fn after_a_restart_only_the_files_that_are_reopened_live_on() {
    simulate(10, async |cluster| {
        let user = cluster.user(0);
        let (kept, lost) = (striped_file(&user, "kept").await, striped_file(&user, "lost").await);
        let reopen = |file: &OpenFile| Reopen {
            files: vec![Held { open: file.open, inode: file.inode, flags: OpenFlags::READ_WRITE }]
                .into(),
            capabilities: Vec::new().into(),
        };
        user.unlink(ROOT, "lost").await.unwrap();
        cluster.restart_proxy().await;
        cluster.user(0).unlink(ROOT, "kept").await.unwrap();
        sleep(Duration::from_secs(5)).await;
        assert_eq!(user.call(reopen(&kept)).await.unwrap().0, []);
        sleep(PAST_GRACE).await;
        assert_eq!(user.call(reopen(&lost)).await.unwrap().0, [lost.open]);
        assert_eq!(cluster.data_objects().await, 6);
        assert_ones_end_at(&user, &kept, BYTES).await;

        // What it never reported is reclaimed too.
        user.write(&kept, 1 << 30, b"far").await;
        user.disconnect();
        eventually(async || cluster.data_objects().await == 0).await;
    });
}
