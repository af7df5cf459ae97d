//! Locks and appends, across mounts.

use std::fs::{self, File};
use std::io::Write;
use std::thread;

use penstock_client::{Errno, Error, LockMode, OpenOptions};
use penstock_p9p::message::{Close, Relock, Reopen, Resume, SetLock};
use penstock_p9p::{
    Claim, Claims, ClientId, Closing, FileLock, Held, LockFamily, LockOwner, OpenFlags, OpenId,
};

use crate::harness::wait_for;
use crate::mounts::open_to_write;
use crate::rig::Rig;
use crate::wire::connect;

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
fn a_lock_outlives_its_connection_but_not_its_opening() {
    let rig = Rig::start();
    fs::write(rig.a.at("file"), "").unwrap();
    let (client, rival) = (rig.client(), open_to_write(&rig.b.at("file")));
    let inode = client.stat("file").unwrap().inode;
    let (open, flags) = (OpenId(0), OpenFlags::READ_WRITE);
    let owner = LockOwner { family: LockFamily::Whole, id: 1 };
    let claim = Claim { open, lock: FileLock::whole(owner, LockMode::Exclusive) };
    let come_back = |connection, closes: bool| {
        let session = client.with_objects(async move |objects| {
            let session = connect(&objects).await;
            session.call(Resume { client: ClientId(7), connection }).await.unwrap();
            let reopen = Reopen {
                files: vec![Held { open, inode, flags }].into(),
                capabilities: Vec::new().into(),
            };
            assert!(session.call(reopen).await.unwrap().is_empty());
            let locked = match connection {
                0 => session.call(SetLock { inode, claim, ticket: None }).await.map(drop),
                _ => session.call(Relock { inode, claims: Claims::default().with(claim) }).await,
            };
            if closes {
                session.call(Close { open, closing: Closing::Clean }).await.unwrap();
            }
            locked
        });
        session.unwrap()
    };
    for connection in 0..2 {
        assert_eq!(come_back(connection, false), Ok(()));
        assert!(matches!(rival.try_lock(), Err(fs::TryLockError::WouldBlock)));
    }
    assert_eq!(come_back(2, true), Ok(()));
    rival.try_lock().unwrap();
    assert_eq!(come_back(3, true), Err(Errno::ENOLCK.into()));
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
