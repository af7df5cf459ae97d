//! Trees on other file systems than a local disk's.

use std::fs;
use std::os::unix::fs::symlink;
use std::pin::pin;

use futures::future::{Either, select};
use penstock_client::{Client, Config};
use penstock_p9p::ClientId;
use penstock_p9p::message::{Lookup, Resume};
use rustix::process::{Signal, kill_process};

use crate::harness::{Cluster, assert_contains, osd_total, succeed};
use crate::mounts::{MIB, Mount, assert_holds, pattern};
use crate::rig::{Home, Rig};
use crate::wire::{caller, connect, root};

#[test]
fn a_tree_that_refuses_direct_io_is_served_through_the_page_cache() {
    let (home, cluster, data) = (Home::new(), Cluster::unborn(), pattern(7, 9 * MIB + 3));
    symlink(home.at("cluster"), cluster.dir()).unwrap();
    home.sh("unshare --map-current-user --keep-caps --mount sh -ec \\
             'mount -t ramfs none tree; ./penstock dev up cluster --export tree --osds 1'");
    let [a, b] = [(); 2].map(|()| Mount::new(&cluster));
    fs::write(a.at("file"), &data).unwrap();
    assert_holds(&b.at("file"), &data);
    let has_read = |status: &_| osd_total(status, "buffered_bytes_read") >= data.len() as u64;
    let status = cluster.wait_for_status("the reads", has_read);
    assert_eq!(osd_total(&status, "buffered_bytes_written"), data.len() as u64);
    assert_contains(&cluster.log("osd.0"), "refuses O_DIRECT");
}

/// The tree is the mount of another export, which hangs while its process is stopped.
#[test]
fn a_tree_that_hangs_holds_up_only_the_calls_that_need_it() {
    let (inner, cluster, data) =
        (Rig::with("--osds 1"), Cluster::unborn(), pattern(8, 5 * MIB + 3));
    succeed(cluster.dev("up").args(["--osds", "1", "--export"]).arg(inner.a.root()));
    let client = Client::connect(&Config::load(&cluster.config()).unwrap()).unwrap();
    let file = client.create("file").unwrap();
    file.write_at(&data, 0).unwrap();
    file.close().unwrap();
    assert_holds(&inner.backing("file"), &data);

    let tree = inner.a.pid;
    let calls = client.with_objects(async move |objects| {
        let session = connect(&objects).await;
        kill_process(tree, Signal::STOP).unwrap();
        let lookup = Lookup { caller: caller(), directory: root(), name: "file".into() };
        let resume = session.call(Resume { client: ClientId(9), connection: 0 });
        let (lookup, resume) = (pin!(session.call(lookup)), pin!(resume));
        let first = select(lookup, resume).await;
        kill_process(tree, Signal::CONT).unwrap();
        match first {
            Either::Left(_) => None,
            Either::Right((resumed, lookup)) => Some((resumed, lookup.await.map(|it| it.size))),
        }
    });
    assert_eq!(calls.unwrap(), Some((Ok(()), Ok(data.len() as u64))));
}
