//! What cannot be copied is named, and nothing is lost.

use std::os::unix::fs::FileExt;
use std::time::Duration;
use std::{fs, thread};

use crate::harness::{assert_contains, refusal, succeed, wait_for};
use crate::rig::{MIB, open_to_write, pattern};
use crate::site::Site;
use crate::tree::{describe, make_large};

#[test]
fn a_request_that_makes_no_sense_changes_nothing() {
    let site = Site::new();
    site.sh("mkdir src/d dir; echo x | tee src/f > file; ln -s src alias; ln -s dir link");
    site.sh("mkfifo pipe; ln -s pipe to-pipe");
    let before = describe(&site.at(""));
    for (words, message) in [
        ("absent dst", "cannot read absent: No such file"),
        ("src src", "it is the source itself"),
        ("src alias/", "it is the source itself"),
        ("src/f src/d/../f", "it is the source itself"),
        ("src src/d/new", "it is inside the source"),
        ("src alias/new/deeper --parents", "it is inside the source"),
        (". dst", "it is inside the source"),
        ("src no/such", "make it, or pass --parents"),
        ("src file", "it is not a directory and the source is"),
        ("src link", "end it with a slash"),
        ("file dir", "it is a directory and the source is not"),
        ("file pipe", "the copy would replace it"),
        ("file to-pipe", "the copy would replace it"),
        ("file dir/", "it ends with a slash"),
        ("src dst --finish", "cannot finish dst"),
        ("src dst --part 2/2", "with I from 0 to N-1"),
        ("src dst --part 0/2 --finish", "cannot be used with"),
        ("src dst --threads 0", "1..=256"),
    ] {
        assert_contains(&refusal(&mut site.cp(words)), message);
        assert_eq!(describe(&site.at("")), before, "{words}");
    }
    site.copy("src no/such --parents");
    site.copy("src link/");
    assert_eq!(site.sh("cat no/such/f dir/f"), "x\nx\n");
}

#[test]
fn a_source_inside_the_destination_is_not_overwritten() {
    let site = Site::new();
    site.sh("mkdir src/src; echo outer > src/f; echo inner > src/src/f");
    assert_contains(&refusal(&mut site.cp("src .")), "./src: it is the source itself");
    assert_eq!(site.sh("cat f src/f"), "outer\nouter\n");
}

#[test]
fn each_thing_that_fails_is_named_once_and_the_rest_is_copied() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 3);
    site.sh("mkdir -p src/closed dst/blocked; echo kept > dst/blocked/f; echo old > dst/secret
             echo x | tee src/{a,blocked,secret} > src/z; chmod 0 src/{closed,large,secret}");
    let output = site.unprivileged_cp("src dst").output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), errors.lines().count()), (Some(1), 4), "{errors}");
    assert_contains(&errors, "cannot read src/secret: Permission denied");
    assert_contains(&errors, "cannot read src/large: Permission denied");
    assert_contains(&errors, "cannot list src/closed: Permission denied");
    assert_contains(&errors, "cannot copy to dst/blocked: it is a directory");
    assert_eq!(site.sh("cd dst; cat a z secret blocked/f"), "x\nx\nold\nkept\n");
}

#[test]
fn a_source_that_is_being_written_is_reported_and_not_published() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 2);
    fs::write(site.at("src/small"), pattern(1, MIB)).unwrap();
    for name in ["small", "large"] {
        let file = open_to_write(&site.at("src").join(name));
        let script = format!("rm -rf dst; mkdir dst; $PENSTOCK cp src/{name} dst/f 2>&1 || ls dst");
        let said = thread::scope(|scope| {
            let copier = scope.spawn(|| {
                // The writer may be kept waiting for the whole of one copy.
                wait_for("a change", || Some(site.sh(&script)).filter(|it| it.contains("changed")))
            });
            while !copier.is_finished() {
                file.write_all_at(b"change", 0).unwrap();
                thread::sleep(Duration::from_millis(1));
            }
            copier.join().unwrap()
        });
        assert_contains(&said, &format!("cannot copy src/{name}: it changed during the copy"));
        assert!(!site.at("dst/f").exists());
    }
}

#[test]
fn a_full_disk_stops_the_copy_and_it_goes_on_once_there_is_room() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 8);
    fs::write(site.at("src/small"), pattern(1, 2 * MIB)).unwrap();
    let script =
        "mkdir disk; mount -t tmpfs -o size=1m tmpfs disk; echo old | tee disk/{large,small}
                  $PENSTOCK cp src disk 2>&1 || echo status $?
                  cat disk/large disk/small
                  mount -o remount,size=16m disk
                  $PENSTOCK cp src disk; diff -r src disk";
    let said = succeed(&mut site.program(&["unshare", "-rm", "bash", "-euc", script]));
    assert_eq!(
        said.matches("No space left on device (os error 28); make room").count(),
        1,
        "{said}"
    );
    assert_contains(&said, "status 1\nold\nold\n");
}

#[test]
fn an_attribute_that_the_destination_cannot_hold_is_one_warning() {
    let site = Site::new();
    site.sh("touch src/{a,b}; setfattr -n user.k -v v src/{a,b}");
    let script =
        "mkdir disk; mount -t ramfs ramfs disk; $PENSTOCK cp src disk 2>&1; diff -r src disk";
    let said = succeed(&mut site.program(&["unshare", "-rm", "bash", "-euc", script]));
    assert_eq!(said.matches("warning: cannot set the attribute user.k").count(), 1, "{said}");
}
