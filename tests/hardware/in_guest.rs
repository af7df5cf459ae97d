//! What takes RDMA ports, two sockets, a drive or root: the guest has them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::process::Command;
use std::sync::Once;

use penstock_runtime::disk::Device;
use penstock_runtime::{Backend, Disk, PAGE_BYTES, Pool, Shard, ShardOptions};

use crate::checkup::{Checkup, doctor, under};
use crate::guest;
use crate::harness::{Cluster, assert_contains, osd_total, succeed, wait_for};
use crate::kernel::processors;
use crate::site;

const MIB: u64 = 1 << 20;

fn sh(script: &str) -> String {
    succeed(Command::new("sh").args(["-ec", script]))
}

/// Beside `rxe0`: one that is like it, one with small packets on that one's subnet, and two useless.
fn add_ports() {
    static ADDED: Once = Once::new();
    ADDED.call_once(|| {
        sh("for n in 1 2 3 4; do ip link add roce$n type dummy; rdma link add rxe$n type rxe netdev roce$n; done
            ip address add 198.51.100.1/24 dev roce1; ip link set roce1 mtu 9000 up
            ip address add 198.51.100.2/24 dev roce2; ip link set roce2 up
            echo 1 >/proc/sys/net/ipv4/conf/roce1/arp_ignore
            ip link set roce3 up");
    });
}

/// An emulated processor is slow.
fn patient(mut doctor: Command) -> Command {
    doctor.args(["--timeout", "120"]);
    doctor
}

/// With a soft limit on locked memory of 64 KiB. Root is exempt until it loses the capability.
fn limited(hard_bytes: u64, command: &Command) -> Command {
    let limits = format!("--memlock=65536:{hard_bytes}");
    under(&["prlimit", &limits, "setpriv", "--bounding-set=-ipc_lock"], command)
}

fn packets(device: &str) -> u64 {
    let counters = Path::new("/sys/class/infiniband").join(device).join("ports/1/hw_counters");
    fs::read_to_string(counters.join("sent_pkts")).unwrap().trim().parse().unwrap()
}

/// The pool's line in the process's account of its pages.
fn pool_pages(cluster: &Cluster, daemon: &str) -> String {
    let maps = fs::read_to_string(format!("/proc/{}/numa_maps", cluster.pid(daemon))).unwrap();
    maps.lines().find(|line| line.contains("prefer")).unwrap_or_else(|| panic!("{maps}")).into()
}

#[test]
fn one_osd_sits_by_its_drive_and_serves_one_background_mount_over_two_ports() {
    guest::run(|| {
        add_ports();
        let (ip, allow) = (guest::rdma_address(), r#"allow = ["192.0.2.1", "198.51.100.1"]"#);
        let cluster = site::configure(ip, allow, r#"device = "/dev/nvme0n1""#);
        cluster.up();

        let point = cluster.scratch("mount");
        fs::create_dir(&point).unwrap();
        succeed(cluster.command(&["mount"]).arg(&point));
        let data = b"penstock!".repeat(MIB as usize / 4);
        let has_both = |status: &serde_json::Value| {
            ["rxe0", "rxe1"]
                .iter()
                .all(|device| osd_total(status, &format!("rdma_bytes:{device}/1")) >= MIB)
        };
        wait_for("traffic on both ports", || {
            fs::write(point.join("file"), &data).unwrap();
            assert!(fs::read(point.join("file")).unwrap() == data);
            has_both(&cluster.status()).then_some(())
        });
        assert!(packets("rxe0") >= MIB / 4096 && packets("rxe1") >= MIB / 4096);
        succeed(cluster.command(&["umount"]).arg(&point));

        // Were it not for the drive, the first OSD would take the last processor.
        site::add_osd(&cluster, 1, ip, r#"device = "/dev/nvme0n2""#);
        cluster.up();
        for (daemon, own, other) in [("osd.0", "0", "1"), ("osd.1", "1", "0")] {
            assert_eq!(processors(&cluster, daemon), [own]);
            let pages = pool_pages(&cluster, daemon);
            assert_contains(&pages, &format!(":{own} "));
            assert!(
                pages.contains(&format!("N{own}=")) && !pages.contains(&format!("N{other}=")),
                "{pages}"
            );
        }

        let checks =
            || patient(cluster.command(&["doctor", "--only", "reachability,direct-io,numa"]));
        let checkup = Checkup::of(&mut checks());
        for daemon in cluster.daemons() {
            checkup.says(&daemon, "ok", "answers over rdma");
        }
        checkup.says("osd.0", "ok", "the drive on node 0").says(
            "nvme0n1",
            "ok",
            "nothing was written",
        );
        Checkup::of(&mut limited(MIB, &under(&["taskset", "-c", "1"], &checks())))
            .says("osd.0", "warning", "over tcp only; over rdma: rxe0: cannot pin")
            .says("osd.0", "warning", "this cpuset has no processor there");
    });
}

#[test]
fn the_doctor_judges_each_port_and_the_limit_on_locked_memory() {
    guest::run(|| {
        add_ports();
        let narrow = "/scratch/narrow.toml";
        let monitor = "[[monitor]]\nlisten = \"192.0.2.1:1\"\ndata = \"mon\"";
        let top = "name = \"c\"\ntransport = \"rdma\"\nallow = [\"192.0.2.0/24\"]\n[client]\npool = \"32m\"";
        fs::write(narrow, format!("{top}\n{monitor}")).unwrap();
        let checks = |names| {
            let mut command = patient(doctor(names));
            command.args(["--config", narrow]);
            command
        };
        Checkup::of(&mut checks("rdma,locked-memory"))
            .says("devices", "ok", "3 of 5")
            .says("rxe0/1", "ok", "192.0.2.1/24 on roce0")
            .says("rxe0/1 GIDs", "ok", "::ffff:192.0.2.1 (RoCE v2)")
            .says("rxe0/1 MTU", "ok", "4096")
            .says("rxe1/1 address", "warning", "198.51.100.0/24")
            .says("rxe1/1 ARP", "ok", "only for its own")
            .says("rxe2/1 ARP", "warning", "arp_ignore=1")
            .says("rxe2/1 MTU", "warning", "ip link set roce2 mtu 9000")
            .says("rxe3/1", "warning", "no IP address")
            .says("rxe4/1", "warning", "DOWN")
            .says("limit", "ok", "there is none");
        for (hard_bytes, verdict, words) in [
            (MIB, "failed", "cannot be pinned for RDMA"),
            (48 * MIB, "warning", "some stay idle"),
            (128 * MIB, "ok", "it is 128 MiB"),
        ] {
            Checkup::of(&mut limited(hard_bytes, &checks("locked-memory")))
                .says("limit", verdict, words);
        }
    });
}

#[test]
fn the_doctor_finds_what_keeps_an_ordinary_user_from_mounting() {
    guest::run(|| {
        // The build folder may be closed to other users, but an open descriptor is not.
        let as_nobody = |privileges: &str| {
            let user =
                format!("setpriv --reuid nobody --regid nogroup --clear-groups {privileges}");
            let script =
                format!("exec 3<\"$0\"; cd /; TMPDIR=/scratch exec {user} /proc/self/fd/3 \"$@\"");
            Checkup::of(&mut under(&["sh", "-c", &script], &patient(doctor("fuse"))))
        };
        sh("chmod 600 /dev/fuse");
        as_nobody("").says("/dev/fuse", "failed", "chmod 666");
        sh("chmod 666 /dev/fuse");
        as_nobody("").says("mount", "ok", "user 65534");
        as_nobody("--no-new-privs").says("mount", "failed", "setuid root");
    });
}

/// Whether the drive itself, past every cache of the kernel's, has a sector full of `byte`.
fn drive_holds(drive: &str, byte: u8) -> bool {
    let drive = File::options().read(true).custom_flags(libc::O_DIRECT).open(drive).unwrap();
    let mut all = Pool::new(MIB as usize).unwrap().try_allocate(MIB as usize).unwrap();
    drive.read_exact_at(&mut all, 0).unwrap();
    all.chunks(512).filter(|sector| **sector == [byte; 512]).count() == PAGE_BYTES / 512
}

#[test]
fn without_o_direct_a_flush_and_a_durable_write_still_reach_the_drive() {
    const DRIVE: &str = "/dev/nvme0n3";
    guest::run(|| {
        sh(&format!(
            "echo 0 >/proc/sys/vm/dirty_writeback_centisecs
             mkfs.minix -3 {DRIVE} 1024; mkdir /scratch/minix; mount -t minix {DRIVE} /scratch/minix"
        ));
        let path = Path::new("/scratch/minix/store");
        Device::create_file(path, 16 * PAGE_BYTES as u64).unwrap();
        let device = Device::open(path).unwrap();
        assert!(!device.is_direct());
        let (disk, page) =
            (device.disk(0..device.bytes()), |byte| vec![vec![byte; PAGE_BYTES].into()]);
        for (backend, [one, two]) in
            [(Backend::IoUring, [0xa1, 0xa2]), (Backend::Epoll, [0xb1, 0xb2])]
        {
            Shard::new(ShardOptions { backend, ..ShardOptions::default() }).unwrap().block_on(
                async {
                    disk.write(0, page(one)).await.unwrap();
                    assert!(!drive_holds(DRIVE, one), "the test can tell the cache from the drive");
                    disk.flush().await.unwrap();
                    assert!(drive_holds(DRIVE, one));
                    disk.write_durably(PAGE_BYTES as u64, page(two)).await.unwrap();
                    assert!(drive_holds(DRIVE, two));
                },
            );
        }
    });
}
