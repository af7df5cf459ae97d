//! The `penstock` binary: every daemon and every command, one file each.

#![forbid(unsafe_code)]

mod auth;
mod bench;
mod cp;
mod crush;
mod dev;
mod doctor;
mod flags;
mod fs;
mod group;
mod interruption;
mod job;
mod layout;
mod logging;
mod monitor;
mod mount;
mod object;
mod osd;
mod output;
mod pool;
mod proxy;
mod scrub;
mod serve;
mod session;
mod status;
mod survey;
mod umount;
mod wait;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use penstock_cluster::Config;

/// A parallel file system and object store for HPC jobs
#[derive(Parser)]
#[command(name = "penstock", version)]
struct Cli {
    /// The cluster's configuration
    #[arg(long, global = true, env = "PENSTOCK_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// How much to log to standard error
    #[arg(long, global = true, env = "PENSTOCK_LOG", value_name = "LEVEL", default_value = "info")]
    log: logging::Level,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start or stop a cluster on this machine
    Dev(dev::Args),
    /// Give a job a file system of its own, for as long as it runs
    Job(Box<job::Args>),
    /// Copy trees in parallel, with checksums, and go on from where a copy stopped
    Cp(cp::Args),
    /// Check what this node offers, and say how to mend what it lacks
    Doctor(doctor::Args),
    /// Show the cluster's health, daemons and pools
    Status(status::Args),
    /// Make, list and change pools
    Pool(pool::Args),
    /// Make, list, grow and remove file systems
    Fs(fs::Args),
    /// Make, change and revoke keys
    Auth(auth::Args),
    /// Try CRUSH maps and changes to them, or get and set the cluster's
    Crush(crush::Args),
    /// Show the placement groups that are not clean
    Group(group::Args),
    /// Compare the copies of each object now, and repair those that are damaged
    Scrub(scrub::Args),
    /// Store, fetch, list and locate objects
    Object(object::Args),
    /// Measure the cluster
    Bench(bench::Args),
    /// Mount the file system, and return once it is mounted
    Mount(mount::Args),
    /// End a mount, and return once it has flushed
    Umount(umount::Args),
    /// Serve the file systems to clients that have no Penstock software
    Serve(serve::Args),
    /// Choose and show the pool and striping of the files in a mount
    Layout(layout::Args),
    /// Run a monitor in the foreground, or list, add and remove monitors
    Monitor(monitor::Args),
    /// Run an OSD in the foreground, or list, add, drain and remove OSDs
    Osd(osd::Args),
    /// Run an IO proxy in the foreground
    Proxy(proxy::Args),
}

fn run(cli: Cli) -> Result<ExitCode> {
    let config = || load_config(cli.config.clone());
    let outcome = match cli.command {
        Command::Job(args) => return job::run(*args, cli.config),
        Command::Cp(args) => return cp::run(args),
        Command::Doctor(args) => return doctor::run(args, cli.config),
        Command::Dev(args) => dev::run(args),
        Command::Status(args) => status::run(args, &config()?),
        Command::Pool(args) => pool::run(args, &config()?),
        Command::Fs(args) => fs::run(args, &config()?),
        Command::Auth(args) => auth::run(args, &config()?),
        Command::Crush(args) => crush::run(args, config),
        Command::Group(args) => group::run(args, &config()?),
        Command::Scrub(args) => scrub::run(args, &config()?),
        Command::Object(args) => object::run(args, &config()?),
        Command::Bench(args) => bench::run(args, &config()?),
        Command::Osd(args) => osd::run(args, &config()?),
        Command::Mount(args) => mount::run(args, &config()?),
        Command::Umount(args) => umount::run(args),
        Command::Serve(args) => serve::run(args, &config()?),
        Command::Layout(args) => layout::run(args),
        Command::Monitor(args) => monitor::run(args, &config()?),
        Command::Proxy(args) => proxy::run(args, &config()?),
    };
    outcome.map(|()| ExitCode::SUCCESS)
}

fn load_config(file: Option<PathBuf>) -> Result<Config> {
    let file = file.context(
        "no cluster is named; pass --config FILE or set PENSTOCK_CONFIG, \
         or make a cluster with \"penstock dev up DIR\"",
    )?;
    Ok(Config::load(&file)?)
}

fn main() -> ExitCode {
    let cli: Cli = flags::parse();
    logging::start(cli.log);
    run(cli).unwrap_or_else(|error| {
        output::complain(format_args!("{error:#}"));
        ExitCode::FAILURE
    })
}
