//! The IOR benchmark: a list of tests, each of iterations, each of phases.

mod directive;
mod flags;
mod layout;
mod measurement;
mod phase;
mod quoting;
mod report;
mod script;
mod settings;
mod stonewall;
mod test;

use anyhow::{Result, ensure};

pub use flags::read_tests;
pub use settings::Settings;

use crate::job::Job;
use layout::Layout;
use report::Report;
use stonewall::ShortWrites;
use test::Test;

pub fn run(world: &Job, tests: &[Settings]) -> Result<()> {
    let Some(last) = tests.last() else {
        return Ok(());
    };
    world.lead(|| tests.iter().try_for_each(|test| check_fit(test, world.tasks())))?;
    // There is one report, so of several settings for it the last holds.
    let mut report = Report::discarded();
    world.lead(|| Report::begin(last).map(|begun| report = begun))?;

    let mut short_writes = ShortWrites::default();
    let outcome = tests.iter().enumerate().try_for_each(|(id, settings)| {
        if settings.write {
            short_writes.forget(settings);
        }
        let outcome = match world.first(settings.tasks.unwrap_or(world.tasks()))? {
            Some(job) => job.conclude(
                Test::prepare(&job, settings, &mut short_writes, &mut report)
                    .and_then(|test| test.run(id)),
            ),
            None => Ok(()),
        };
        // The leader takes part in every test, and tells the ranks that sat this one out.
        world.lead(|| outcome)
    });
    let reported = world.lead(|| report.end(outcome.as_ref().err()));
    outcome.and(reported)
}

/// Reads a script, and works out its tests' paths and outermost offsets, with no MPI and no I/O.
/// Returns the number of tests.
pub fn rehearse_script(text: &str, ranks: u32) -> Result<usize> {
    let tests = script::parse("script", text, Settings::default())?;
    for test in &tests {
        check_fit(test, ranks)?;
        let tasks = test.tasks.unwrap_or(ranks);
        let layout = Layout::new(test, tasks)?;
        for rank in [0, tasks.saturating_sub(1)] {
            let offsets = [0, layout.transfers_per_rank() - 1].map(|it| layout.offset(rank, it));
            std::hint::black_box((test.path(rank, 0), offsets));
        }
    }
    Ok(tests.len())
}

fn check_fit(test: &Settings, ranks: u32) -> Result<()> {
    let tasks = test.tasks.unwrap_or(ranks);
    ensure!(tasks <= ranks, "numTasks (-N) is {tasks}, but the job has {ranks}; start more ranks");
    Layout::new(test, tasks).map(drop)
}
