//! The three sources of data, each under a verified MPI job.

use std::fs;

use crate::harness::assert_contains;
use crate::site::{IOR, SCRATCH, Site, marked};

/// What three ranks of [`IOR`] write.
const IOR_BYTES: u64 = 3 * 20 * 47_008;

/// Through each node's mount, and then through the native client.
fn both_ways() -> String {
    format!(
        r#"srun sh -c 'exec {IOR} -a POSIX -o $PENSTOCK_MOUNT/mounted'
           srun {IOR} -a PENSTOCK -o /native
           stat -c 'size %s' $PENSTOCK_MOUNT/mounted $PENSTOCK_MOUNT/native"#
    )
}

fn assert_verified(output: &str) {
    assert_eq!(marked(output, "size "), vec![IOR_BYTES.to_string(); 2], "{output}");
}

#[test]
fn scratch_serves_every_node_under_fresh_private_keys() {
    let site = Site::start();
    fs::write(
        site.at("work"),
        both_ways()
            + r#"
        penstock status --wait
        srun sh -c 'echo mount $(findmnt -n -o TARGET,FSTYPE $PENSTOCK_MOUNT)'
        stat -c 'mode %a' $PENSTOCK_JOB $PENSTOCK_KEY"#,
    )
    .unwrap();
    let output =
        site.batch(&format!("PENSTOCK_KEY=/other penstock job run {SCRATCH} -- bash -e work"));
    assert_verified(&output);
    let mounts =
        ["n1", "n2", "n3"].map(|node| format!("{}/{node} fuse.penstock", site.at("mnt").display()));
    assert_eq!(marked(&output, "mount "), mounts);
    assert_eq!(marked(&output, "mode "), ["600", "700"]);
    assert_eq!(site.remains(), "");
}

#[test]
fn scratch_spreads_an_erasure_code_over_several_drives_of_one_machine() {
    let site = Site::bare();
    let output = site.sh(r#"head -c 3M /dev/urandom >data
           penstock job run --scratch drive/a --scratch drive/b --osds 3 --osd-size 256m \
               --erasure 2+1 --set osd.pool=64m -- sh -ec '
               cp data $PENSTOCK_MOUNT; cmp data $PENSTOCK_MOUNT/data
               penstock pool ls; grep -o "drive/./" $PENSTOCK_CONFIG'"#);
    assert_contains(&output, "2+1");
    // The monitor is on the first drive too.
    assert_eq!(marked(&output, "drive/"), ["a/", "a/", "a/", "b/"]);
    assert_eq!(site.remains(), "");
}

#[test]
fn an_export_writes_into_its_tree() {
    let site = Site::start();
    site.sh("mkdir tree; echo before >tree/old");
    fs::write(site.at("work"), both_ways() + "\ncat $PENSTOCK_MOUNT/old").unwrap();
    let output = site.batch("penstock job run --export tree --mount ~/mnt/%n -- bash -e work");
    assert_verified(&output);
    assert_contains(&output, "before");
    assert_eq!(site.sh("stat -c %s tree/native"), format!("{IOR_BYTES}\n"));
    assert_eq!(site.remains(), "");
}

#[test]
fn two_jobs_share_a_dataset_and_reach_nothing_else() {
    let site = Site::start();
    site.add_cluster();
    let run = |key: &str, flags: &str| {
        format!(
            "PENSTOCK_KEY=~/{key}.key penstock --config cluster/cluster.toml \
             job run --dataset a --mount ~/mnt/$SLURM_JOB_ID-%n {flags}"
        )
    };
    fs::write(
        site.at("write"),
        format!(
            r#"
        srun sh -c 'exec {IOR} -G 7 -a POSIX -o $PENSTOCK_MOUNT/shared'
        srun {IOR} -a PENSTOCK -o /native; test -s $PENSTOCK_MOUNT/native
        echo proxies $(pgrep -cf 'proxy --dataset a')
        penstock mount --filesystem b root || echo refused b
        touch written; until [ -e verified ]; do sleep 0.1; done"#
        ),
    )
    .unwrap();
    fs::write(site.at("read"), r#"
        srun sh -c 'exec penstock-ior -R -k -G 7 -t 47008 -b 47008 -s 20 -a POSIX -o $PENSTOCK_MOUNT/shared'
        touch verified $PENSTOCK_MOUNT/new || true"#).unwrap();
    let writer = site.submit("-N3", &run("server", "-- bash -e write"));
    site.await_file("written");

    let read = site.batch(&run("reader", "--read-only -- bash -e read"));
    assert_contains(&read, "Read-only file system");
    assert_eq!(read.matches("uses the cluster's own proxies").count(), 1);
    let written = writer.succeed();
    assert_eq!(
        (marked(&written, "proxies "), marked(&written, "refused ")),
        (vec!["1"], vec!["b"])
    );

    let overreaching = site.submit("-N3", &run("reader", "-- true"));
    assert_eq!(overreaching.wait(), 1);
    assert_contains(&overreaching.output(), "no right to write a");
    assert_eq!(site.remains(), "");
}

#[test]
fn two_jobs_run_side_by_side_on_the_same_nodes_with_the_usual_paths() {
    let site = Site::start();
    fs::write(
        site.at("work"),
        r#"
        echo $1 >$PENSTOCK_MOUNT/$1; touch up.$1
        until [ -e up.a -a -e up.b ]; do sleep 0.1; done
        srun sh -c 'echo sees $(ls $PENSTOCK_MOUNT)'
        sha256sum <$PENSTOCK_KEY >key.$1
        until [ -e key.a -a -e key.b ]; do sleep 0.1; done"#,
    )
    .unwrap();
    let run =
        |name| format!("penstock job run --scratch drive --osd-size 256m -- sh -e work {name}");
    for (name, job) in ["a", "b"].map(|name| (name, site.submit("-N3", &run(name)))) {
        assert_eq!(marked(&job.succeed(), "sees "), [name; 3]);
    }
    assert_ne!(site.read("key.a"), site.read("key.b"));
    assert_eq!(site.remains(), "");
}
