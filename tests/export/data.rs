//! Files' contents, compared with the tree's.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::Command;
use std::{env, thread};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::harness::{assert_contains, osd_total, succeed, wait_for};
use crate::mounts::{MIB, assert_holds, open_to_write, pattern};
use crate::rig::Rig;

#[test]
fn aligned_data_moves_directly_through_several_servers_and_only_the_proxy_flushes() {
    let (rig, data) = (Rig::with("--osds 2"), pattern(1, 96 * MIB));
    let file = rig.client().create("file").unwrap();
    file.write_at(&data, 0).unwrap();
    file.close().unwrap();
    assert_holds(&rig.backing("file"), &data);
    assert_holds(&rig.b.at("file"), &data);
    let status = rig.await_count("direct_bytes_read", data.len());
    assert_eq!(osd_total(&status, "direct_bytes_written"), data.len() as u64);
    for counter in ["buffered_bytes_written", "buffered_bytes_read", "data_flushes"] {
        assert_eq!(osd_total(&status, counter), 0, "{counter}");
    }
    // Over TCP, what arrives with the head of a message is copied.
    assert!(osd_total(&status, "payload_bytes_copied") < data.len() as u64 / 16, "{status}");
    for osd in status["osds"].as_array().unwrap() {
        assert!(osd["report"]["counters"]["direct_bytes_written"].as_u64() > Some(0), "{status}");
    }
    rig.cluster.wait_for_status("the proxy's flush", |status| {
        status["proxies"][0]["report"]["counters"]["data_flushes"].as_u64() > Some(0)
    });
}

#[test]
fn writers_of_disjoint_bytes_all_keep_them() {
    let rig = Rig::start();
    for (name, piece_bytes, pieces) in
        [("ints", 4, 3000), ("hard", 47_008, 200), ("mixed", 6144, 400)]
    {
        let data = pattern(2, piece_bytes * pieces);
        thread::scope(|scope| {
            for (rank, mount) in [&rig.a, &rig.b].into_iter().enumerate() {
                let (file, data) = (open_to_write(&mount.at(name)), &data);
                scope.spawn(move || {
                    for (index, piece) in data.chunks(piece_bytes).enumerate().skip(rank).step_by(2)
                    {
                        file.write_all_at(piece, (index * piece_bytes) as u64).unwrap();
                    }
                    file.sync_all().unwrap();
                });
            }
        });
        assert_holds(&rig.backing(name), &data);
        assert_holds(&rig.b.at(name), &data);
    }
}

#[test]
fn changes_made_in_the_tree_are_seen_at_the_next_open() {
    let rig = Rig::start();
    rig.home.sh("echo a long first line > tree/file");
    let _open_all_along = File::open(rig.a.at("file")).unwrap();
    for (change, expected) in [
        ("echo short > file", "short\n"),
        ("echo more >> file", "short\nmore\n"),
        ("echo SHORT 1<> file", "SHORT\nmore\n"),
        ("echo other > new; mv new file", "other\n"),
    ] {
        fs::read(rig.a.at("file")).unwrap();
        rig.home.sh(&format!("cd tree; {change}"));
        assert_eq!(fs::read_to_string(rig.a.at("file")).unwrap(), expected);
    }
    rig.home.sh("rm tree/file");
    assert!(!rig.a.at("file").exists());
}

#[test]
fn an_opening_outlasts_its_files_permissions() {
    let (rig, data) = (Rig::start(), pattern(3, 9 * MIB));
    fs::write(rig.home.at("source"), &data).unwrap();
    let source = rig.home.at("source").display().to_string();
    rig.a.sh(&format!("chmod 444 {source}; cp {source} copy"));
    assert_holds(&rig.backing("copy"), &data);
    for path in [rig.backing("copy"), rig.b.at("copy")] {
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o444);
    }
    assert!(File::options().write(true).open(rig.b.at("copy")).is_err());

    let read = rig.a.sh("echo text > file; exec 3< file; chmod 0 file; cat <&3; stat -c %a file");
    assert_eq!(read, "text\n0\n");
    let is_barred = || rig.backing("file").metadata().unwrap().mode() & 0o777 == 0;
    wait_for("the permission's return", || is_barred().then_some(()));
}

#[test]
fn holes_are_the_trees_own() {
    const FAR: u64 = 1 << 40;
    let rig = Rig::start();
    let file = open_to_write(&rig.a.at("sparse"));
    file.write_all_at(&[1; 16384], 0).unwrap();
    file.write_all_at(b"far", FAR).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 4096, 8192).unwrap();
    fallocate(&file, FallocateFlags::empty(), FAR, 8192).unwrap();
    for path in [rig.b.at("sparse"), rig.backing("sparse")] {
        let file = File::open(path).unwrap();
        assert_eq!(file.metadata().unwrap().len(), FAR + 8192);
        assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(4096));
        assert_eq!(seek(&file, SeekFrom::Data(4096)), Ok(12_288));
        assert_eq!(seek(&file, SeekFrom::Data(16_384)), Ok(FAR));
        assert_eq!(seek(&file, SeekFrom::Data(FAR + 8192)), Err(Errno::NXIO));
    }
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 4096, FAR).unwrap();
    assert!(rig.backing("sparse").metadata().unwrap().blocks() < 64);
    let mut far = [9; 3];
    File::open(rig.backing("sparse")).unwrap().read_exact_at(&mut far, FAR).unwrap();
    assert_eq!(far, [0; 3]);
}

#[test]
fn fsx_finds_nothing_wrong() {
    let rig = Rig::start();
    let home = || env::home_dir().unwrap().join(".cache");
    let fsx = env::var_os("XDG_CACHE_HOME")
        .map_or_else(home, PathBuf::from)
        .join("penstock-tools/bin/fsx");
    assert!(fsx.exists(), "{} is missing; run `tools/setup test`", fsx.display());
    let mut fsx = Command::new(fsx);
    fsx.env("NO_COLOR", "1").args(["-N", "1000", "-S", "1", "-f"]);
    fsx.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/fsx.toml"));
    fsx.arg("-P").arg(rig.cluster.scratch("")).arg(rig.a.at("file"));
    assert_contains(&succeed(&mut fsx), "All operations completed A-OK");
    assert_holds(&rig.backing("file"), &fs::read(rig.b.at("file")).unwrap());
}

#[test]
fn a_long_write_that_begins_off_a_page_is_buffered_only_at_its_ends() {
    let (rig, data) = (Rig::with("--osds 1"), pattern(9, 3 * MIB));
    let file = rig.client().create("file").unwrap();
    file.write_at(&data, 100).unwrap();
    file.close().unwrap();
    assert_holds(&rig.backing("file"), &[&[0; 100], &data[..]].concat());
    let status = rig.await_count("direct_bytes_written", 2 * MIB);
    assert!(osd_total(&status, "buffered_bytes_written") < MIB as u64 / 2, "{status}");
}
