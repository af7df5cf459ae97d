//! Groups, and the sticky and set-id bits.

use std::io::{self, Write};
use std::process::Command;

use crate::harness::{assert_contains, refusal, succeed};
use crate::rig::{Mount, Rig};

const TEAM: &str = "4321";

/// Only root can be other users, and only root's mount admits them. Anyone else is told so.
pub fn can_be_other_users() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        assert!(std::env::var_os("CI").is_none(), "a test of permissions between users needs root");
        // Past the harness, which hides what a passing test prints.
        io::stderr()
            .write_all(b"SKIPPED: a test of permissions between users needs root\n")
            .unwrap();
    }
    is_root
}

fn rig_for_many_users() -> Option<Rig> {
    can_be_other_users().then(Rig::divided)
}

fn as_user(mount: &Mount, uid: &str, groups: &str, script: &str) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--reuid", uid, "--regid", uid, "--groups", groups, "sh", "-ec", script]);
    command.current_dir(mount.root()).env("LC_ALL", "C");
    command
}

#[test]
fn a_supplementary_group_opens_a_shared_directory_and_is_inherited_in_it() {
    let Some(rig) = rig_for_many_users() else { return };
    rig.a.sh(&format!("mkdir -m 2770 team; chgrp {TEAM} team; chmod g+s team"));
    let many = (5000..5300).map(|group| format!("{group},")).collect::<String>() + TEAM;
    let work = "umask 2; mkdir team/sub; echo one > team/sub/file; chmod g+s team/sub/file";
    succeed(&mut as_user(&rig.a, "1001", &many, work));
    let look = "cd team; stat -c '%a %u %g' sub sub/file; cat sub/file; mv sub moved";
    let seen = succeed(&mut as_user(&rig.b, "1002", TEAM, look));
    assert_eq!(seen, format!("2775 1001 {TEAM}\n2664 1001 {TEAM}\none\n"));
    assert_contains(&refusal(&mut as_user(&rig.b, "1003", "1003", "ls team")), "denied");

    let give = |group| as_user(&rig.b, "1002", TEAM, &format!("touch own; chgrp {group} own"));
    succeed(&mut give(TEAM));
    assert_contains(&refusal(&mut give("77")), "not permitted");
}

#[test]
fn only_its_owner_takes_a_file_out_of_a_sticky_directory() {
    let Some(rig) = rig_for_many_users() else { return };
    rig.a.sh("mkdir -m 1777 sticky");
    succeed(&mut as_user(&rig.a, "1001", TEAM, "umask 0; touch sticky/theirs"));
    for attempt in ["rm theirs", "mv theirs mine", "touch mine; mv mine theirs"] {
        let mut attempt = as_user(&rig.b, "1002", TEAM, &format!("cd sticky; {attempt}"));
        assert_contains(&refusal(&mut attempt), "not permitted");
    }
    succeed(&mut as_user(&rig.b, "1001", TEAM, "rm sticky/theirs"));
}

#[test]
fn every_way_of_changing_a_files_data_clears_its_set_id_bits() {
    let Some(rig) = rig_for_many_users() else { return };
    for change in [
        "echo more >> file",
        ": > file",
        "truncate -s 1 file",
        "fallocate -l 9000 file",
        "fallocate -p -l 2 file",
    ] {
        let script = format!("{change}; stat -c %a file");
        let set_up = "rm -f file; echo text > file; chmod 6777 file";
        rig.a.sh(set_up);
        assert_eq!(succeed(&mut as_user(&rig.b, "1001", TEAM, &script)), "777\n", "{change}");
        rig.a.sh(set_up);
        assert_eq!(rig.b.sh(&script), "6777\n", "{change}, by root");
    }
}
