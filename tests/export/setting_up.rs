//! Configurations, flags and orders that an export takes, and those that it refuses.

use std::fs;

use penstock_cluster::Config;

use crate::harness::{assert_contains, refusal};
use crate::mounts::{MIB, Mount, assert_holds, pattern};
use crate::rig::Home;

#[test]
fn a_configuration_that_mixes_an_export_with_storage_is_refused() {
    let monitor = "export = \"tree\"\n[[monitor]]\nlisten = \"127.0.0.1:7400\"\ndata = \"mon\"\n";
    let (proxy, osd) = (
        "[[proxy]]\nid = 0\nlisten = \"127.0.0.1:0\"\n",
        "[[osd]]\nid = 0\nlisten = \"127.0.0.1:0\"\n",
    );
    let parse = |tables: &[&str]| Config::parse(&(monitor.to_owned() + &tables.concat()));
    assert_eq!(parse(&[proxy, osd]).unwrap().export, Some("tree".into()));
    for (tables, cause) in [
        (&[proxy, osd, "device = \"d\""][..], "11: osd.device: the OSDs of an export keep no data"),
        (&[proxy, osd, "[[pool]]\nname = \"p\""], "pool: an export keeps everything in its tree"),
        (&[osd], "an export has one [[proxy]], not 0"),
        (&[proxy], "an export needs an [[osd]]"),
    ] {
        assert_contains(&parse(tables).unwrap_err().to_string(), cause);
    }
}

#[test]
fn flags_and_orders_that_make_no_sense_of_an_export_are_refused() {
    let home = Home::new();
    let why = |flags: &str| refusal(&mut home.shell(&format!("./penstock dev up cluster {flags}")));
    assert_contains(&why("--export missing"), "missing: No such file");
    assert_contains(&why("--export outside/secret"), "Not a directory");
    assert_contains(&why("--export tree --osd-size 1g"), "drop --osd-size");

    let cluster = home.up("--osds 1");
    assert_contains(&why("--export outside"), "--export");
    assert_contains(&why("--proxies 2"), "an export has one proxy");
    assert_contains(
        &cluster.refusal(&["pool", "create", "p", "--replicas", "1"]),
        "either exports a tree or",
    );
    assert_contains(&cluster.run(&["status"]), &format!("export:  {}", home.at("tree").display()));
    fs::remove_dir(home.at("tree")).unwrap();
    for daemon in ["osd", "proxy"] {
        assert_contains(&cluster.refusal(&[daemon, "--id", "0"]), "cannot export");
    }
}

#[test]
fn data_servers_can_be_added_and_have_shards_and_do_without_io_uring() {
    let (home, data) = (Home::new(), pattern(6, 33 * MIB + 5));
    let cluster = home.up("--osds 1");
    home.sh("./penstock dev down cluster
             sed -i -e '1a io = \"epoll\"' -e 's/^pin = .*/shards = 2/' cluster/cluster.toml
             ./penstock dev up cluster --osds 2");
    let mount = Mount::new(&cluster);
    fs::write(mount.at("file"), &data).unwrap();
    assert_holds(&home.at("tree/file"), &data);
    assert_holds(&mount.at("file"), &data);
    let status = cluster.wait_for_health();
    assert_eq!(status["osds"][0]["endpoints"].as_array().unwrap().len(), 2);
    assert_eq!(status["osds"][1]["report"]["backend"], "epoll");
}
