//! The main job over RDMA, on NVMe namespaces.

#[path = "../../tools/guest.rs"]
mod guest;
#[path = "../../tests/harness/mod.rs"]
mod harness;
#[expect(dead_code, reason = "only a part of it is needed here")]
#[path = "ior/launcher.rs"]
mod launcher;
#[expect(dead_code, reason = "only its mount is needed here")]
#[path = "../../tests/mount/rig.rs"]
mod rig;

mod in_guest {
    use std::os::unix::fs::symlink;
    use std::thread;

    use serde_json::Value;

    use crate::guest;
    use crate::harness::{Cluster, osd_total, succeed, wait_for};
    use crate::launcher::{Launcher, RANKS};
    use crate::rig::Mount;

    const MIB: u64 = 1 << 20;

    fn reports(status: &Value) -> impl Iterator<Item = &Value> {
        status["osds"].as_array().unwrap().iter().map(|osd| &osd["report"])
    }

    /// `status` gives up on a monitor that is silent for 3 s, as a starved emulated one may be.
    fn await_status(cluster: &Cluster, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || {
            let output = cluster.command(&["status", "--json"]).output().unwrap();
            let status = serde_json::from_slice(&output.stdout).unwrap();
            Some(status).filter(|status| output.status.success() && holds(status))
        })
    }

    #[test]
    fn ranks_verify_through_one_sided_verbs_with_no_copy_and_survive_kill_9() {
        guest::run(|| {
            let cluster = Cluster::unborn();
            let mut up = cluster.dev("up");
            up.args(["--transport", "rdma", "--listen", &guest::rdma_address().to_string()]);
            // An emulated processor can keep a daemon silent for longer than the defaults allow.
            up.args(["--healing", "grace=20s", "--healing", "beacon_grace=60s"]);
            succeed(
                up.args(
                    (1..=3).flat_map(|namespace| {
                        ["--device".into(), format!("/dev/nvme0n{namespace}")]
                    }),
                ),
            );
            let ior = Launcher::beside(&cluster);

            ior.run("-o /large -t 1m -b 2m -w -R -C -F -k -G 7");
            ior.run("-o /small -t 2k -b 2k -s 4 -Y -w -R -C");
            let mount = Mount::new(&cluster);
            symlink(mount.root(), ior.path("mount")).unwrap();
            ior.run("-a POSIX -o mount/shared -t 47008 -b 47008 -s 4 -w -R -C -k -G 7");
            drop(mount);

            // Each of three replicas pulls what was written, and one pushes what was read.
            let file_bytes = RANKS as u64 * 2 * MIB;
            let shared_bytes = RANKS as u64 * 4 * 47_008;
            let status = await_status(&cluster, "the counters of one-sided verbs", |status| {
                osd_total(status, "rdma_read_bytes") >= 3 * (file_bytes + shared_bytes)
                    && osd_total(status, "rdma_write_bytes") >= file_bytes + shared_bytes
            });
            for report in reports(&status) {
                assert_eq!(report["counters"]["payload_bytes_copied"], 0, "{report}");
                assert_eq!(report["backend"], "io_uring");
                let routes = report["routes"].to_string();
                assert!(routes.contains("rdma") && !routes.contains("tcp"), "{routes}");
            }

            cluster.kill_all();
            cluster.up();
            ior.run("-o /large -t 1m -b 2m -R -C -F -G 7");
            ior.run("-o /shared -t 47008 -b 47008 -s 4 -R -C -G 7");

            // The job runs again and again, until a run has outlived the OSD.
            let pulled_bytes = |status: &Value| osd_total(status, "rdma_read_bytes");
            let before = pulled_bytes(&await_status(&cluster, "an answer", |_| true));
            thread::scope(|threads| {
                let killer = threads.spawn(|| {
                    await_status(&cluster, "transfers", |status| {
                        pulled_bytes(status) > before + 3 * MIB
                    });
                    cluster.kill("osd.1");
                });
                while !killer.is_finished() {
                    ior.run("-o /wounded -t 1m -b 8m -w -e -R -C -F -k -G 9");
                }
            });
            let status =
                await_status(&cluster, "a missed OSD", |status| status["osds"][1]["up"] == false);
            assert_eq!(status["health"], "degraded");
            ior.run("-o /wounded -t 1m -b 8m -R -C -F -G 9");
        });
    }
}
