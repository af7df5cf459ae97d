//! `penstock fs check`, as a script meets it.

mod harness;

use harness::{Cluster, assert_contains, succeed};
use penstock_client::{Client, Config, OpenOptions};
use serde_json::Value;

/// The exit status and the report.
fn check(cluster: &Cluster, flags: &[&str]) -> (i32, Value) {
    let output = cluster.command(&["fs", "check", "--json"]).args(flags).output().unwrap();
    (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

#[test]
fn the_status_is_one_while_there_is_a_fault_and_zero_once_it_is_repaired() {
    let cluster = Cluster::start(&["--osds", "1"]);
    let client = Client::connect(&Config::load(&cluster.config()).unwrap()).unwrap();
    let file = client.create("kept").unwrap();
    file.write_at(b"data", 0).unwrap();
    let absent = file.stat().unwrap().inode.0 + 1000;
    file.close().unwrap();
    assert_contains(&cluster.run(&["fs", "check"]), "files: 1, objects: 1, faults: 0.");

    let ownerless = format!("[{absent:#x}:0x0:0x0]");
    succeed(cluster.command(&["object", "put", "data", &ownerless]).arg(cluster.config()));
    assert_contains(&cluster.refusal(&["fs", "check"]), "main is damaged; add --repair");
    let (status, report) = check(&cluster, &[]);
    assert_eq!((status, report["fault_count"].as_u64()), (1, Some(1)), "{report}");
    assert_eq!(report["faults"][0]["kind"], "ownerless_object");
    assert_eq!(report["faults"][0]["inode"], absent);
    assert_eq!(report["repaired"], false);

    // The run that repairs has still found a fault.
    let (status, report) = check(&cluster, &["--repair"]);
    assert_eq!((status, report["repaired"].as_bool()), (1, Some(true)), "{report}");
    for flags in [&[][..], &["--repair"]] {
        let (status, report) = check(&cluster, flags);
        assert_eq!((status, report["fault_count"].as_u64()), (0, Some(0)), "{report}");
    }
    assert!(!cluster.run(&["object", "ls", "data"]).contains(&ownerless));
    let mut data = [0; 4];
    client.open("kept", OpenOptions::read_only()).unwrap().read_at(&mut data, 0).unwrap();
    assert_eq!(&data, b"data");
}
