//! Locks and appends, between two mounts.

use std::fs::{self, File, TryLockError};
use std::io::{BufRead, BufReader, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{self, Child, Stdio};
use std::thread;

use libc::{F_RDLCK, F_UNLCK, F_WRLCK};
use nix::errno::Errno;
use nix::fcntl::FcntlArg::{F_GETLK, F_OFD_SETLK, F_OFD_SETLKW, F_SETLK, F_SETLKW};
use nix::fcntl::fcntl;
use penstock_client::{Client, Config, LockMode, LockTarget, OpenOptions};
use penstock_p9p::Inode;
use rustix::fs::{FlockOperation, flock};
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::wait_for;
use crate::rig::{MIB, Mount, Rig, open_to_write};

/// A length of zero reaches past any end.
fn span(kind: i32, start: i64, length: i64) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: length, l_pid: 0 }
}

fn everything(kind: i32) -> libc::flock {
    span(kind, 0, 0)
}

/// The kind, start, length and process of what obstructs a write lock on the whole file.
fn obstacle(file: &File) -> Option<(i32, i64, i64, u32)> {
    let mut lock = everything(F_WRLCK);
    fcntl(file, F_GETLK(&mut lock)).unwrap();
    let kind = i32::from(lock.l_type);
    (kind != F_UNLCK).then_some((kind, lock.l_start, lock.l_len, lock.l_pid as u32))
}

fn open_on_both(rig: &Rig) -> [File; 2] {
    [&rig.a, &rig.b].map(|mount| open_to_write(&mount.at("file")))
}

fn is_free(mount: &Mount) -> bool {
    let status = mount.shell("flock -n -E 9 file true").status().unwrap();
    assert!(matches!(status.code(), Some(0 | 9)), "{status}");
    status.success()
}

/// A process that holds `flock` on the file, or waits for it, and is killed when this is dropped.
struct Locker(Child);

