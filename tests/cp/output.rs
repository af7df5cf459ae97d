//! What a person and a program are told.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::{assert_contains, succeed};
use crate::site::Site;
use crate::tree::make_large;

#[test]
fn a_pipe_gets_the_summary_alone() {
    let site = Site::new();
    site.sh("echo data > src/f");
    let output = site.cp("src dst").output().unwrap();
    let summary = String::from_utf8(output.stdout).unwrap();
    assert_eq!((summary.lines().count(), &output.stderr[..]), (1, &b""[..]));
    assert_contains(&summary, "Copied and verified 5 B");
    assert_contains(&summary, "Files copied: 1, there already: 0, failures: 0.");
}

#[test]
fn json_lines_name_the_part_and_each_failure() {
    let site = Site::new();
    site.sh("echo data | tee src/f > src/g; mkdir -p dst/g");
    let output = site.cp("src dst --part 0/1 --json").stderr(Stdio::null()).output().unwrap();
    let lines = str::from_utf8(&output.stdout).unwrap().lines();
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
    let failure = lines.find(|line| line["event"] == "failure").unwrap();
    assert_eq!((&failure["path"], &failure["part"]), (&json!("dst/g"), &json!(0)));
    let mut done = lines.next_back().unwrap();
    assert!(done["seconds"].take().is_number());
    let expected = json!({
        "event": "done", "part": 0, "parts": 1, "files": 1, "bytes": 5, "skipped_files": 0,
        "skipped_bytes": 0, "found_files": 2, "found_bytes": 10, "scanned": true, "failures": 1,
        "seconds": null, "ok": false,
    });
    assert_eq!((done, output.status.code()), (expected, Some(1)));
}

/// The copy waits for a lock on its partial file until the script has seen `awaited`.
fn held_up(command: &str, awaited: &str) -> String {
    let site = Site::new();
    make_large(&site.at("src/large"), 1, 1);
    site.copy("src dst --part 0/2");
    let script = format!(
        "exec 9< dst/.penstock-cp.*; flock 9; : > said; {command} > said 9<&- &
         until grep -q '{awaited}' said || ((SECONDS > 100)); do sleep 0.05; done
         flock -u 9; wait $!; cat said"
    );
    let said = succeed(site.program(&["bash", "-euc", &script]).env("TERM", "xterm"));
    site.assert_copied();
    said
}

#[test]
fn a_long_copy_shows_its_total_as_a_bar_or_as_json() {
    let total = "of 32.25 MiB,";
    assert_contains(&held_up("script -qec '$PENSTOCK cp src dst' /dev/null", total), total);
    let total = r#""progress".*"found_bytes":33816583,"scanned":true"#;
    let said = held_up("$PENSTOCK cp src dst --json", total);
    assert!(
        said.lines().any(|line| line.contains("progress") && line.contains(":true,")),
        "{said}"
    );
}
