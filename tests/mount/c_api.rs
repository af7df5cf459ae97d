//! The C API, installed and built against as its manual says.

use std::process::Command;

use crate::harness::succeed;
use crate::libraries::{self, compiler, project};
use crate::rig::{MIB, Rig, assert_holds};

fn build_and_run(rig: &Rig, source: &str, words: &[&str]) -> String {
    let (prefix, program) = (rig.cluster.scratch("prefix"), rig.cluster.scratch("program"));
    let mut pkg_config = Command::new("pkg-config");
    pkg_config.env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig"));
    let flags = succeed(pkg_config.args(["--cflags", "--libs", "penstock"]));
    succeed(compiler(&program).arg(project(source)).args(flags.split_whitespace()));
    let mut run = Command::new(program);
    run.env("LD_LIBRARY_PATH", prefix.join("lib")).env("PENSTOCK_CONFIG", rig.cluster.config());
    succeed(run.args(words))
}

#[test]
fn c_programs_write_from_the_pool_with_no_copy_and_hear_of_each_misuse() {
    let rig = Rig::start();
    let mut install = Command::new(project("tools/install-libraries"));
    succeed(install.arg(rig.cluster.scratch("prefix")).arg(libraries::folder()));

    let said = build_and_run(&rig, "preload/c-api/examples/checkpoint.c", &["step.0"]);
    assert_eq!(said, format!("wrote {} bytes, and copied 0\n", 24 * MIB));
    assert_holds(&rig.a.at("step.0"), &b"abcdef".map(|byte| vec![byte; 4 * MIB]).concat());

    assert_eq!(build_and_run(&rig, "tests/mount/programs/c_api.c", &[]), "passed\n");
    assert_holds(&rig.a.at("kept"), &[b"beh".to_vec(), vec![b'a'; 5 * MIB]].concat());
}
