//! Configurations, good and bad.

use std::fs;
use std::path::Path;
use std::time::Duration;

use penstock_cluster::{ClusterMap, Config, Healing, MonitorId, OsdId};
use penstock_runtime::Backend;
use penstock_transport::Preference;

const GOOD: &str = r#"name = "test"
allow = ["192.0.2.0/24"]
[[monitor]]
listen = "127.0.0.1:7400"
data = "mon"
[[osd]]
id = 0
listen = "192.0.2.1:7410"
device = "a"
host = "one"
shards = 2
[[osd]]
id = 1
listen = "127.0.0.1:0"
device = "b"
size = "1 gb"
[[pool]]
name = "data"
replicas = 2
[[filesystem]]
name = "main"
metadata_pool = "data"
data_pool = "data"
"#;

#[test]
fn keys_left_out_take_their_defaults() {
    let config = Config::parse(GOOD).unwrap();
    assert_eq!((config.transport, config.backend), (Preference::Auto, Backend::IoUring));
    assert_eq!(config.client.pool_bytes, 128 << 20);
    let osd = config.osd(OsdId(1)).unwrap();
    assert_eq!((osd.shards, osd.pin, osd.size_bytes), (1, true, Some(1 << 30)));
    assert_eq!((osd.pool_bytes, osd.cache_bytes), (128 << 20, 32 << 20));
    assert_eq!((osd.location.host.as_str(), osd.replication), ("osd.1", None));
    assert_eq!(config.healing, Healing::default());
    assert!(!config.monitor(MonitorId(0)).unwrap().join);
}

#[test]
fn shards_take_consecutive_ports_unless_any_will_do() {
    let config = Config::parse(GOOD).unwrap();
    let ports: Vec<_> = config.osds.iter().map(|osd| osd.shard_address(1).port()).collect();
    assert_eq!(ports, [7411, 0]);
}

#[test]
fn shards_take_consecutive_ports_on_the_replication_network() {
    let config =
        Config::parse(&GOOD.replace("shards = 2", "shards = 2\nreplication = '192.0.2.9:80'"))
            .unwrap();
    let addresses: Vec<_> = config.osds.iter().map(|osd| osd.replication_address(1)).collect();
    assert_eq!(addresses, ["192.0.2.9:81".parse().ok(), None]);
}

#[test]
fn durations_take_any_unit_and_a_fraction() {
    for (text, time_ms) in [
        ("250ms", 250),
        ("3.5s", 3500),
        (" 10 M ", 600_000),
        ("0.5h", 1_800_000),
        ("7d", 604_800_000),
        ("10\u{a0}Min", 600_000),
        ("2 hours", 7_200_000),
        ("1h30m", 5_400_000),
        ("1 day 500 MS", 86_400_500),
        ("1:30:00", 5_400_000),
        ("2-00:00:01", 172_801_000),
    ] {
        let config = Config::parse(&format!("{GOOD}[healing]\nout_after = '{text}'")).unwrap();
        assert_eq!(
            config.healing,
            Healing { out_after: Duration::from_millis(time_ms), ..Healing::default() }
        );
    }
}

fn monitors(count: u32) -> String {
    let table =
        |id| format!("[[monitor]]\nid = {id}\nlisten = '127.0.0.1:740{id}'\ndata = 'mon-{id}'\n");
    (0..count).map(table).collect()
}

#[test]
fn a_monitor_that_joins_later_is_not_in_the_first_map() {
    let config = Config::parse(&(monitors(3) + "join = true")).unwrap();
    let founders = ClusterMap::new([0; 16], &config).monitors.into_keys();
    assert!(founders.eq([MonitorId(0), MonitorId(1)]));
}

