//! Names and attributes, and what becomes of a file that is open while they change.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread;

use rustix::fs::{
    CWD, RenameFlags, XattrFlags, getxattr, listxattr, renameat_with, setxattr, statvfs,
};
use rustix::io::Errno;

use crate::harness::{assert_contains, refusal, wait_for};
use crate::mounts::{MIB, assert_holds, open_to_write, pattern};
use crate::rig::{Rig, names_in};

const SURVEY: &str = "find . -printf '%p %y %m %n %s %U %T@ %l\\n' | sort";

#[test]
fn what_is_made_through_a_mount_is_what_the_tree_has() {
    let rig = Rig::start();
    rig.a.sh("umask 0; mkdir -p d/e gone; echo one > d/e/file; ln d/e/file link; ln -s d/e symlink
              mkfifo pipe; chmod 2750 d; touch -d '1999-01-02 03:04:05.678' link; truncate -s 9 long
              touch -h -d 2001-01-01 symlink; mv d/e d/moved; rmdir gone; : > dropped; rm dropped");
    renameat_with(CWD, rig.b.at("long"), CWD, rig.b.at("d/moved"), RenameFlags::EXCHANGE).unwrap();
    rig.await_names(&["d", "link", "long", "pipe", "symlink"]);
    let survey = rig.home.sh(&format!("cd tree; {SURVEY}"));
    assert_contains(&survey, "./long/file f 666 2 4 ");
    assert_eq!(rig.b.sh(SURVEY), survey);
    let number = |path: std::path::PathBuf| path.metadata().unwrap().ino();
    assert_eq!(number(rig.a.at("link")), number(rig.b.at("long/file")));

    setxattr(rig.a.at("link"), "user.kind", b"text", XattrFlags::CREATE).unwrap();
    assert_eq!(setxattr(rig.b.at("link"), "user.kind", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    for path in [rig.backing("link"), rig.b.at("link")] {
        let mut answer = [0; 64];
        assert_eq!(getxattr(&path, "user.kind", &mut answer), Ok(4));
        assert_eq!(&answer[..4], b"text");
        let bytes = listxattr(&path, &mut answer).unwrap();
        assert_contains(&String::from_utf8_lossy(&answer[..bytes]), "user.kind\0");
    }
    let size = |path| statvfs(path).map(|it| (it.f_blocks * it.f_frsize, it.f_files > 0)).unwrap();
    assert_eq!(size(rig.a.at("d")), size(rig.backing("d")));
}

#[test]
fn the_user_has_no_more_rights_than_in_the_tree() {
    let rig = Rig::start();
    rig.home.sh("cd tree; mkdir -m 555 closed; echo text > file; chmod 0 file");
    for attempt in ["touch closed/file", "cat file", "echo more >> file"] {
        assert_contains(&refusal(rig.a.shell(attempt).env("LC_ALL", "C")), "Permission denied");
    }
}

#[test]
fn a_tree_with_more_files_than_the_proxy_remembers_is_listed_whole_and_keeps_its_numbers() {
    let rig = Rig::start();
    rig.home.sh("./penstock dev down cluster; sed -i 's/^.*proxy]]/&\\ncache = \"1m\"/' cluster/cluster.toml
                 mkdir tree/many tree/home; cd tree/many; seq 5000 | xargs touch; echo kept > ../home/file");
    rig.restart();
    let (home, open) = (File::open(rig.a.at("home")).unwrap(), open_to_write(&rig.a.at("open")));
    let number = || rig.a.at("many/1").metadata().unwrap().ino();
    let before = number();
    assert_eq!(names_in(&rig.b.at("many")), names_in(&rig.backing("many")));
    assert_eq!(number(), before);
    assert_eq!(rustix::fs::statat(&home, "file", rustix::fs::AtFlags::empty()).unwrap().st_size, 5);
    open.write_all_at(b"late", 0).unwrap();
    open.sync_all().unwrap();
    assert_holds(&rig.backing("open"), b"late");
}

/// No data server has the file open before the change, so each must find it by its handle.
#[test]
fn an_open_file_outlives_any_change_to_its_name() {
    let (rig, data) = (Rig::start(), pattern(4, 5 * MIB));
    for (change, left) in [
        ("mv d/file d/other; mv d e", ".\n./e\n./e/other\n"),
        ("rm d/file", ".\n./d\n"),
        ("rm -r d", ".\n"),
        ("echo new > new; mv new d/file", ".\n./d\n./d/file\n"),
        ("rm d/file; mkdir e; mv -T e d", ".\n./d\n"),
        ("ln d/file link; rm d/file link", ".\n./d\n"),
    ] {
        fs::create_dir(rig.a.at("d")).unwrap();
        let file = open_to_write(&rig.a.at("d/file"));
        let reader = File::open(rig.b.at("d/file")).unwrap();
        assert_eq!(rig.b.sh(&format!("{change}; find . | sort")), left);
        file.write_all_at(&data, 0).unwrap();
        file.sync_all().unwrap();
        let mut read = vec![0; data.len()];
        reader.read_exact_at(&mut read, 0).unwrap();
        assert!(read == data, "{change}");
        assert_eq!(file.metadata().unwrap().nlink(), u64::from(left.contains("other")), "{change}");
        rig.b.sh("rm -rf d e");
        drop((file, reader));
        rig.await_names(&[]);
    }
}

#[test]
fn an_open_file_is_followed_when_it_is_renamed_in_the_tree() {
    let rig = Rig::start();
    let file = open_to_write(&rig.a.at("file"));
    rig.home.sh("cd tree; mkdir -p d/e; mv file d/e/moved; echo other > file");
    file.write_all_at(b"mine", 0).unwrap();
    file.sync_all().unwrap();
    assert_holds(&rig.backing("d/e/moved"), b"mine");
    assert_holds(&rig.backing("file"), b"other\n");
}

#[test]
fn files_are_written_while_their_directory_is_renamed_to_and_fro() {
    let rig = Rig::start();
    fs::create_dir(rig.a.at("0")).unwrap();
    let directory = File::open(rig.a.at("0")).unwrap();
    let inside =
        |name| format!("/proc/self/fd/{}/{name}", std::os::fd::AsRawFd::as_raw_fd(&directory));
    let renames = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for name in 0..30 {
                let file = File::create(inside(name)).unwrap();
                file.write_all_at(name.to_string().as_bytes(), 0).unwrap();
                file.sync_all().unwrap();
            }
        });
        let rename =
            |turn: &u32| fs::rename(rig.b.at(&turn.to_string()), rig.b.at(&(turn + 1).to_string()));
        (0..).take_while(|_| !writer.is_finished()).inspect(|turn| rename(turn).unwrap()).count()
    });
    for name in 0..30 {
        assert_holds(&rig.backing(&format!("{renames}/{name}")), name.to_string().as_bytes());
    }
}

#[test]
fn an_orphan_that_could_not_be_removed_at_its_close_goes_with_its_directory() {
    let rig = Rig::start();
    rig.a.sh("mkdir d; : > d/f; exec 3< d/f; rm d/f; chmod 555 d");
    wait_for("the close", || rig.cluster.log("proxy.0").contains("cannot tidy up").then_some(()));
    rig.a.sh("chmod 755 d; rmdir d");
    rig.await_names(&[]);
}
