//! Mapped files. Killing the mount that wrote leaves only what was durable.

mod shared;

use std::fs::File;

use rustix::fs::{SeekFrom, seek};
use rustix::process::Signal;

use self::shared::{BYTES, Mapping};
use crate::rig::{Rig, assert_holds, open_to_write, pattern};

fn blank_file(rig: &Rig) -> File {
    let file = open_to_write(&rig.a.at("file"));
    file.set_len(BYTES as u64).unwrap();
    file
}

#[test]
fn mapped_pages_are_durable_after_msync() {
    let (rig, data) = (Rig::start(), pattern(1, BYTES));
    let mut mapping = Mapping::of(&blank_file(&rig));
    mapping.bytes().copy_from_slice(&data);
    mapping.sync();
    rig.a.end_with(Signal::KILL);
    assert!(Mapping::of(&open_to_write(&rig.b.at("file"))).bytes() == data);
}

#[test]
fn mapped_pages_are_durable_after_munmap_and_close_whoever_else_maps_the_file() {
    let (rig, data) = (Rig::start(), pattern(2, BYTES));
    let _earlier = Mapping::of(&blank_file(&rig));
    let file = blank_file(&rig);
    let mut mapping = Mapping::of(&file);
    let _later = Mapping::of(&blank_file(&rig));
    mapping.bytes().copy_from_slice(&data);
    drop(mapping);
    nix::unistd::close(file).unwrap();
    rig.a.end_with(Signal::KILL);
    assert_holds(&rig.b.at("file"), &data);
}

#[test]
fn a_page_that_was_written_only_through_a_mapping_is_no_hole() {
    let rig = Rig::start();
    let file = blank_file(&rig);
    let mut mapping = Mapping::of(&file);
    mapping.bytes()[1 << 17] = 1;
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(1 << 17));
}
