//! `penstock cp`

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use penstock_cluster::shown;
use penstock_staging::{Comparison, Event, Part, Progress, Request, Stage};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::output;

const MAX_THREADS: u64 = 256;
const BAR: &str = "{wide_bar} {bytes} of {total_bytes}{msg}, {bytes_per_sec}, {eta} left";

#[derive(clap::Args)]
pub struct Args {
    /// A directory or a file
    #[arg(value_name = "SRC")]
    source: PathBuf,
    /// The name of the copy itself, whether or not it exists: SRC/a becomes DST/a
    #[arg(value_name = "DST")]
    destination: PathBuf,
    /// Copy only share I of N, counted from 0. Run --finish when all N have ended
    #[arg(long, value_name = "I/N")]
    part: Option<Part>,
    /// Check that the parts are complete, publish large files, and set directories' attributes
    #[arg(long, conflicts_with = "part")]
    finish: bool,
    /// Compare the contents of every file that is there already, whatever its times
    #[arg(long)]
    checksum: bool,
    /// Make the directories above DST if they are missing
    #[arg(long)]
    parents: bool,
    /// How many files or ranges to copy at once
    #[arg(long, default_value_t = 8)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_THREADS))]
    threads: usize,
    /// Print progress, failures and the outcome as JSON, one object a line
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    // Each level of a tree keeps directories open.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let bar = if args.json { ProgressBar::hidden() } else { ProgressBar::no_length() };
    bar.set_style(ProgressStyle::with_template(BAR)?);
    let request = Request {
        source: args.source,
        destination: args.destination,
        stage: match args.part {
            Some(part) => Stage::Part(part),
            None if args.finish => Stage::Finish,
            None => Stage::Both,
        },
        comparison: if args.checksum { Comparison::Contents } else { Comparison::Status },
        threads: NonZeroUsize::try_from(args.threads)?,
        parents: args.parents,
        progress: args.json || !bar.is_hidden(),
    };
    let outcome = penstock_staging::copy(&request, &|event| {
        show(&event, &bar);
        if args.json {
            print_json(&event);
        }
    });
    if !args.json && (outcome.ok || outcome.found_files + outcome.found_bytes > 0) {
        output::line(summary(&outcome, request.stage))?;
    }
    Ok(if outcome.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// In one write, since the parts of a job step share a pipe. A copy outlives its reader.
fn print_json(event: &Event) {
    if let Ok(line) = serde_json::to_string(event) {
        let _ = io::stdout().write_all((shown::json(line) + "\n").as_bytes());
    }
}

fn show(event: &Event, bar: &ProgressBar) {
    let complain = |line: &str| bar.suspend(|| output::complain(shown::line(line)));
    match event {
        Event::Progress(progress) => {
            bar.set_length(progress.found_bytes);
            bar.set_position(progress.bytes + progress.skipped_bytes);
            bar.set_message(if progress.scanned { "" } else { " or more" });
        }
        Event::Failure { message, .. } => complain(message),
        Event::Warning { message } => complain(&format!("warning: {message}")),
        Event::Done(_) => bar.finish_and_clear(),
    }
}

fn summary(outcome: &Progress, stage: Stage) -> String {
    let Progress { files, skipped_files, failures, seconds, .. } = *outcome;
    let (bytes, skipped_bytes) = (HumanBytes(outcome.bytes), HumanBytes(outcome.skipped_bytes));
    match stage {
        Stage::Finish => format!(
            "Checked the copy in {seconds:.1} s. Large files published: {files}, \
             failures: {failures}."
        ),
        Stage::Part(_) | Stage::Both => format!(
            "Copied and verified {bytes} in {seconds:.1} s, and skipped {skipped_bytes}. \
             Files copied: {files}, there already: {skipped_files}, failures: {failures}."
        ),
    }
}
