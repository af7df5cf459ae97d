//! Programs under the preload library. The counters are a mount's, so one runs on it at a time.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::harness::{Cluster, assert_contains, binary, penstock, refusal, succeed, wait_for};
use crate::libraries::{self, compiler, count_in, preload, project};
use crate::permissions::can_be_other_users;
use crate::rig::{MIB, Rig, assert_holds, pattern};

const SOURCES: [&str; 3] = ["processes.c", "descriptors.c", "coherence.c"];
/// These are run apart from the rest.
const SPECIAL: [&str; 2] = ["user_with_no_key", "mount_ends"];

struct Hazards {
    rig: Rig,
    program: PathBuf,
}

fn source(name: &str) -> PathBuf {
    project("tests/mount/programs/hazards").join(name)
}

impl Hazards {
    fn build() -> Self {
        let rig = Rig::start();
        let program = rig.cluster.scratch("hazards");
        let mut cc = compiler(&program);
        succeed(cc.arg(source("main.c")).args(SOURCES.map(source)).args([
            "-rdynamic",
            "-pthread",
            "-ldl",
        ]));
        Self { rig, program }
    }

    /// With no `straight`, it runs without the library.
    fn run(&self, case: &str, straight: Option<&str>) {
        let Rig { a, b, cluster } = &self.rig;
        let folder = format!("{case}-{}", straight.unwrap_or("bare"));
        fs::create_dir(a.at(&folder)).unwrap();
        let mut run = Command::new(&self.program);
        run.arg(case).current_dir(a.at(&folder)).env("OTHER", b.at(&folder));
        run.env("MOUNT_PID", a.pid.as_raw_pid().to_string()).env_remove("LD_PRELOAD");
        run.envs(straight.into_iter().flat_map(|straight| preload(cluster, straight)));
        assert_eq!(succeed(&mut run), "passed\n", "{folder}");
    }

    fn run_all_in(&self, file: &str) {
        let text = fs::read_to_string(source(file)).unwrap();
        let cases = text.lines().filter_map(|line| line.strip_prefix("CASE(")?.strip_suffix(") {"));
        let cases = Vec::from_iter(cases.filter(|case| !SPECIAL.contains(case)));
        assert!(cases.len() > 5, "{cases:?}");
        for case in cases {
            for straight in [None, Some("auto"), Some("always")] {
                self.run(case, straight);
            }
        }
        wait_for("the end of every lane", || (self.rig.a.traffic("lanes") == 0).then_some(()));
    }
}

#[test]
fn processes_threads_and_signals_behave_as_on_the_mount_alone() {
    let hazards = Hazards::build();
    hazards.run_all_in("processes.c");
    if can_be_other_users() {
        hazards.run("user_with_no_key", Some("auto"));
    }
}

#[test]
fn descriptors_and_their_flags_behave_as_on_the_mount_alone() {
    Hazards::build().run_all_in("descriptors.c");
}

#[test]
fn every_other_call_agrees_with_fast_reads_and_writes() {
    let hazards = Hazards::build();
    hazards.run_all_in("coherence.c");
    hazards.run("mount_ends", Some("auto"));
}

#[test]
fn fio_verifies() {
    let Rig { a, cluster, .. } = &Rig::start();
    for (engine, order) in [("psync", "randwrite"), ("sync", "write"), ("pvsync2", "randwrite")] {
        let ways = ["lane_written", "straight_read"];
        let before = ways.map(|way| a.traffic(way));
        let mut fio = Command::new("fio");
        fio.args(["--numjobs=2", "--size=5m", "--bs=8k", "--verify=crc32c", "--verify_fatal=1"]);
        fio.args([
            format!("--ioengine={engine}"),
            format!("--rw={order}"),
            format!("--name={engine}"),
        ]);
        succeed(fio.current_dir(a.root()).envs(preload(cluster, "auto")));
        assert!(a.traffic(ways[0]) > before[0] + 9 * MIB as u64, "{engine}");
        assert!(a.traffic(ways[1]) > before[1], "{engine}");
    }
}

/// Its inode numbers are the same.
#[test]
fn the_configuration_of_another_cluster_is_not_used() {
    let (Rig { a, b, .. }, stranger) = (&Rig::start(), Cluster::start(&[]));
    let data = pattern(1, 3 * MIB);
    fs::write(a.at("from"), &data).unwrap();
    let mut dd = a.shell("dd if=from of=to bs=1M");
    let output = dd.envs(preload(&stranger, "always")).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&output.stderr), "another cluster");
    assert_holds(&b.at("to"), &data);
    assert_eq!(a.traffic("straight_read") + a.traffic("straight_written"), 0);
}

#[test]
fn a_job_runs_its_command_under_the_library() {
    let site = Cluster::unborn();
    let job = |mut program: Command, flag: &str| {
        program.args(["job", "run", flag, "--osd-size", "256m"]).current_dir(site.scratch(""));
        program.args(["--scratch", "drive", "--rendezvous", ".", "--mount", "mnt", "--"]);
        program
    };
    fs::write(site.scratch("text"), "not a library").unwrap();
    assert_contains(&refusal(job(penstock(&[]), "--preload=text").arg("true")), "not a library");
    assert_contains(&refusal(job(penstock(&[]), "--preload=absent").arg("true")), "cannot read");

    let program = site.scratch("bin/penstock");
    for folder in ["bin", "drive", "mnt"] {
        fs::create_dir(site.scratch(folder)).unwrap();
    }
    fs::hard_link(binary(), &program).unwrap();
    assert_contains(&refusal(job(Command::new(&program), "--preload").arg("true")), "../lib");
    let mut install = Command::new(project("tools/install-libraries"));
    succeed(install.arg(site.scratch("")).arg(libraries::folder()));
    let script = "cd $PENSTOCK_MOUNT; dd if=/dev/zero of=file bs=64k count=200; dd if=file of=/dev/null bs=64k
                  getfattr --only-values -n system.penstock.traffic .";
    let counts = succeed(job(Command::new(&program), "--preload").args(["sh", "-ec", script]));
    assert!(
        count_in(&counts, "lane_written") > 0 && count_in(&counts, "straight_read") > 0,
        "{counts}"
    );
}