impl Locker {
    fn start(mount: &Mount) -> Self {
        let mut shell = mount.shell("exec flock --no-fork file sh -c 'echo locked; read line'");
        Self(shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    fn holding(mount: &Mount) -> Self {
        let mut locker = Self::start(mount);
        locker.await_lock();
        locker
    }

    fn waiting(mount: &Mount) -> Self {
        let locker = Self::start(mount);
        wait_for("the call to flock", || {
            let call = fs::read_to_string(format!("/proc/{}/syscall", locker.0.id())).unwrap();
            call.starts_with(&format!("{} ", libc::SYS_flock)).then_some(())
        });
        locker
    }

    fn await_lock(&mut self) {
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "locked\n");
    }
}

impl Drop for Locker {
    fn drop(&mut self) {
        let _ = self.0.kill();
        if !thread::panicking() {
            wait_for("the locker's death", || self.0.try_wait().unwrap());
        }
    }
}

#[test]
fn flock_refuses_others_and_passes_to_a_waiter_when_its_holder_is_killed() {
    let rig = Rig::start();
    let holder = Locker::holding(&rig.a);
    assert!(!is_free(&rig.a) && !is_free(&rig.b));

    let timed_out = rig.b.shell("flock -w 0.3 -E 9 file true").status().unwrap();
    assert_eq!(timed_out.code(), Some(9));
    drop(Locker::waiting(&rig.b));

    let mut waiter = Locker::waiting(&rig.b);
    drop(holder);
    waiter.await_lock();
    assert!(!is_free(&rig.a));
    drop(waiter);
    rig.a.sh("flock --shared file flock -n --shared file true");
}

#[test]
fn flock_and_fcntl_do_not_conflict_even_on_one_open_file() {
    let rig = Rig::start();
    let [a, b] = open_on_both(&rig);
    flock(&a, FlockOperation::LockExclusive).unwrap();
    assert_eq!(obstacle(&b), None);
    fcntl(&a, F_OFD_SETLK(&everything(F_WRLCK))).unwrap();
    fcntl(&a, F_OFD_SETLK(&everything(F_UNLCK))).unwrap();
    assert!(!is_free(&rig.b));

    fcntl(&a, F_OFD_SETLK(&everything(F_WRLCK))).unwrap();
    flock(&a, FlockOperation::Unlock).unwrap();
    assert!(is_free(&rig.b));
    assert_eq!(fcntl(&b, F_SETLK(&everything(F_RDLCK))), Err(Errno::EAGAIN));
}

#[test]
fn any_close_ends_a_posix_lock_and_only_the_last_ends_the_other_kinds() {
    let rig = Rig::start();
    let [a, b] = open_on_both(&rig);
    fcntl(&a, F_SETLK(&span(F_WRLCK, 5, 10))).unwrap();
    a.write_all_at(b"written under the lock", 0).unwrap();
    rig.a.sh("cat file");
    assert_eq!(obstacle(&b), Some((F_WRLCK, 5, 10, 0)));
    drop(File::open(rig.a.at("file")).unwrap());
    assert_eq!(obstacle(&b), None);
    assert_eq!(fs::read(rig.b.at("file")).unwrap(), b"written under the lock");

    let reader = File::open(rig.a.at("file")).unwrap();
    fcntl(&reader, F_OFD_SETLK(&span(F_RDLCK, 7, 0))).unwrap();
    flock(&reader, FlockOperation::LockExclusive).unwrap();
    drop(reader.try_clone().unwrap());
    assert_eq!(obstacle(&a), Some((F_RDLCK, 7, 0, process::id())));
    assert!(!is_free(&rig.b));
    drop(reader);
    fcntl(&b, F_SETLKW(&everything(F_WRLCK))).unwrap();
    flock(&b, FlockOperation::LockExclusive).unwrap();
}

#[test]
fn a_lock_outlives_the_proxy_and_not_its_mount() {
    let rig = Rig::start();
    let _holder = Locker::holding(&rig.a);
    let mut waiter = Locker::waiting(&rig.b);
    rig.cluster.kill("proxy.0");
    rig.cluster.up();
    assert!(!is_free(&rig.b));
    rig.a.end_with(Signal::KILL);
    waiter.await_lock();
}

#[test]
fn locks_in_two_districts_pass_to_the_standby_when_their_proxy_is_killed() {
    let rig = Rig::with(&["--proxies", "3", "--standbys", "1"]);
    // New directories go to each district in turn, and a file lives with its name.
    let names = ["one/file", "two/file"];
    rig.a.sh("mkdir one two; touch one/file two/file");
    let homes = names.map(|name| Inode(fs::metadata(rig.a.at(name)).unwrap().ino()).home());
    assert_ne!(homes[0], homes[1]);
    let [held, wanted] =
        [&rig.a, &rig.b].map(|mount| names.map(|name| open_to_write(&mount.at(name))));
    for file in &held {
        fcntl(file, F_OFD_SETLK(&span(F_WRLCK, 5, 10))).unwrap();
        file.lock().unwrap();
    }

    for home in homes {
        let server = |status: &Value| {
            status["filesystems"][0]["districts"][usize::from(home.0)]["proxy"].as_u64()
        };
        let status = rig.cluster.wait_for_health();
        let districts = status["filesystems"][0]["districts"].as_array().unwrap();
        let standby = (0..3).find(|&id| districts.iter().all(|district| district["proxy"] != id));
        assert_eq!((districts.len(), standby.is_some()), (2, true));
        rig.cluster.kill(&format!("proxy.{}", server(&status).unwrap()));
        for file in &wanted {
            assert_eq!(obstacle(file), Some((F_WRLCK, 5, 10, 0)));
            assert!(matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)));
        }
        rig.cluster.wait_for_status("the standby's turn", |status| server(status) == standby);
        rig.cluster.up();
    }

    for (held, wanted) in held.iter().zip(&wanted) {
        held.write_all_at(b"still mine", 5).unwrap();
        fcntl(held, F_OFD_SETLK(&everything(F_UNLCK))).unwrap();
        fcntl(wanted, F_SETLK(&everything(F_WRLCK))).unwrap();
        let mut seen = [0; 10];
        wanted.read_exact_at(&mut seen, 5).unwrap();
        assert_eq!(&seen, b"still mine");
        held.unlock().unwrap();
        wanted.try_lock().unwrap();
    }
}

#[test]
fn a_waiter_does_not_keep_its_mount_from_ending() {
    let rig = Rig::start();
    let _holder = Locker::holding(&rig.a);
    let _waiter = Locker::waiting(&rig.b);
    rig.b.end_with(Signal::TERM);
}

