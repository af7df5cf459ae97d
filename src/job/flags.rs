//! The flags that `job run` and `job start` share.

use std::io::Read;
use std::path::{self, PathBuf};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::ArgGroup;
use penstock_cluster::{Size, parse_duration};
use penstock_launch::job::{Counts, IoNodes, Options, Redundancy, Setting, Source, Transfer};
use penstock_transport::Preference;

const LIBRARY: &str = "libpenstock_preload.so";
const NOT_SCRATCH: [&str; 3] = ["export", "dataset", "resume"];
const NOT_NEW: [&str; 2] = ["dataset", "resume"];
const NO_DRIVES: [&str; 2] = ["export", "dataset"];

#[derive(clap::Args)]
#[command(group = ArgGroup::new("source").required(true))]
#[command(after_help = "In a path, %n is the node's name.")]
pub struct Flags {
    /// Make a cluster on this folder of each node; repeat it for more drives
    #[arg(long, group = "source", value_name = "DIR", help_heading = "Source")]
    scratch: Vec<PathBuf>,
    /// Serve this tree, which only the IO nodes need to see
    #[arg(long, group = "source", value_name = "DIR", help_heading = "Source")]
    export: Option<PathBuf>,
    /// Reach this dataset of the cluster that --config names, and nothing else
    #[arg(long, group = "source", value_name = "NAME", help_heading = "Source")]
    dataset: Option<String>,
    /// Bring up the scratch data that a job has kept, and stage it out
    #[arg(long, group = "source", value_name = "FOLDER", help_heading = "Source")]
    resume: Option<PathBuf>,

    /// Where each node mounts it [default: a new folder in /tmp]
    #[arg(long, value_name = "PATH")]
    mount: Option<PathBuf>,
    /// Mount it read-only, and take only a key to read a dataset
    #[arg(long, conflicts_with_all = ["scratch", "stage_in"])]
    read_only: bool,
    /// Run the command under the preload library [default FILE: beside this program, or in ../lib]
    #[arg(long, value_name = "FILE", num_args = 0..=1, require_equals = true)]
    preload: Option<Option<PathBuf>>,
    /// How long a dataset's keys last [default: the job's time and 1h, or 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    #[arg(conflicts_with_all = ["scratch", "export", "resume"])]
    key_life: Option<Duration>,
    /// A shared folder to make the job's private one in [default: the home folder]
    #[arg(long, env = "PENSTOCK_RENDEZVOUS", value_name = "DIR")]
    rendezvous: Option<PathBuf>,
    /// Keep the daemons' logs in this folder [default: they go with the job]
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    /// Give up on a node after waiting this long for one step of its start
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "60s")]
    start_timeout: Duration,

    /// Copy SRC to DEST in the file system first; may be repeated [default DEST: SRC's last name]
    #[arg(long, value_name = "SRC[:DEST]", value_parser = Transfer::inward)]
    #[arg(conflicts_with_all = NO_DRIVES, help_heading = "Staging")]
    stage_in: Vec<Transfer>,
    /// Copy SRC in the file system to DEST at the end, even after a failure; may be repeated
    #[arg(long, value_name = "SRC:DEST", value_parser = Transfer::outward)]
    #[arg(conflicts_with_all = NO_DRIVES, help_heading = "Staging")]
    stage_out: Vec<Transfer>,
    /// Stop for the stage-out this long before the time limit [default: a tenth, from 30s to 30m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    #[arg(conflicts_with_all = NO_DRIVES, help_heading = "Staging")]
    stage_out_margin: Option<Duration>,

    /// Use the hosts of this mpirun host file [default: the Slurm job's nodes, or this machine]
    #[arg(long, value_name = "FILE", help_heading = "Nodes")]
    hostfile: Option<PathBuf>,
    /// The command that reaches a host of the host file
    #[arg(long, env = "PENSTOCK_RSH", value_name = "COMMAND", default_value = "ssh")]
    #[arg(help_heading = "Nodes")]
    rsh: String,
    /// Run the daemons only on these nodes, such as n[1-4] [default: on all]
    #[arg(long, value_name = "LIST", conflicts_with = "resume", help_heading = "Nodes")]
    io_nodes: Option<String>,
    /// Run the daemons only on this component of a heterogeneous job
    #[arg(long, value_name = "N", conflicts_with_all = ["resume", "io_nodes"])]
    #[arg(help_heading = "Nodes")]
    io_group: Option<usize>,
    /// Set this many cores of each IO node aside for the daemons [default: none]
    #[arg(long, value_name = "N", help_heading = "Nodes")]
    cores: Option<usize>,
    /// The network interface that nodes are reached by [default: RDMA's, or the default route's]
    #[arg(long, value_name = "NAME", conflicts_with = "resume", help_heading = "Nodes")]
    interface: Option<String>,

    /// OSDs, or an export's data servers [default: one for each drive of each IO node]
    #[arg(long, value_name = "N", conflicts_with_all = NOT_NEW, help_heading = "Daemons")]
    osds: Option<usize>,
    /// The threads of each: 1, 2, 4, 8 or 16 [default: from the cores and the memory]
    #[arg(long, value_name = "N", conflicts_with_all = NOT_NEW, help_heading = "Daemons")]
    shards: Option<usize>,
    /// The size of each OSD [default: its share of 40% of the free space]
    #[arg(long, value_name = "SIZE", conflicts_with_all = NOT_SCRATCH, help_heading = "Daemons")]
    osd_size: Option<Size>,
    /// 1, 3 or 5 [default: 3, or 1 on fewer IO nodes]
    #[arg(long, value_name = "N", conflicts_with_all = NOT_SCRATCH, help_heading = "Daemons")]
    monitors: Option<usize>,
    /// Proxies, each with a district [default: one for every 8 nodes, up to 16]
    #[arg(long, value_name = "N", conflicts_with_all = ["export", "resume"])]
    #[arg(help_heading = "Daemons")]
    proxies: Option<usize>,
    /// Copies of the data [default: 2, or 1 on one IO node]
    #[arg(long, value_name = "N", conflicts_with_all = NOT_SCRATCH, help_heading = "Daemons")]
    replicas: Option<u8>,
    /// An erasure code for the data, in place of copies
    #[arg(long, value_name = "K+M", value_parser = Redundancy::erasure, conflicts_with = "replicas")]
    #[arg(conflicts_with_all = NOT_SCRATCH, help_heading = "Daemons")]
    erasure: Option<Redundancy>,
    /// auto, rdma or tcp [default: auto]
    #[arg(long, conflicts_with = "dataset", help_heading = "Daemons")]
    transport: Option<Preference>,
    /// Any key of cluster.toml, such as io=epoll or osd.cache=1G; may be repeated
    #[arg(long, value_name = "KEY=VALUE", conflicts_with = "dataset", help_heading = "Daemons")]
    set: Vec<Setting>,
}

