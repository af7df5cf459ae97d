//! `penstock dev`

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use penstock_cluster::{Protection, Size, shown};
use penstock_launch::{Options, Setting};
use penstock_transport::Preference;

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a cluster in a folder, or restart those of its daemons that are not running, or grow it
    Up(Up),
    /// Stop a cluster's daemons. Its data stays
    Down {
        /// The cluster's folder
        dir: PathBuf,
    },
}

#[derive(clap::Args)]
struct Up {
    /// The folder for its configuration, data and logs
    dir: PathBuf,
    /// The number of OSDs; more than the cluster has adds some [default: 3, or one for each --device]
    #[arg(long, value_name = "N")]
    osds: Option<usize>,
    /// The number of monitors: 1, 3 or 5; more than the cluster has adds some [default: 1]
    #[arg(long, value_name = "N")]
    monitors: Option<usize>,
    /// The number of proxies; with 0 there is no file system; more than the cluster has adds some [default: 1]
    #[arg(long, value_name = "N")]
    proxies: Option<usize>,
    /// How many of the proxies stand by; each of the others serves a district [default: 0]
    #[arg(long, value_name = "N")]
    standbys: Option<usize>,
    /// The size of each OSD's file [default: 24G shared out among them, from 1G to 8G each]
    #[arg(long, value_name = "SIZE")]
    osd_size: Option<Size>,
    /// A blank block device or file for the next OSD; may be repeated
    #[arg(long = "device", value_name = "PATH")]
    devices: Vec<PathBuf>,
    /// Serve this existing directory, with the OSDs as its data servers, and store nothing
    #[arg(long, value_name = "TREE")]
    export: Option<PathBuf>,
    /// auto, rdma or tcp [default: auto]
    #[arg(long)]
    transport: Option<Preference>,
    /// The address of this machine to listen on [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    listen: Option<IpAddr>,
    /// A key of [healing] for a new cluster, such as out_after=30s; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    healing: Vec<Setting>,
    /// authenticate, encrypt, or none, which trusts whoever can connect [default: authenticate]
    #[arg(long, value_name = "MODE")]
    security: Option<Protection>,
}

pub fn run(args: Args) -> Result<()> {
    match args.action {
        Action::Up(flags) => up(flags),
        Action::Down { dir } => match penstock_launch::down(&dir)? {
            0 => output::line("No daemon was running."),
            1 => output::line("Stopped 1 daemon."),
            count => output::line(format_args!("Stopped {count} daemons.")),
        },
    }
}

fn up(flags: Up) -> Result<()> {
    let Up {
        dir,
        osds,
        monitors,
        proxies,
        standbys,
        osd_size,
        devices,
        export,
        transport,
        listen,
        healing,
        security,
    } = flags;
    let program = std::env::current_exe().context("cannot find this program's own file")?;
    let options = Options {
        osds,
        monitors,
        proxies,
        standbys,
        osd_size,
        devices,
        export,
        transport,
        listen,
        healing,
        security,
    };
    let started = penstock_launch::up(&program, &dir, &options)?;
    match started.daemons.as_slice() {
        [] => output::line("Every daemon was running already. To use the cluster:")?,
        daemons => {
            output::line(format_args!("Started {}. To use the cluster:", daemons.join(", ")))?
        }
    }
    let file = shown::word(started.config.file.as_os_str().as_encoded_bytes());
    output::line(format_args!("export PENSTOCK_CONFIG={file}"))
}
