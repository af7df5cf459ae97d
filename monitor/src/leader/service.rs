//! What health has to say of proxies and the districts that they serve, and of data servers.

use penstock_cluster::{ClusterMap, Filesystem, Health};

pub fn findings(map: &ClusterMap) -> impl Iterator<Item = (Health, String)> {
    let unserved = map.filesystems.iter().filter_map(|filesystem| unserved(map, filesystem));
    let down = map.proxies.iter().filter(|(_, proxy)| !proxy.up);
    let down = down.map(|(id, _)| (Health::Degraded, format!("{id} is down; start it")));
    let lacks_servers = map.is_export() && map.data_servers().next().is_none();
    let no_data = lacks_servers.then(|| "no data server is up; start an OSD".into());
    unserved.chain(no_data).map(|reason| (Health::Unavailable, reason)).chain(down)
}

/// Any proxy that is up takes the districts that have none, so they are all served or none is.
fn unserved(map: &ClusterMap, filesystem: &Filesystem) -> Option<String> {
    let mut districts = filesystem.district_ids();
    districts.any(|district| map.proxy_endpoint(filesystem, district).is_none()).then(|| {
        format!("the file system {} has no proxy, since none is up; start one", filesystem.name)
    })
}