#[test]
fn monitors_are_few_and_share_nothing() {
    for (text, expected) in [
        (monitors(8), "at most 7 [[monitor]]"),
        (monitors(2).replace("id = 1", "id = 0"), "the monitor id 0 is taken already, on line 2"),
        (monitors(2).replace("7401", "7400"), "127.0.0.1:7400 is taken already, on line 3"),
        (monitors(2).replace("mon-1", "mon-0/"), "\"mon-0\" of 127.0.0.1 is taken already"),
    ] {
        let error = Config::parse(&text).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn choices_are_read_in_any_case() {
    let config = Config::parse(&format!("transport = \"RDMA\"\nio = \"Epoll\"\n{GOOD}")).unwrap();
    assert_eq!((config.transport, config.backend), (Preference::Rdma, Backend::Epoll));
}

#[test]
fn spaces_around_a_name_or_a_choice_do_not_count() {
    let clean = GOOD.replace("replicas = 2", "replicas = 2\nfailure_domain = 'osd'");
    let typed = clean.replace("'osd'", "' OSD '").replace("\"data\"", "\"\tdata\u{a0}\"");
    assert_eq!(Config::parse(&typed).unwrap(), Config::parse(&clean).unwrap());
}

#[test]
fn any_path_may_start_from_the_home_folder() {
    let config = Config::parse(&GOOD.replace("\"mon\"", "'~/mon'")).unwrap();
    assert_eq!(config.monitors[0].data, std::env::home_dir().unwrap().join("mon"));
}

#[test]
fn every_error_names_the_file_the_line_and_the_key() {
    #[rustfmt::skip]
    let cases = [
        ("name = \"test\"", "name = test", "1: name: this is not valid TOML"),
        ("name = \"test\"", "name = \"a b\"", "1: name: \"a b\" is not a name"),
        ("name = \"test\"", "transport = \"ib\"", "1: transport: unknown transport"),
        ("name = \"test\"", "io = \"aio\"", "1: io: unknown I/O back end"),
        ("name = \"test\"", "zzz = 1", "1: zzz: unknown key; the keys here are name, transport"),
        ("name = \"test\"", "client.pool = \"1m\"", "1: client.pool: it must be from 32 MiB"),
        ("/24", "/33", "2: allow: \"192.0.2.0/33\" is not a network"),
        ("[[monitor]]", "[[monitors]]", "3: monitors: unknown key; did you mean \"monitor\"?"),
        (":7400", ":0", "4: monitor.listen: a monitor needs a port"),
        ("127.0.0.1:7400", "node1:7400", "4: monitor.listen: \"node1:7400\" is not an IP address"),
        ("127.0.0.1:7400", "0.0.0.0:7400", "4: monitor.listen: peers cannot connect to 0.0.0.0"),
        ("data = \"mon\"", "data = 'mon'\n[[monitor]]", "3: monitor.id: this key is required"),
        ("data = \"mon\"", "data = 'mon'\njoin = true", "6: monitor.join: every monitor would wait"),
        ("data = \"mon\"", "data = 'mon'\njoin = 'yes'", "6: monitor.join: expected true or false"),
        ("name = \"test\"", "healing.grace = 3", "1: healing.grace: expected a number and one of the units"),
        ("name = \"test\"", "healing.grace = '3'", "1: healing.grace: expected a number and one of the units"),
        ("name = \"test\"", "healing.grace = '3,5s'", "1: healing.grace: expected a number and one of the units"),
        ("name = \"test\"", "healing.grace = '-3s'", "1: healing.grace: expected a number and one of the units"),
        ("name = \"test\"", "healing.out_after = '1:30'", "1: healing.out_after: expected a number and one of the units"),
        ("name = \"test\"", "healing.out_after = '1m30m'", "1: healing.out_after: expected a number and one of the units"),
        ("name = \"test\"", "healing.out_after = '1h30'", "1: healing.out_after: expected a number and one of the units"),
        ("name = \"test\"", "healing.grace = '900ms'", "1: healing.grace: a grace of 900ms would have OSDs reported"),
        ("name = \"test\"", "healing.heartbeat = '2s'", "1: healing.heartbeat: a grace of 3500ms would have"),
        ("name = \"test\"", "healing.heartbeat = '0s'", "1: healing.heartbeat: it must be from 10ms to 3650d"),
        ("name = \"test\"", "healing.out_after = '99999999999999999999d'", "1: healing.out_after: it must be from 100ms to"),
        ("name = \"test\"", "healing.reporters = 0", "1: healing.reporters: it must be from 1 to 16"),
        ("name = \"test\"", "healing.log_entries = 15", "1: healing.log_entries: it must be from 16 to 65536"),
        ("name = \"test\"", "healing.near_full = 0.85", "1: healing.near_full: expected a whole number"),
        ("name = \"test\"", "healing.scrub_intervall = '1d'", "1: healing.scrub_intervall: unknown key; did you mean"),
        ("shards = 2", "replication = '192.0.2.1:7410'", "11: osd.replication: the address 192.0.2.1:7410 is taken"),
        ("shards = 2", "replication = '192.0.3.1:7410'", "11: osd.replication: the other daemons would turn"),
        ("device = \"a\"", "", "6: osd.device: this key is required"),
        ("host = \"one\"", "", "6: osd.host: this key is required of an OSD that listens beyond"),
        ("id = 0", "id = -1", "7: osd.id: it must be from 0 to 2147483645, not -1"),
        ("id = 0", "id = \"0\"", "7: osd.id: expected a whole number, not this string"),
        ("192.0.2.1:", "192.0.3.1:", "8: osd.listen: the other daemons would turn 192.0.3.1 away"),
        (":7410", ":65535", "8: osd.listen: the ports of 2 shards reach past 65535"),
        ("device = \"a\"", "Devise = \"a\"", "9: osd.Devise: unknown key; did you mean \"device\"?"),
        ("shards = 2", "transport = 'tcp'", "11: osd.transport: unknown key in this table; in a configuration it goes above"),
        ("device = \"a\"", "device = 'a '", "9: osd.device: \"a \" begins or ends with a space"),
        ("device = \"a\"", "device = '$SCRATCH/a'", "9: osd.device: \"$SCRATCH\" is not expanded"),
        ("device = \"a\"", "device = '~ann/a'", "9: osd.device: \"~ann\" is not expanded"),
        ("device = \"a\"", "device = “a”", "9: device: this is not valid TOML"),
        ("size = \"1 gb\"", "host = 'One'", "16: osd.host: One differs only in case from an earlier OSD's one"),
        ("1 gb", "1.024 MB", "16: osd.size: the dot in \"1.024 MB\" could mark thousands"),
        ("shards = 2", "shards = 3", "11: osd.shards: it must be a power of two"),
        ("shards = 2", "shards = 32", "11: osd.shards: it must be from 1 to 16"),
        ("shards = 2", "id = 5", "11: id: this is not valid TOML: duplicate key"),
        ("shards = 2", "pool = \"63m\"", "11: osd.pool: it must be from 64 MiB"),
        ("shards = 2", "weight = nan", "11: osd.weight: each weight must be above 0"),
        ("shards = 2", "rack = \"r\"", "12: osd.rack: give a rack for every OSD or for none"),
        ("id = 1", "id = 0", "13: osd.id: the OSD id 0 is taken already, on line 7"),
        ("127.0.0.1:0", "192.0.2.1:7411", "14: osd.listen: the address 192.0.2.1:7411 is taken already, on line 8"),
        ("1 gb", "99999999T", "16: osd.size: \"99999999T\" is too large"),
        ("replicas = 2", "replicas = 3", "19: pool.replicas: 3 replicas need a different host each, and the cluster has 2"),
        ("shards = 2", "weight = 10000", "19: pool.replicas: the weights are too uneven"),
        ("replicas = 2", "replicas = 2\ngroups = 48", "20: pool.groups: the number of groups must be a power of two"),
        ("replicas = 2", "replicas = 2\nmin_size = 3", "20: pool.min_size: min_size must be from 1 to"),
        ("replicas = 2", "", "17: pool.replicas: give this key, or else one like erasure"),
        ("replicas = 2", "erasure = '2-1'", "19: pool.erasure: a code is K+M"),
        ("replicas = 2", "erasure = 3", "19: pool.erasure: expected text in quotes"),
        ("replicas = 2", "erasure = '2+1'", "19: pool.erasure: 3 shares need a different host each"),
        ("replicas = 2", "replicas = 2\nerasure = '2+1'", "19: pool.replicas: a pool with `erasure` has no"),
        ("replicas = 2", "erasure = '2+1'\nstripe_unit = '5k'", "20: pool.stripe_unit: the stripe unit must be"),
        ("replicas = 2", "replicas = 2\nstripe_unit = '4k'", "20: pool.stripe_unit: only a pool with `erasure`"),
        ("replicas = 2", "replicas = 2\nconsistency = 'weak'", "20: pool.consistency: unknown consistency"),
        ("replicas = 2", "replicas = 2\nconsistency = 'PROAR'", "23: filesystem.metadata_pool: the pool data is coded or PROAR"),
        ("replicas = 2", "replicas = 2\nrule = 'by-rack'", "20: pool.rule: rule by-rack can give only 0 of 2"),
        ("replicas = 2", "replicas = 2\nrule = 'by-osd'\ndevice_class = 'a'", "21: pool.device_class: the rule decides"),
        ("replicas = 2", "replicas = 2\ndevice_class = 'ssd'", "20: pool.device_class: no OSD has the class ssd"),
        ("shards = 2", "class = 'größe'", "11: osd.class: \"größe\" is not a device class"),
        ("\ndata_pool = \"data\"", "\ndata_pool = \"data\"\ndistricts = 65", "24: filesystem.districts: "),
        ("\ndata_pool = \"data\"", "\ndata_pool = \"x\"", "23: filesystem.data_pool: there is no pool named \"x\""),
    ];
    let refusal = |text: &str| Config::parse(text).unwrap_err().to_string();
    for (good, bad, expected) in cases {
        let error = refusal(&GOOD.replacen(good, bad, 1));
        assert!(error.starts_with(&format!("cluster.toml:{expected}")), "{bad}: {error}");
    }
    assert!(refusal("name =\u{a0}'test'").contains("U+00A0"));
    assert_eq!(refusal(""), "cluster.toml:1: monitor: a cluster needs a [[monitor]]");
}

#[test]
fn a_configuration_cut_short_anywhere_is_read_or_blamed_on_a_line() {
    for length in 0..GOOD.len() {
        assert!(Config::parse(&GOOD[..length]).map_or_else(|error| error.line.is_some(), |_| true));
    }
}

#[test]
fn relative_paths_start_from_the_file() {
    let config = Config::load(Path::new("../cluster-configs/laptop.toml")).unwrap();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../cluster-configs");
    assert_eq!(config.monitors[0].data, folder.join("monitor"));
    assert_eq!(config.osds[0].device, folder.join("osd-0.store"));
}

#[test]
fn the_ready_configurations_load_and_their_pools_can_be_placed() {
    let files = fs::read_dir("../cluster-configs").unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = files
        .filter(|file| file.extension().is_some_and(|extension| extension == "toml"))
        .collect();
    assert!(files.len() >= 3);
    for file in files {
        let config = Config::load(&file).unwrap();
        assert!(!config.filesystems.is_empty() && !config.proxies.is_empty(), "{file:?}");
        let mut map = ClusterMap::new([0; 16], &config);
        for spec in &config.pools {
            let pool = map.add_pool(spec).unwrap();
            for group in map.pools[&pool].group_ids() {
                assert_eq!(map.targets(group).len(), usize::from(spec.replicas), "{file:?}");
            }
        }
    }
}
