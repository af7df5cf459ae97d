//! What a copy keeps, and what it leaves alone.

use std::fs;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, mkdirat, openat};

use crate::harness::{assert_contains, succeed};
use crate::site::Site;
use crate::tree::{self, make_large, make_varied};

#[test]
fn everything_is_kept_and_a_second_run_copies_nothing() {
    let site = Site::new();
    make_varied(&site.at("src"));
    let first = site.copy("src dst");
    site.assert_copied();
    assert_eq!((first.files, first.skipped_files), (first.found_files, 0));
    assert_eq!(first.bytes + first.skipped_bytes, first.found_bytes);

    let second = site.copy("src/ dst/");
    site.assert_copied();
    assert_eq!((second.files, second.bytes, second.skipped_files), (0, 0, first.files));
}

#[test]
fn parts_that_race_copy_each_thing_once() {
    let site = Site::new();
    make_varied(&site.at("src"));
    let whole = site.copy("src reference");
    let parts = site.copy_in_parts(&[("src", "dst"), ("src/", "dst/"), ("./src/.", "./dst")]);
    assert!(!site.at("dst/large").exists());
    let finish = site.copy("src dst --finish");
    site.assert_copied();
    assert!(parts.iter().all(|part| part.files > 0 && part.skipped_files == 0), "{parts:?}");
    assert_eq!(parts.iter().map(|part| part.bytes).sum::<u64>(), whole.bytes);
    assert_eq!(parts.iter().map(|part| part.files).sum::<u64>() + finish.files, whole.files);
}

#[test]
fn a_file_or_a_link_can_be_the_source() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 2);
    site.sh("echo small > src/small; ln -s . src/link; mkdir dst");
    for name in ["large", "small", "link"] {
        let words = format!("src/{name} dst/{name}");
        site.copy_in_parts(&[words.split_once(' ').unwrap(); 2]);
        site.copy(&format!("{words} --finish"));
    }
    site.sh("touch -r src dst");
    site.assert_copied();
}

#[test]
fn an_ordinary_user_can_update_what_is_read_only() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 1);
    site.sh("mkdir src/d; echo old | tee src/d/f > src/d/g; chmod -R a-w src");
    succeed(&mut site.unprivileged_cp("src dst"));
    site.sh("chmod -R u+w src; echo newer > src/d/f; echo more >> src/large
             setfattr -n user.k -v v src/d/g src/d; chmod -R a-w src");
    succeed(&mut site.unprivileged_cp("src dst"));
    site.assert_copied();
}

#[test]
fn changes_to_attributes_and_links_alone_are_carried_over() {
    let site = Site::new();
    site.sh("cd src; echo x | tee a b > c; ln a parted; setfattr -n user.old -v 1 b; ln -s a l");
    site.copy("src dst");
    site.sh("cd src; setfattr -x user.old b; chmod 600 b; ln -f c d; ln -sf b l
             cp -p --remove-destination a copy; mv copy parted");
    site.copy("src dst");
    site.assert_copied();
}

#[test]
fn links_in_the_destination_lead_no_write_elsewhere() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 1);
    site.sh("mkdir src/d dst outside; echo new | tee src/d/f src/soft src/hard > src/twin
             echo precious | tee outside/f > outside/g; cp -p src/twin outside; chmod 600 src/twin
             truncate -s 40M src/void; cp -p src/void outside; chmod 600 src/void; ln outside/void dst
             ln -s ../outside dst/d; ln -s ../outside/f dst/soft; ln -s ../outside/f dst/large
             ln outside/g dst/hard; ln outside/twin dst/twin");
    let before = tree::describe(&site.at("outside"));
    site.copy("src dst");
    site.assert_copied();
    assert_eq!(tree::describe(&site.at("outside")), before);
}

#[test]
fn a_link_never_replaces_what_it_leads_to() {
    let site = Site::new();
    site.sh("mkdir -p dst/mesh; echo precious | tee dst/{input,far,mesh/f} > elsewhere
             ln -s ../elsewhere dst/link; ln -s $PWD/dst/{input,mesh,link} src
             ln -s dst/far hop; ln -s ../hop src/far; touch -r src dst");
    let before = tree::describe(&site.at("dst"));
    site.copy_in_parts(&[("src", "dst"); 2]);
    site.copy("src dst --finish");
    let said = site.sh("$PENSTOCK cp src/input dst/input 2>&1");
    assert_contains(&said, "warning: src/input is a link to dst/input, which stays as it is");
    assert_eq!(tree::describe(&site.at("dst")), before);
}

#[test]
fn what_else_the_destination_holds_stays() {
    let site = Site::new();
    site.sh("echo new > src/f; mkdir dst; echo mine | tee dst/other > dst/.penstock-cp.notes");
    site.copy("src dst");
    assert_eq!(site.sh("cd dst; cat f other .penstock-cp.notes"), "new\nmine\nmine\n");
}

#[test]
fn a_tree_may_be_deeper_than_a_path_can_say() {
    const DEPTH: usize = 600;
    let site = Site::new();
    let mut level = openat(CWD, site.at("src"), OFlags::CLOEXEC, Mode::empty()).unwrap();
    for _ in 0..DEPTH {
        mkdirat(&level, "directory", Mode::RWXU).unwrap();
        level = openat(&level, "directory", OFlags::CLOEXEC, Mode::empty()).unwrap();
    }
    openat(&level, "a", OFlags::CREATE | OFlags::CLOEXEC, Mode::RUSR).unwrap();
    linkat(&level, "a", &level, "b", AtFlags::empty()).unwrap();
    fs::write(site.at("src/last"), "last").unwrap();

    site.sh("ulimit -Sn 256; $PENSTOCK cp src dst");
    let list = |root| site.sh(&format!("find {root} -printf '%d %y %n %m %T@\\n' | sort"));
    assert_eq!(list("dst").lines().count(), DEPTH + 4);
    assert_eq!(list("dst"), list("src"));
    site.sh("rm -rf src dst");
}
