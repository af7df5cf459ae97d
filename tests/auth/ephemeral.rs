//! Proxies that jobs bring for one dataset.

use std::path::Path;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Cluster, assert_contains, refusal, wait_for};
use crate::rig::{self, admin, client, make_key, read, with_key, write};

struct Ephemeral(Child);

impl Drop for Ephemeral {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

fn proxy(cluster: &Cluster, key: &Path, dataset: &str) -> Command {
    with_key(cluster, key, &format!("proxy --dataset {dataset} --listen 127.0.0.1:0"))
}

/// Waits until so many ephemeral proxies share the districts of `a`.
fn await_ephemeral(cluster: &Cluster, count: usize) {
    wait_for("the districts to be dealt", || {
        let servers = |filesystem: &serde_json::Value| {
            let districts = filesystem["districts"].as_array().unwrap().iter();
            let servers = districts.map(|district| district["proxy"].as_u64());
            servers.collect::<Option<std::collections::BTreeSet<_>>>()
        };
        let all = cluster.json(&["fs", "ls"]);
        assert_eq!(servers(&all[2])?, [0].into());
        let ephemeral = servers(&all[1])?.into_iter().filter(|&id| id != 0).count();
        let listed = cluster.status()["proxies"].as_array().unwrap().len();
        ((ephemeral, listed) == (count, 1 + count)).then_some(())
    });
}

#[test]
fn ephemeral_proxies_share_their_dataset_and_hand_it_back_with_its_files_still_open() {
    let cluster = rig::start();
    let [server, writer] = ["serve", "write"].map(|access| {
        let words = format!("delegate --dataset a --access {access} --for 1h");
        make_key(&cluster, &admin(&cluster), access, &words)
    });
    for (key, dataset) in [(&writer, "a"), (&server, "b")] {
        assert_contains(
            &refusal(&mut proxy(&cluster, key, dataset)),
            "no right to run this daemon",
        );
    }
    let user = client(&cluster, &writer, "a").unwrap();
    let file = user.create("/open").unwrap();
    let mut steps = 0;
    let mut work_with = |ephemeral| {
        await_ephemeral(&cluster, ephemeral);
        file.write_at(b"x", steps).and_then(|_| file.sync()).unwrap();
        steps += 1;
        user.mkdir(format!("/{steps}"), 0o755).unwrap();
        write(&user, "/new", "new").unwrap();
        user.rename("/new", format!("/{steps}/moved")).unwrap();
    };

    let start = || Ephemeral(proxy(&cluster, &server, "a").spawn().unwrap());
    let first = start();
    work_with(1);
    let second = start();
    work_with(2);
    let signal = |signal| kill_process(Pid::from_child(&first.0), signal).unwrap();
    signal(Signal::STOP);
    work_with(1);
    signal(Signal::CONT);
    work_with(2);
    drop((first, second));
    work_with(0);
    assert_eq!(read(&user, "/open").unwrap(), "xxxxx");
    cluster.wait_for_health();
    cluster.run(&["fs", "check", "a"]);
}
