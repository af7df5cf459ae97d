//! Copies trees between ordinary paths: in parallel, verified, and from where a copy stopped.
//!
//! A copy has two stages. Any number of *parts* each walk the whole source and copy their share,
//! with no word to each other. Then one *finish* checks the tree, publishes the large files and
//! closes the directories. All that they share is in the destination, under hidden names.
//!
//! This crate knows nothing of clusters. Below the two paths that it is given, it reaches every
//! name through its directory's descriptor, and follows no symbolic link.

#![forbid(unsafe_code)]

mod attributes;
mod data;
mod durable;
mod ends;
mod event;
mod extents;
mod failure;
mod finish;
mod hidden;
mod large;
mod likeness;
mod links;
mod part;
mod place;
mod report;
mod request;
mod share;
mod small;
mod status;
mod survey;
mod walk;
mod workers;

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use ends::Ends;
pub use event::{Event, ExactPath, Progress};
use report::Report;
pub use request::{Comparison, Request, Stage};
pub use share::Part;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// Copies what can be copied, and tells `observe` of the rest. The last event is [`Event::Done`].
pub fn copy(request: &Request, observe: &(dyn Fn(Event) + Sync)) -> Progress {
    let report = Report::new(request.stage, observe);
    if let Some(ends) = report.attempt(|| Ends::find(request)) {
        let (running, ended) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(|| show_progress(request, &ends, &report, ended));
            run_stages(request, &ends, &report);
            drop(running);
        });
    }
    report.conclude()
}

fn run_stages(request: &Request, ends: &Ends, report: &Report) {
    if let Some(part) = request.stage.part() {
        part::run(part, request, ends, report);
    }
    match request.stage {
        Stage::Part(_) => {}
        Stage::Finish => finish::run(request.comparison, request, ends, report),
        // Whatever was to be compared has just been.
        Stage::Both => finish::run(Comparison::Status, request, ends, report),
    }
    report.end_scan();
}

/// A copy that ends within the first interval is spared the survey.
fn show_progress(request: &Request, ends: &Ends, report: &Report, ended: Receiver<()>) {
    let goes_on = || ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout);
    if !request.progress || !goes_on() {
        return;
    }
    thread::scope(|scope| {
        if let Some(part) = request.stage.part() {
            scope.spawn(move || survey::run(part, ends, report));
        }
        report.show_progress();
        while goes_on() {
            report.show_progress();
        }
    });
}
