//! `penstock job`

mod display;
mod flags;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use penstock_launch::job::{self, Restoration, Source};

use self::display::Display;
use self::flags::Flags;
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Box<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Start the storage, run a command with the mount in $PENSTOCK_MOUNT, and remove the storage
    Run {
        #[command(flatten)]
        flags: Flags,
        /// With --resume: remove the kept data, and stage nothing out
        #[arg(long, requires = "resume", conflicts_with_all = ["command", "stage_in", "stage_out"])]
        discard: bool,
        #[arg(last = true, required_unless_present = "resume")]
        command: Vec<OsString>,
    },
    /// Start the storage, and once every node serves, print its variables for the shell's eval
    Start(Flags),
    /// Stage out, and remove the storage that "job start" has started; print lines for the shell's
    /// eval that restore its variables
    Stop {
        /// The job's rendezvous folder [default: the only one of this allocation]
        #[arg(env = "PENSTOCK_JOB")]
        job: Option<PathBuf>,
        /// As given to "job start"
        #[arg(long, env = "PENSTOCK_RENDEZVOUS", value_name = "DIR")]
        rendezvous: Option<PathBuf>,
    },
    #[command(hide = true)]
    Agent(OnNode),
    #[command(hide = true)]
    Sweep(OnNode),
    #[command(hide = true)]
    EnterTask {
        #[command(flatten)]
        on: OnNode,
        #[arg(long, env = "SLURM_TASK_PID")]
        pid: i32,
    },
}

/// For the commands that a job runs on its nodes itself.
#[derive(clap::Args)]
struct OnNode {
    folder: PathBuf,
    #[arg(long, env = "SLURMD_NODENAME")]
    node: String,
}

pub fn run(args: Args, config: Option<PathBuf>) -> Result<ExitCode> {
    let mut display = Display::default();
    let show = &mut |notice| display.show(notice);
    if let Action::Run { .. } | Action::Start(_) = *args.action
        && !job::is_supervisor()
        && let Some(restoration) = Restoration::find(None)
    {
        if let Action::Start(_) = *args.action {
            output::verbatim(&restoration)?;
        }
        restoration.begin_again()?;
    }
    match *args.action {
        Action::Run { flags, discard, command } => {
            let mut options = flags.into_options(config)?;
            match &mut options.source {
                Source::Kept { discard: is_unwanted, .. } => *is_unwanted = discard,
                _ => ensure!(!discard, "--discard goes only with --resume"),
            }
            return Ok(job::run(&options, &command, show).into());
        }
        Action::Start(flags) => match flags.into_options(config)? {
            options if job::is_supervisor() => job::supervise(&options)?,
            _ => output::verbatim(job::start(show)?)?,
        },
        Action::Stop { job, rendezvous } => {
            let stopped = job::stop(job.as_deref(), rendezvous.as_deref(), show);
            let restoration = Restoration::find(job.as_deref().filter(|_| stopped.is_ok()));
            let printed = restoration.map(output::verbatim).transpose();
            stopped?;
            printed?;
        }
        Action::Agent(on) => job::serve_node(&on.folder, &on.node)?,
        Action::Sweep(on) => job::sweep_node(&on.folder, &on.node)?,
        Action::EnterTask { on, pid } => {
            output::verbatim(job::enter_task(&on.folder, &on.node, pid)?)?
        }
    }
    Ok(ExitCode::SUCCESS)
}
