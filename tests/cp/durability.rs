//! What has been flushed when a copy succeeds, as `strace` shows it.

use std::fs;
use std::process::Command;

use crate::harness::{assert_contains, succeed};
use crate::site::Site;
use crate::tree::make_large;

/// The calls of `call` that the command makes, with the path of each descriptor.
fn traced(site: &Site, call: &str, command: &Command) -> String {
    let mut strace = site.program(&["strace", "-fyqq", "-o", "trace", "-e", call]);
    succeed(strace.arg(command.get_program()).args(command.get_args()));
    fs::read_to_string(site.at("trace")).unwrap()
}

#[test]
fn the_finish_flushes_every_directory_that_a_part_made_a_name_in() {
    let site = Site::new();
    site.sh("mkdir src/d");
    site.copy("src a/b/dst/ --parents --part 0/1");
    let trace = traced(&site, "fsync", &site.cp("src a/b/dst/ --finish"));
    for directory in [".", "a", "a/b", "a/b/dst", "a/b/dst/d"] {
        let path = site.at(directory).canonicalize().unwrap();
        assert_contains(&trace, &format!("<{}>", path.display()));
    }
}

#[test]
fn a_file_is_flushed_with_its_attributes_even_if_another_program_wrote_it() {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 1);
    site.sh("echo x > src/small; cp -a src dst; echo x > src/fresh");
    let trace = traced(&site, "fsync", &site.cp("src dst"));
    for name in ["/dst/large>", "/dst/small>", ".new>"] {
        assert_contains(&trace, name);
    }
}

#[test]
fn a_directory_that_cannot_be_read_is_flushed_with_its_file_system() {
    let site = Site::new();
    site.sh("echo x > src/f; mkdir -m 300 box");
    assert_contains(&traced(&site, "syncfs", &site.unprivileged_cp("src/f box/f")), "/box/");
    assert_eq!(site.sh("chmod 700 box; ls -A box"), "f\n");
}
