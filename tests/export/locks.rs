//! Locks and appends, across mounts.

use std::fs::{self, File};
use std::io::Write;
use std::thread;

use penstock_client::{Errno, Error, LockMode, OpenOptions};

use crate::harness::wait_for;
use crate::mounts::open_to_write;
use crate::rig::Rig;

#[test]
fn a_lock_keeps_others_out_under_any_name_until_its_file_is_closed() {
    let rig = Rig::start();
    let holder = open_to_write(&rig.a.at("file"));
    holder.lock().unwrap();
    fs::hard_link(rig.b.at("file"), rig.b.at("link")).unwrap();
    let rival = open_to_write(&rig.b.at("link"));
    assert!(matches!(rival.try_lock(), Err(fs::TryLockError::WouldBlock)));
    drop(holder);
    wait_for("the lock's end", || rival.try_lock().ok());

    let [one, other] =
        [(); 2].map(|()| rig.client().open("file", OpenOptions::read_write()).unwrap());
    one.lock(0..10, LockMode::Exclusive).unwrap();
    other.try_lock(10..20, LockMode::Exclusive).unwrap();
    assert_eq!(other.try_lock(9..10, LockMode::Shared), Err(Error::Refused(Errno::EAGAIN)));
    assert_eq!(other.find_lock(.., LockMode::Shared).unwrap().unwrap().lock.range(), 0..10);
}

#[test]
fn a_counter_that_two_mounts_raise_under_a_lock_loses_nothing() {
    let rig = Rig::start();
    fs::write(rig.a.at("count"), "0").unwrap();
    let raise =
        "for i in $(seq 15); do flock count sh -c 'n=$(cat count); echo $((n + 1)) > count'; done";
    thread::scope(|scope| {
        scope.spawn(|| rig.a.sh(raise));
        rig.b.sh(raise);
    });
    assert_eq!(fs::read_to_string(rig.backing("count")).unwrap(), "30\n");
}

#[test]
fn appends_from_two_mounts_land_whole_and_once() {
    let rig = Rig::start();
    let line = |rank, turn| format!("{rank} {turn:03} {}\n", "x".repeat(turn * 7));
    thread::scope(|scope| {
        for (rank, mount) in [&rig.a, &rig.b].into_iter().enumerate() {
            scope.spawn(move || {
                let mut log =
                    File::options().create(true).append(true).open(mount.at("log")).unwrap();
                for turn in 0..200 {
                    log.write_all(line(rank, turn).as_bytes()).unwrap();
                    if turn % 10 == 9 {
                        log.sync_all().unwrap();
                    }
                }
            });
        }
    });
    let log = fs::read_to_string(rig.backing("log")).unwrap();
    let mut lines = Vec::from_iter(log.split_inclusive('\n'));
    lines.sort_by_key(|line| line.as_bytes()[0]);
    assert_eq!(lines, Vec::from_iter((0..400).map(|index| line(index / 200, index % 200))));
}
