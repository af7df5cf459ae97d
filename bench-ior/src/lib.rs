//! `penstock-ior`: an MPI benchmark with the flags and the output of IOR (`data`) and of mdtest
//! (`metadata`). It reaches storage only through `backend`, and MPI only through `job`. No other
//! crate may link MPI.

#![deny(unsafe_code)]

mod backend;
mod data;
mod job;
mod metadata;
mod pattern;
mod plan;
mod statistics;

use std::process::ExitCode;

use penstock_cluster::shown;

#[doc(hidden)]
pub use data::rehearse_script;
use job::Job;
use plan::Plan;

const VERSION: &str = concat!("penstock-", env!("CARGO_PKG_VERSION"));

const EXIT_FAILED: u8 = 1;
const EXIT_REFUSED: u8 = 2;

/// Runs this process's rank of the benchmark that the command line describes.
pub fn run() -> ExitCode {
    let Some((_mpi, job)) = Job::join() else {
        eprintln!("penstock-ior: MPI has already been started in this process");
        return ExitCode::from(EXIT_FAILED);
    };
    // Rank 0 decides for all: other nodes may lack its script file and its environment.
    let (outcome, exit_code) = match job.lead(Plan::from_command_line) {
        Ok(Plan::Nothing) => return ExitCode::SUCCESS,
        Ok(Plan::Data(tests)) => (data::run(&job, &tests), EXIT_FAILED),
        Ok(Plan::Metadata(flags)) => (metadata::run(&job, &flags), EXIT_FAILED),
        Err(refusal) => (Err(refusal), EXIT_REFUSED),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    if job.is_leader() {
        eprintln!("penstock-ior: {}", shown::message(format_args!("{error:#}")));
    }
    ExitCode::from(exit_code)
}