impl Flags {
    pub fn into_options(self, config: Option<PathBuf>) -> Result<Options> {
        let source = match (self.export, self.dataset, self.resume) {
            (Some(tree), _, _) => Source::Export(tree),
            (_, Some(name), _) => {
                let cure = "--dataset needs its cluster; pass --config FILE or set PENSTOCK_CONFIG";
                Source::Dataset { name, config: config.context(cure)?, key_life: self.key_life }
            }
            (_, _, Some(folder)) => Source::Kept { folder, discard: false },
            (None, None, None) => Source::Scratch(self.scratch),
        };
        Ok(Options {
            source,
            mount: self.mount,
            read_only: self.read_only,
            preload: self.preload.map(find_library).transpose()?,
            stage_in: self.stage_in,
            stage_out: self.stage_out,
            margin: self.stage_out_margin,
            rendezvous: self.rendezvous,
            logs: self.logs,
            hostfile: self.hostfile,
            remote_shell: self.rsh,
            io_nodes: self.io_nodes.map(IoNodes::Listed).or(self.io_group.map(IoNodes::HetGroup)),
            interface: self.interface,
            transport: self.transport,
            cores: self.cores,
            counts: Counts {
                osds: self.osds,
                monitors: self.monitors,
                proxies: self.proxies,
                shards: self.shards,
                osd_size: self.osd_size,
                redundancy: self.replicas.map(Redundancy::Replicas).or(self.erasure),
            },
            settings: self.set,
            start_limit: self.start_timeout,
        })
    }
}

/// The loader would only warn of a library that it cannot load, and run the command without it.
fn find_library(named: Option<PathBuf>) -> Result<PathBuf> {
    let library = match named {
        Some(file) => path::absolute(file)?,
        None => {
            let program = env::current_exe()?;
            let places =
                [program.with_file_name(LIBRARY), program.with_file_name("../lib").join(LIBRARY)];
            places.into_iter().find(|place| place.exists()).with_context(|| {
                format!(
                    "{LIBRARY} is neither beside {} nor in ../lib; put it there, or pass --preload=FILE",
                    program.display()
                )
            })?
        }
    };
    let shown = library.display();
    let magic = fs::File::open(&library).and_then(|mut file| {
        let mut magic = [0; 4];
        file.read_exact(&mut magic).map(|()| magic)
    });
    let magic = magic.with_context(|| format!("cannot read the preload library {shown}"))?;
    ensure!(&magic == b"\x7fELF", "{shown} is not a library; give --preload the path of {LIBRARY}");
    ensure!(
        library.to_str().is_some_and(|text| !text.contains([' ', ':', '$'])),
        "LD_PRELOAD cannot name {shown}; move it to a path in UTF-8 with no space, colon or $"
    );
    Ok(library)
}