#[test]
fn a_counter_is_exact_under_each_kind_of_lock() {
    const INCREMENTS: u64 = 25;
    type Change = fn(&File, i32);
    let kinds: [Change; 3] = [
        |file, kind| assert_eq!(fcntl(file, F_SETLKW(&everything(kind))), Ok(0)),
        |file, kind| assert_eq!(fcntl(file, F_OFD_SETLKW(&everything(kind))), Ok(0)),
        |file, kind| if kind == F_UNLCK { file.unlock() } else { file.lock() }.unwrap(),
    ];
    let rig = Rig::start();
    fs::write(rig.a.at("file"), 0u64.to_le_bytes()).unwrap();
    let count = |file: &File, change: Change| {
        for _ in 0..INCREMENTS {
            change(file, F_WRLCK);
            let mut count = [0; 8];
            file.read_exact_at(&mut count, 0).unwrap();
            file.write_all_at(&(u64::from_le_bytes(count) + 1).to_le_bytes(), 0).unwrap();
            change(file, F_UNLCK);
        }
    };
    let files = open_on_both(&rig);
    for change in kinds {
        thread::scope(|scope| {
            for file in &files {
                scope.spawn(move || count(file, change));
            }
        });
    }
    assert_eq!(fs::read(rig.b.at("file")).unwrap(), (6 * INCREMENTS).to_le_bytes());
}

#[test]
fn taking_a_lock_refreshes_the_size_that_the_kernel_has() {
    let rig = Rig::start();
    let files = open_on_both(&rig);
    for (size, file) in (0..6).zip(files.iter().cycle()) {
        fcntl(file, F_SETLKW(&everything(F_WRLCK))).unwrap();
        assert_eq!(file.metadata().unwrap().len(), size);
        file.write_all_at(b"x", size).unwrap();
        assert_eq!(file.metadata().unwrap().len(), size + 1);
        fcntl(file, F_SETLK(&everything(F_UNLCK))).unwrap();
    }
}

#[test]
fn the_library_shares_locks_and_appends_with_a_mount() {
    let rig = Rig::start();
    let client = Client::connect(&Config::load(&rig.cluster.config()).unwrap()).unwrap();
    let mounted = open_to_write(&rig.a.at("file"));
    let file = client.open("file", OpenOptions::read_write()).unwrap();
    file.lock(3..=4, LockMode::Shared).unwrap();
    file.try_lock(LockTarget::File, LockMode::Exclusive).unwrap();
    assert_eq!(obstacle(&mounted), Some((F_RDLCK, 3, 2, 0)));
    assert!(!is_free(&rig.a));
    file.unlock(..).unwrap();
    fcntl(&mounted, F_SETLK(&span(F_WRLCK, 1, 9))).unwrap();
    assert_eq!(file.find_lock(.., LockMode::Shared).unwrap().unwrap().lock.range(), 1..10);

    assert_eq!(file.append(b"one\n"), Ok(0));
    rig.b.sh("echo two >> file");
    assert_eq!(file.append(b"three\n"), Ok(8));
    file.close().unwrap();
    assert!(is_free(&rig.a));
    assert_eq!(rig.b.sh("cat file"), "one\ntwo\nthree\n");
}

#[test]
fn appends_from_both_mounts_land_whole_and_once() {
    const RECORDS: u8 = 60;
    let bytes_of = |mark: u8| if mark.is_multiple_of(8) { MIB } else { 97 * usize::from(mark) };
    let rig = Rig::start();
    let appender = |mount: &Mount, first: u8| {
        let mut log = File::options().append(true).create(true).open(mount.at("log")).unwrap();
        for mark in first..first + RECORDS {
            // Off a page boundary, so that the kernel has to cut the longest in two.
            let record = &vec![mark; 1 + bytes_of(mark)][1..];
            assert_eq!(log.write(record).unwrap(), record.len());
        }
    };
    thread::scope(|scope| {
        for (index, mount) in (0..).zip([&rig.a, &rig.b, &rig.a, &rig.b]) {
            scope.spawn(move || appender(mount, 1 + index * RECORDS));
        }
    });
    let log = fs::read(rig.a.at("log")).unwrap();
    let mut records = Vec::from_iter(log.chunk_by(u8::eq).map(|run| (run[0], run.len())));
    records.sort_unstable();
    assert_eq!(records, Vec::from_iter((1..=4 * RECORDS).map(|mark| (mark, bytes_of(mark)))));

    let mut alone = File::options().append(true).open(rig.b.at("log")).unwrap();
    assert_eq!(alone.metadata().unwrap().len(), log.len() as u64);
    alone.write_all(b"end").unwrap();
    assert_eq!(alone.stream_position().unwrap(), log.len() as u64 + 3);
}
