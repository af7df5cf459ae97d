//! A computing centre in namespaces of its own, and jobs there.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;

use tempfile::TempDir;

use crate::harness::{binary, succeed, wait_for};

const NOBODY: u32 = 65534;
/// Small stores, and a mount of its own for each node.
pub const SCRATCH: &str = "--scratch ~/drive/%n --osd-size 256m --mount ~/mnt/%n";
/// Each rank verifies what a rank of another node has written into one shared file.
pub const IOR: &str = "penstock-ior -C -e -w -R -k -t 47008 -b 47008 -s 20";

pub struct Site {
    /// The namespaces last as long as it does.
    keeper: Child,
    /// Not in `/tmp`, which the site has its own of, nor in the build folder, which may be private.
    folder: TempDir,
}

impl Site {
    /// With three nodes.
    pub fn start() -> Self {
        Self::bare().with_slurm(3, &[])
    }

    pub fn bare() -> Self {
        assert!(rustix::process::geteuid().is_root(), "only root can start Slurm and be its users");
        let ior = binary().with_file_name("penstock-ior");
        assert!(ior.exists(), "{ior:?} is missing; run `cargo test --workspace`");
        let folder = TempDir::with_prefix_in("penstock-site-", "/var/tmp").unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(folder.path().join("home")).unwrap();
        chown(folder.path().join("home"), Some(NOBODY), Some(NOBODY)).unwrap();

        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "--net", "--pid", "--kill-child", "--mount-proc", "bash"]);
        unshare.arg(project("tests/job/site.sh")).arg(folder.path());
        unshare.args([binary(), ior, project("tools/test-slurm")]);
        let mut keeper = unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = BufReader::new(keeper.stdout.take().unwrap()).lines().next();
        let site = Self { keeper, folder };
        assert_eq!(said.unwrap().unwrap(), "ready");
        site.sh("mkdir drive mnt");
        site
    }

    /// `settings` are lines of slurm.conf.
    pub fn with_slurm(self, nodes: usize, settings: &[&str]) -> Self {
        let mut up = self.enter();
        up.args(["test-slurm", "up"]).arg(self.at("../slurm")).arg(nodes.to_string());
        succeed(up.args(settings));
        self
    }

    /// A path in the user's home.
    pub fn at(&self, name: &str) -> PathBuf {
        match name.strip_prefix("../") {
            Some(name) => self.folder.path().join(name),
            None => self.folder.path().join("home").join(name),
        }
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.at(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn await_file(&self, name: &str) {
        wait_for(name, || self.at(name).exists().then_some(()));
    }

    /// Runs whatever arguments are added, as root.
    fn enter(&self) -> Command {
        let mut command = Command::new("nsenter");
        for (flag, name) in [("mount", "mnt"), ("net", "net"), ("pid", "pid_for_children")] {
            command.arg(format!("--{flag}=/proc/{}/ns/{name}", self.keeper.id()));
        }
        let path = format!("{}:{}:/usr/sbin:/sbin", self.at("../bin").display(), env!("PATH"));
        command.args(["env", "--chdir"]).arg(self.at(""));
        command.env_clear().env("PATH", path).env("HOME", self.folder.path().join("home"));
        command.env("SLURM_CONF", self.at("../slurm/slurm.conf")).env("SLURM_MPI_TYPE", "pmix");
        // Shared memory would take the nodes for one, and there are more ranks than processors.
        command.env("OMPI_MCA_pml", "ob1").env("OMPI_MCA_btl", "self,tcp");
        command.env("OMPI_MCA_btl_tcp_if_include", "lo").env("OMPI_MCA_mpi_yield_when_idle", "1");
        // Open MPI 4.1 now and then crashes in MPI_Init under Slurm, on a message that comes while it
        // waits for the other ranks' addresses. With these it does not wait for them.
        command.env("OMPI_MCA_pmix_base_async_modex", "1");
        command.env("OMPI_MCA_pmix_base_collect_data", "0");
        command
    }

    pub fn root_shell(&self, script: &str) -> Command {
        let mut command = self.enter();
        command.args(["bash", "-euc", script]);
        command
    }

    /// As the user, at home.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.enter();
        command.args(["setpriv", "--clear-groups"]);
        command.args(["--reuid", "--regid"].map(|flag| format!("{flag}={NOBODY}")));
        command.args(["bash", "-euc", script]);
        command
    }

    pub fn sh(&self, script: &str) -> String {
        succeed(&mut self.shell(script))
    }

    /// Returns words that make a command's `squeue` run `script` before it tells the job's state.
    pub fn before_squeue(&self, script: &str) -> &'static str {
        self.sh("mkdir shim; touch shim/squeue; chmod +x shim/squeue");
        let real = r#"PATH=${PATH#*:} exec squeue "$@""#;
        let shim = format!("#!/bin/bash\nif [[ $* == *%T* ]]; then {script}; fi\n{real}\n");
        fs::write(self.at("shim/squeue"), shim).unwrap();
        "PATH=~/shim:$PATH"
    }

    /// Submits a batch script, which ends at its first failure.
    pub fn submit(&self, flags: &str, script: &str) -> Job<'_> {
        let name = format!("{:08x}.sbatch", fastrand::u32(..));
        fs::write(self.at(&name), format!("#!/bin/bash\nset -eu\n{script}\n")).unwrap();
        self.sbatch(&format!("{flags} {name}"))
    }

    pub fn sbatch(&self, words: &str) -> Job<'_> {
        Job { site: self, id: self.sh(&format!("sbatch --parsable {words}")).trim().into() }
    }

    /// The output of a batch script that must succeed on three nodes.
    pub fn batch(&self, script: &str) -> String {
        self.submit("-N3", script).succeed()
    }

    /// Makes a permanent cluster with the datasets `a` and `b`, and has the user's jobs find it.
    pub fn add_cluster(&self) {
        self.sh(r#"
            penstock dev up cluster --osds 1 --osd-size 256m
            export PENSTOCK_CONFIG=cluster/cluster.toml
            penstock fs create a; penstock fs create b
            mkdir root
            for dataset in a b; do
                penstock mount --filesystem $dataset root; ls root; penstock umount root
            done
            user=$(id -u):$(id -g)
            penstock auth add server --dataset a:serve --user $user --out server.key
            penstock auth add reader --dataset a:read --user $user --out reader.key
        "#);
    }

    /// The user's processes, the mounts, and the files that a job makes.
    pub fn remains(&self) -> String {
        succeed(&mut self.root_shell(&format!(
            "pgrep -a -u {NOBODY} | grep -v ~/cluster/ || true
             grep fuse.penstock /proc/mounts || true
             find drive mnt -mindepth 1 -maxdepth 2 || true
             find ~ /tmp -maxdepth 1 -name '*penstock-*'"
        )))
    }

    pub fn await_nothing_left(&self) {
        wait_for("the job's remains to go", || self.remains().is_empty().then_some(()));
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if thread::panicking() {
            let show = "ps -ef; grep fuse /proc/mounts; ls -A . drive/* mnt /tmp
                tail -n 40 *.out .penstock-job-*/log/* ../slurm/*.log";
            let shown = self.root_shell(&format!("set +e; {show}")).output();
            eprintln!(
                "{}",
                String::from_utf8_lossy(&shown.map(|it| it.stdout).unwrap_or_default())
            );
        }
        self.keeper.stdin = None;
        let _ = self.keeper.wait();
    }
}

pub struct Job<'a> {
    site: &'a Site,
    pub id: String,
}

impl Job<'_> {
    /// Waits until Slurm has done with it, and returns its exit status.
    pub fn wait(&self) -> u8 {
        let listed = format!("squeue --noheader --jobs {}", self.id);
        wait_for("the job's end", || self.site.sh(&listed).is_empty().then_some(()));
        let shown = self.site.sh(&format!("scontrol show job {}", self.id));
        let (_, status) = shown.split_once(" ExitCode=").unwrap();
        match status.split_whitespace().next().unwrap().split_once(':').unwrap() {
            (code, "0") => code.parse().unwrap(),
            (_, signal) => 128 + signal.parse::<u8>().unwrap(),
        }
    }

    pub fn output(&self) -> String {
        self.site.read(&format!("slurm-{}.out", self.id))
    }

    pub fn succeed(&self) -> String {
        assert_eq!(self.wait(), 0, "{}", self.output());
        self.output()
    }

    pub fn cancel(&self, flags: &str) {
        self.site.sh(&format!("scancel {flags} {}", self.id));
    }
}

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The lines that begin with `mark`, without it, sorted.
pub fn marked<'a>(output: &'a str, mark: &str) -> Vec<&'a str> {
    let mut lines: Vec<_> = output.lines().filter_map(|line| line.strip_prefix(mark)).collect();
    lines.sort();
    lines
}
