//! Clusters that are configured as a site would, with their shards pinned.

use std::fs::{self, File};
use std::io::Write;
use std::net::IpAddr;

use crate::harness::Cluster;

/// One that has keys, a monitor, a proxy and pools of one replica, and is yet to be started.
/// `top` holds the keys of the top level, and `osd` those of the first OSD.
pub fn configure(ip: IpAddr, top: &str, osd: &str) -> Cluster {
    let cluster = Cluster::unborn();
    let text = format!(
        r#"name = "site"
           {top}
           healing = {{ grace = "20s", beacon_grace = "60s" }}
           monitor = [{{ listen = "{ip}:7400", data = "mon.0" }}]
           proxy = [{{ id = 0, listen = "{ip}:0" }}]
           pool = [{{ name = "data", replicas = 1, groups = 16 }}, {{ name = "names", replicas = 1, groups = 16 }}]
           filesystem = [{{ name = "main", data_pool = "data", metadata_pool = "names" }}]
        "#
    );
    fs::create_dir(cluster.dir()).unwrap();
    fs::write(cluster.config(), text).unwrap();
    add_osd(&cluster, 0, ip, osd);
    cluster.run(&["auth", "init"]);
    cluster
}

pub fn add_osd(cluster: &Cluster, id: u32, ip: IpAddr, keys: &str) {
    let mut file = File::options().append(true).open(cluster.config()).unwrap();
    let table =
        format!("[[osd]]\nid = {id}\nlisten = \"{ip}:0\"\nhost = \"h{id}\"\npool = \"64m\"");
    writeln!(file, "{table}\n{keys}").unwrap();
}
