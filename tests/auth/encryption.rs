//! A cluster that encrypts all that it sends.

use std::fs;

use crate::harness::{Cluster, osd_total, succeed};

#[test]
fn every_kind_of_pool_works_under_encryption() {
    const BYTES: usize = (9 << 20) + 123;
    let cluster = Cluster::start(&["--security", "encrypt"]);
    cluster.run(&["pool", "create", "coded", "--erasure", "2+1"]);
    let (original, copy) = (cluster.scratch("original"), cluster.scratch("copy"));
    let mut data = vec![0; BYTES];
    fastrand::Rng::with_seed(1).fill(&mut data);
    fs::write(&original, &data).unwrap();
    for pool in ["data", "coded"] {
        succeed(cluster.command(&["object", "put", pool, "o"]).arg(&original));
        succeed(cluster.command(&["object", "get", pool, "o"]).arg(&copy));
        assert!(fs::read(&copy).unwrap() == data);
    }
    // Each of the three replicas has decrypted its copy.
    cluster.wait_for_status("the copies to be counted", |status| {
        osd_total(status, "payload_bytes_copied") > 3 * BYTES as u64
    });
}
