//! Copies that go on from where another stopped, and files that only look copied.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::thread;
use std::time::Duration;

use crate::harness::{assert_contains, refusal, succeed, wait_for};
use crate::rig::{open_to_write, pattern};
use crate::site::{Site, outcome};
use crate::tree::{ISLAND, RANGE, contents, make_large, make_varied};

fn hidden_file(site: &Site) -> PathBuf {
    site.at(site.sh("ls -d dst/.penstock-cp.*").trim())
}

/// Returns whether it succeeded before it had written so much.
fn kill_after(mut copy: Child, bytes: u64) -> bool {
    loop {
        if let Some(status) = copy.try_wait().unwrap() {
            assert!(status.success(), "{status}");
            return true;
        }
        let counts = fs::read_to_string(format!("/proc/{}/io", copy.id())).unwrap_or_default();
        let written = counts.lines().find_map(|line| line.strip_prefix("wchar: "));
        if written.is_some_and(|written| written.parse::<u64>().unwrap() > bytes) {
            copy.kill().unwrap();
            return copy.wait().unwrap().success();
        }
        thread::sleep(Duration::from_micros(200));
    }
}

#[test]
fn runs_that_are_killed_add_up_to_a_copy_and_never_show_half_a_file() {
    // On a busy machine, a whole copy can slip by unseen.
    wait_for("a copy that is killed", || (kills_until_copied() > 0).then_some(()));
}

fn kills_until_copied() -> u32 {
    let site = Site::new();
    site.sh("mkdir dst");
    let names = Vec::from_iter((0..12).map(|number| format!("file{number}")));
    for (seed, name) in (0..).zip(&names) {
        match seed % 6 {
            0 => make_large(&site.at(&format!("src/{name}")), seed, 16),
            _ => fs::write(site.at(&format!("src/{name}")), pattern(seed, 300_000)).unwrap(),
        }
        fs::write(site.at(&format!("dst/{name}")), "old").unwrap();
    }
    let old = contents(&site.at("dst/file0"));
    let of = |root: &str, name: &str| contents(&site.at(root).join(name));

    // No run may write as much as one large file holds.
    let start = || site.cp("src dst --threads 2").stdout(Stdio::null()).spawn().unwrap();
    let mut kills = 0;
    while !kill_after(start(), 6 * ISLAND) {
        kills += 1;
        assert!(kills < 100, "the runs make no headway");
        for name in &names {
            let found = of("dst", name);
            assert!(found == old || found == of("src", name), "{name} is neither old nor new");
        }
    }
    site.assert_copied();
    kills
}

#[test]
fn another_number_of_parts_copies_only_what_is_missing() {
    let site = Site::new();
    make_varied(&site.at("src"));
    let whole = site.copy("src reference");
    let first = site.copy("src dst --part 1/3");
    assert_contains(
        &refusal(&mut site.cp("src dst --finish")),
        "cannot finish src/large: the copy",
    );
    assert!(!site.at("dst/large").exists());

    let rest = site.copy_in_parts(&[("src", "dst"); 2]);
    assert_eq!(first.bytes + rest[0].bytes + rest[1].bytes, whole.bytes);
    site.copy("src dst --finish");
    site.assert_copied();
}

#[test]
fn a_finish_that_was_killed_after_cutting_off_the_marks_loses_nothing() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 2);
    site.copy("src dst --part 0/1");
    let whole = hidden_file(&site).with_extension("whole");
    fs::rename(hidden_file(&site), &whole).unwrap();
    site.sh(&format!("truncate -r src/large {0}; chmod 444 {0}", whole.display()));

    let lines = succeed(&mut site.unprivileged_cp("src dst --json"));
    assert_eq!(outcome(&lines).bytes, 0);
    site.assert_copied();
}

#[test]
fn ranges_of_an_older_source_are_neither_used_nor_left() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 2);
    make_large(&site.at("src/removed"), 2, 1);
    site.sh("touch -d @1.5 src/large");
    site.copy("src dst --part 0/1");
    make_large(&site.at("src/large"), 7, 2);
    site.sh("touch -d @1.5 src/large; rm src/removed");
    assert_contains(&refusal(&mut site.cp("src dst --finish")), "src/large");
    site.copy("src dst");
    site.assert_copied();
}

