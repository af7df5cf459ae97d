//! What people type, and the names that they choose, through the real binary.

#[path = "../harness/mod.rs"]
mod harness;

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use harness::{Cluster, assert_contains, penstock, refusal, succeed};
use serde_json::{Value, json};

/// It would end a line, forge another, clear the screen in two ways and turn the text round.
const HOSTILE: &str = "a'$(false)\npenstock: b\r\x1b[2J\u{9b}2J\u{202e}";

#[track_caller]
fn assert_harmless(text: &str) {
    let is_unruly = |letter: char| letter != '\n' && letter.is_control() || letter == '\u{202e}';
    assert!(!text.contains(is_unruly) && !text.contains("\npenstock: b"), "{text:?}");
}

fn bash(script: &str) -> Vec<u8> {
    let output = Command::new("bash").args(["-c", script]).output().unwrap();
    assert!(output.status.success(), "{script}");
    output.stdout
}

#[test]
fn the_names_of_objects_are_listed_harmlessly_and_without_loss() {
    let cluster = Cluster::start(&["--osds", "1", "--proxies", "0"]);
    let names = [&b"-rf"[..], HOSTILE.as_bytes(), b"b\xfe", b"b\xff"];
    for name in names {
        let mut put = cluster.command(&["object", "put", "data", "--"]);
        succeed(put.arg(OsStr::from_bytes(name)).arg("/dev/null"));
    }
    let table = cluster.run(&["object", "ls", "data"]);
    assert_harmless(&table);
    let cells = table.lines().skip(1).map(|row| row.split("  ").next().unwrap());
    assert_eq!(Vec::from_iter(cells.map(|cell| bash(&format!("printf %s {cell}")))), names);

    let text = cluster.run(&["object", "ls", "data", "--json"]);
    assert_harmless(&text);
    let listed: Vec<Value> = serde_json::from_str(&text).unwrap();
    let listed = Value::from_iter(listed.iter().map(|object| object["name"].clone()));
    assert_eq!(listed, json!(["-rf", HOSTILE, [98, 254], [98, 255]]));

    for words in [
        &["object", "ls"][..],
        &["object", "put", "data", "x"],
        &["pool", "create", "--replicas", "1"],
        &["fs", "rm", "--yes"],
        &["auth", "rm"],
        &["crush", "set"],
        &["crush", "what-if", "--remove"],
        &["layout", "get"],
        &["umount"],
        &["dev", "down"],
        &["status", "--config"],
        &["status", "--log"],
        &["job", "start", "--scratch", "/nowhere", "--hostfile"],
        &[],
    ] {
        // Clap strips escapes from what is no terminal.
        let said = refusal(cluster.command(words).arg(HOSTILE).env("CLICOLOR_FORCE", "1"));
        assert!(!said.contains("\x1b[2J") && !said.contains("\npenstock: b"), "{said:?}");
        assert_contains(&said, r"\u{1b}[2J");
    }
    assert_harmless(&cluster.log("mon.0"));
}

#[test]
fn a_copy_names_what_failed_harmlessly_and_without_loss() {
    let source = [HOSTILE.as_bytes(), b"\xff"].concat();
    let mut copy = penstock(&["cp", "--json"]);
    let output = copy.arg(OsStr::from_bytes(&source)).arg("/nowhere").output().unwrap();
    let [events, said] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert_harmless(&events);
    assert_harmless(&said);
    assert_eq!(said.lines().count(), 1);
    let failure: Value = serde_json::from_str(events.lines().next().unwrap()).unwrap();
    assert_eq!(failure["path"], json!(source));
}

#[test]
fn suggested_commands_work_for_any_folder() {
    let home = Cluster::unborn();
    // The link lets the harness stop the cluster.
    let dir = home.scratch(HOSTILE);
    fs::create_dir(&dir).unwrap();
    std::os::unix::fs::symlink(&dir, home.dir()).unwrap();
    let said = succeed(home.dev("up").args(["--osds", "1", "--osd-size", "0.5 GB"]));
    assert_harmless(&said);
    let config = bash(&format!("{}; printf %s \"$PENSTOCK_CONFIG\"", said.lines().last().unwrap()));
    assert_eq!(OsStr::from_bytes(&config), dir.canonicalize().unwrap().join("cluster.toml"));

    let key = home.scratch("-it's a key");
    fs::copy(dir.join("keys/admin.key"), &key).unwrap();
    fs::set_permissions(&key, Permissions::from_mode(0o644)).unwrap();
    let mut status = home.command(&["status"]);
    bash(refusal(status.env("PENSTOCK_KEY", &key)).split('`').nth(1).unwrap());
    succeed(&mut status);
    home.daemons().iter().for_each(|daemon| assert_harmless(&home.log(daemon)));
}

#[test]
fn flags_and_variables_are_read_as_people_type_them() {
    let flags = ["--osds", "1", "--transport", "TCP", "--healing", "out_after = 1 Hour"];
    let cluster = Cluster::start(&flags);
    succeed(cluster.dev("up").args(["--healing", "out_after=60m", "--osd-size", "512 MB"]));
    assert_contains(
        &refusal(cluster.dev("up").args(["--healing", "out-after=1h"])),
        "did you mean",
    );
    let key = cluster.scratch("key");
    let added =
        cluster.json(&["auth", "add", "b", "--role", "ADMIN", "--out", key.to_str().unwrap()]);
    assert_eq!(added["role"], "admin");
    succeed(
        cluster.command(&["status", "--wait", "--timeout", "2min"]).env("PENSTOCK_LOG", "Warning"),
    );

    let mut bench = cluster.command(&["bench", "object", "--pool", "data", "--op", "Write"]);
    let bench = bench.args(["--size", "4 KB", "--count", "1"]).env("PENSTOCK_LOG", "");
    assert_contains(&String::from_utf8(bench.output().unwrap().stderr).unwrap(), "INFO measuring");
    assert_contains(
        &refusal(penstock(&["status"]).env("PENSTOCK_CONFIG", "")),
        "no cluster is named",
    );
    let mut job = cluster.command(&["job", "run", "--dataset=--help", "--rendezvous"]);
    assert_contains(&refusal(job.arg(cluster.scratch("")).args(["--", "true"])), "is not a name");
}
