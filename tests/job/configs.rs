//! Every file of `cluster-configs/`.

use std::fs;
use std::process::Command;

use penstock_cluster::Config;

use crate::harness::{assert_contains, succeed, wait_for};
use crate::site::{IOR, Site, project};

/// Those that the tests below run. Any `.toml` file is loaded.
const RUN: [&str; 10] = [
    "slurm/dataset.sbatch",
    "slurm/epilog",
    "slurm/export.sbatch",
    "slurm/prolog",
    "slurm/scratch.sbatch",
    "slurm/thesis-ior.sbatch",
    "systemd/penstock-monitor@.service",
    "systemd/penstock-mount@.service",
    "systemd/penstock-osd@.service",
    "systemd/penstock-proxy@.service",
];

fn text(name: &str) -> String {
    assert!(RUN.contains(&name));
    fs::read_to_string(project("cluster-configs").join(name)).unwrap()
}

/// Puts a batch script in the user's home.
fn install(site: &Site, name: &str) {
    fs::write(site.at(name), text(&format!("slurm/{name}"))).unwrap();
}

#[test]
fn every_file_is_loaded_or_run() {
    let folder = project("cluster-configs");
    let listed =
        succeed(Command::new("find").arg(&folder).args(["!", "-type", "d", "-printf", "%P\n"]));
    let (loaded, mut others): (Vec<_>, Vec<_>) =
        listed.lines().partition(|it| it.ends_with(".toml"));
    for name in loaded {
        Config::load(&folder.join(name)).unwrap();
    }
    others.sort();
    assert_eq!(others, RUN, "give each new file a test");
}

#[test]
fn the_batch_scripts_of_the_three_modes_run() {
    let site = Site::start();
    ["scratch", "export", "dataset"].iter().for_each(|it| install(&site, &format!("{it}.sbatch")));
    site.add_cluster();
    site.sh("mkdir input tree; touch input/mesh");
    let size = |path: &str| site.sh(&format!("stat -c %s {path}")).trim().parse::<u64>().unwrap();

    // The script takes its size from the free space, of which the host is not to lose 40%.
    succeed(&mut site.root_shell("mount -t tmpfs -o size=2g,mode=1777 tmpfs drive"));
    site.sbatch(&format!("scratch.sbatch drive input out {IOR} -a POSIX -o results/f")).succeed();
    assert_eq!(size("out/f"), 6 * 20 * 47_008);

    site.sbatch(&format!("export.sbatch tree {IOR} -a POSIX -o f")).succeed();
    assert_eq!(size("tree/f"), 4 * 20 * 47_008);

    let cluster = "PENSTOCK_CONFIG=$HOME/cluster/cluster.toml,PENSTOCK_KEY=$HOME/server.key";
    site.sbatch(&format!("--export=ALL,{cluster} dataset.sbatch a {IOR} -a POSIX -o f")).succeed();
    site.await_nothing_left();
    site.sh("penstock --config cluster/cluster.toml mount --filesystem a root");
    assert_eq!(size("root/f"), 6 * 20 * 47_008);
}

#[test]
fn the_thesiss_experiment_runs_on_nine_nodes() {
    let site = Site::bare().with_slurm(9, &[]);
    install(&site, "thesis-ior.sbatch");
    site.sh("mkdir tree");
    let output =
        site.sbatch("--export=ALL,TASKS=4,TOTAL_MIB=32 thesis-ior.sbatch ~/tree").succeed();
    let row = output.lines().find(|line| line.trim_start().starts_with("4 ")).expect(&output);
    let figures: Vec<f64> = row.split_whitespace().map(|word| word.parse().unwrap()).collect();
    assert!(figures.len() == 5 && figures.iter().all(|&figure| figure > 0.0), "{output}");
    site.await_nothing_left();
}

#[test]
fn the_prolog_gives_a_drive_and_the_epilog_clears_up_after_sigkill_but_for_kept_data() {
    let site = Site::bare();
    let settings = ["Prolog", "Epilog"].map(|key| {
        let (name, drive) = (key.to_lowercase(), site.at("../nvme"));
        let script = text(&format!("slurm/{name}")).replace("/local/nvme", drive.to_str().unwrap());
        fs::write(site.at(&format!("../bin/{name}")), script).unwrap();
        format!("{key}={}", site.at(&format!("../bin/{name}")).display())
    });
    succeed(&mut site.root_shell("mkdir ../nvme; chmod +x ../bin/{pro,epi}log"));
    let site = site.with_slurm(1, &[&settings[0], &settings[1], "PrologFlags=Alloc"]);

    // Stopped first, no process can act on another's death.
    let kill_all = "pids=$(pgrep -f bin/penstock); kill -STOP $pids; kill -KILL $pids";
    fs::write(site.at("kill-all"), format!("trap '' TERM; {kill_all}")).unwrap();
    let run = "penstock job run --scratch ../nvme/nobody --osd-size 256m --stage-out a:b";
    let stray = "mkdir ../nvme/nobody/penstock-$SLURM_JOB_ID-stray";
    let job = site.submit("-N1", &format!("{stray}; ~/../bin/{run} -- sh kill-all"));
    assert_ne!(job.wait(), 0);
    let left = site.remains();
    assert!(left.lines().count() == 1 && left.contains("/.penstock-job-"), "{left}");
    assert_eq!(site.sh("ls ../nvme/nobody/*"), "KEPT\nmon.0\nosd.0\n");

    site.sh("find ../nvme/nobody -exec touch -d '8 days ago' {} +");
    site.submit("-N1", "true").succeed();
    assert_eq!(site.sh("ls ../nvme/nobody"), "");
}

#[test]
fn the_systemd_units_are_valid_and_their_commands_make_a_cluster() {
    let site = Site::bare();
    let laptop = fs::read_to_string(project("cluster-configs/laptop.toml")).unwrap();
    fs::write(site.at("cluster.toml"), laptop.replace("\"2G\"", "\"256m\"")).unwrap();
    let start = |kind: &str, instance: &str| {
        let name = format!("penstock-{kind}@.service");
        let unit = text(&format!("systemd/{name}"))
            .replace(" /penstock/", " HOME/mnt/")
            .replace("/etc/penstock/", "HOME/")
            .replace("/var/log/", "HOME/")
            .replace("/usr/local/", "HOME/../")
            .replace("HOME/", site.at("").to_str().unwrap());
        fs::write(site.at(&name), &unit).unwrap();
        assert_eq!(
            succeed(&mut site.root_shell(&format!("systemd-analyze verify ./{name} 2>&1"))),
            ""
        );
        let words = unit.lines().filter_map(|line| match line.split_once('=')? {
            ("Environment", pair) => Some(format!("export {pair}")),
            ("ExecStartPre" | "ExecStart", command) => Some(command.trim_start_matches('-').into()),
            _ => None,
        });
        let script = Vec::from_iter(words).join("\n").replace("%i", instance);
        let background = if unit.contains("Type=forking") { "" } else { "&" };
        site.sh(&format!("({script}) >>units.out 2>&1 {background}"));
    };
    for (kind, id) in [("monitor", "0"), ("osd", "0"), ("osd", "1"), ("osd", "2"), ("proxy", "0")] {
        start(kind, id);
    }
    let status = || site.shell("penstock --config cluster.toml status --wait").output().unwrap();
    wait_for("the cluster", || status().status.success().then_some(()));
    start("mount", "main");
    assert_contains(&site.sh("touch mnt/main/file; findmnt mnt/main"), "fuse.penstock");
}