#[test]
fn a_copy_from_another_source_keeps_its_ranges() {
    let site = Site::new();
    site.sh("mkdir other; echo x > other/x");
    make_large(&site.at("src/large"), 1, 1);
    site.copy("src dst --part 0/1");
    site.copy("other dst");
    site.copy("src dst --finish");
    assert_eq!(site.sh("ls -A dst"), "large\nx\n");
}

#[test]
fn a_change_that_keeps_the_size_and_the_time_is_copied() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 3);
    site.sh("echo aaaa > src/small; touch -d @5.25 src/*");
    site.copy("src dst");
    open_to_write(&site.at("src/large")).write_all_at(&[1; 4096], RANGE + RANGE / 2).unwrap();
    site.sh("echo bbbb > src/small; touch -d @5.25 src/*");
    site.copy_in_parts(&[("src", "dst"); 3]);
    site.copy("src dst --finish");
    site.assert_copied();
}

#[test]
fn whole_seconds_prove_nothing_and_a_checksum_finds_the_rest() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 1);
    site.sh("echo aaaa | tee src/coarse > src/fine; touch -d @5 src/coarse");
    site.copy("src dst");
    site.sh("echo bbbb | tee dst/coarse > dst/fine");
    open_to_write(&site.at("dst/large")).write_all_at(b"rot", RANGE / 2).unwrap();
    wait_for("copies that are clearly younger than their sources", || {
        let script = "for f in coarse fine large; do touch -r src/$f dst/$f; done
                      echo $(($(stat -c %Z dst/coarse) - $(stat -c %Z src/coarse)))";
        (site.sh(script).trim().parse::<i64>().unwrap() > 2).then_some(())
    });

    let quick = site.copy("src dst");
    assert_eq!((quick.files, quick.skipped_files), (1, 2));
    assert_eq!(site.sh("cat dst/coarse"), "aaaa\n");
    assert_contains(&refusal(&mut site.cp("src/fine dst/fine --finish --checksum")), "src/fine");
    assert_eq!(site.copy("src dst --checksum").files, 2);
    site.assert_copied();
}

#[test]
fn a_checksum_also_covers_ranges_that_are_not_published_yet() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 2);
    site.copy("src dst --part 0/1");
    open_to_write(&hidden_file(&site)).write_all_at(b"rot", RANGE + RANGE / 2).unwrap();
    assert_eq!(site.copy("src dst --checksum").bytes, ISLAND);
    site.assert_copied();
}

#[test]
fn a_checksum_does_not_trust_what_a_killed_finish_left() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 2);
    site.copy("src dst --part 0/1");
    open_to_write(&hidden_file(&site)).write_all_at(b"rot", 0).unwrap();
    fs::rename(hidden_file(&site), hidden_file(&site).with_extension("whole")).unwrap();
    site.copy("src dst --checksum");
    site.assert_copied();
}

#[test]
fn a_checksum_in_the_parts_alone_tells_another_source_with_the_same_times() {
    let site = Site::new();
    site.sh("mkdir dst; echo aaaa > src/small; echo bbbb > dst/small");
    make_large(&site.at("src/large"), 1, 2);
    make_large(&site.at("dst/large"), 1, 2);
    open_to_write(&site.at("dst/large")).write_all_at(b"other", RANGE).unwrap();
    wait_for("files that are clearly younger than the source", || {
        let script = "for f in small large; do touch -r src/$f dst/$f; done
                      echo $(($(stat -c %Z dst/small) - $(stat -c %Z src/large)))";
        (site.sh(script).trim().parse::<i64>().unwrap() > 2).then_some(())
    });
    site.copy("src dst --checksum --part 0/2");
    site.copy("src dst --checksum --part 1/2");
    site.copy("src dst --finish");
    site.assert_copied();
}
