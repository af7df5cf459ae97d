//! `penstock doctor`: tries what Penstock needs of a node, and says how to mend what it lacks.

mod direct_io;
mod finding;
mod fuse;
mod io_uring;
mod isolation;
mod locked_memory;
mod numa;
mod rdma;
mod reachability;

use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use penstock_cluster::{Config, OsdConfig};
use penstock_runtime::interfaces;
use serde::Serialize;

use self::finding::{Finding, Report};
use self::isolation::Trial;

#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 1 if a check failed, and 0 if there were only warnings."
)]
pub struct Args {
    /// Folders that are to hold data [default: those of this node's OSDs]
    #[arg(value_name = "FOLDER")]
    folders: Vec<PathBuf>,
    /// Make only these checks
    #[arg(long, value_name = "CHECK", value_delimiter = ',')]
    only: Vec<Check>,
    /// How long a check may take
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = parse_timeout)]
    timeout: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Make one check in this process, for the doctor that started it
    #[arg(long, hide = true)]
    trial: Option<Check>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Check {
    #[value(skip)]
    Configuration,
    Rdma,
    LockedMemory,
    IoUring,
    Fuse,
    DirectIo,
    Numa,
    Reachability,
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.to_possible_value();
        f.pad(value.as_ref().map_or("configuration", |value| value.get_name()))
    }
}

fn parse_timeout(text: &str) -> Result<u64, String> {
    let seconds = Some(penstock_cluster::parse_seconds(text)?).filter(|it| (1..=3600).contains(it));
    seconds.ok_or_else(|| "it must be from 1s to 1h".into())
}

pub fn run(args: Args, file: Option<PathBuf>) -> Result<ExitCode> {
    let limit = Duration::from_secs(args.timeout);
    if let Some(check) = args.trial {
        let config = file.as_deref().map(Config::load).transpose()?;
        return isolation::serve(|| examine(check, config.as_ref(), &args.folders, limit));
    }
    let mut report = Report::default();
    let config = file.and_then(|file| load(file, limit, &mut report));
    let trials = plan(&args, config.as_ref());
    let file = config.map(|config| config.file);
    for (check, findings) in isolation::run_all(&trials, file.as_deref(), limit) {
        report.add(check, findings);
    }
    if args.json { report.print_json() } else { report.print() }?;
    Ok(if report.has_failures() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// The other checks go on without a configuration that cannot be read.
fn load(file: PathBuf, limit: Duration, report: &mut Report) -> Option<Config> {
    let subject = file.display().to_string();
    let outcome = isolation::within(limit, move || Config::load(&file));
    let finding = match &outcome {
        Some(Ok(config)) => {
            Finding::ok(subject, format!("it describes the cluster {}", config.name))
        }
        Some(Err(error)) => Finding::failed(subject, error, "correct the file, or name another"),
        None => Finding::unanswered(subject, limit),
    };
    report.add(Check::Configuration, [finding]);
    outcome?.ok()
}

/// Each folder gets a trial of its own, so that one that hangs hides no other.
fn plan(args: &Args, config: Option<&Config>) -> Vec<Trial> {
    let storage = match &args.folders[..] {
        [] => local_osds(config).iter().map(|osd| osd.device.clone()).collect(),
        folders => folders.to_vec(),
    };
    let checks = Check::value_variants().iter().copied();
    let chosen = checks.filter(|check| args.only.is_empty() || args.only.contains(check));
    let trials = chosen.flat_map(|check| match check {
        Check::DirectIo if !storage.is_empty() => {
            storage.iter().map(|path| Trial { check, folders: vec![path.clone()] }).collect()
        }
        Check::Numa => vec![Trial { check, folders: args.folders.clone() }],
        _ => vec![Trial { check, folders: Vec::new() }],
    });
    trials.collect()
}

fn examine(
    check: Check,
    config: Option<&Config>,
    folders: &[PathBuf],
    limit: Duration,
) -> Result<Vec<Finding>> {
    Ok(match check {
        Check::Configuration => Vec::new(),
        Check::Rdma => rdma::examine(config)?,
        Check::LockedMemory => vec![locked_memory::examine(config)?],
        Check::IoUring => vec![io_uring::examine()],
        Check::Fuse => vec![fuse::examine(folders.first())],
        Check::DirectIo => vec![direct_io::examine(config, folders.first())],
        Check::Numa => numa::examine(config, folders),
        Check::Reachability => reachability::examine(config, limit),
    })
}

/// Those that listen on an address of this node.
fn local_osds(config: Option<&Config>) -> Vec<&OsdConfig> {
    let own: Vec<_> = interfaces().iter().map(|interface| interface.network.addr()).collect();
    let is_local =
        |osd: &&OsdConfig| osd.listen.ip().is_loopback() || own.contains(&osd.listen.ip());
    config.into_iter().flat_map(|config| &config.osds).filter(is_local).collect()
}
