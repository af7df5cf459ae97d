//! What the threads of a copy have done, and what has failed.

use std::collections::HashSet;
use std::hash::Hash;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_128;

use crate::event::{Event, Progress};
use crate::failure::{Failure, Result};
use crate::place::Place;
use crate::request::Stage;

/// Past this, a failure or a warning may be told more than once.
const MAX_REMEMBERED: usize = 1 << 16;

#[derive(Default)]
pub struct Tally {
    files: AtomicU64,
    bytes: AtomicU64,
}

impl Tally {
    pub fn add(&self, files: u64, bytes: u64) {
        self.files.fetch_add(files, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }
}

pub struct Report<'a> {
    pub copied: Tally,
    pub skipped: Tally,
    /// What the copy's own walk has come to.
    pub met: Tally,
    /// What the survey, which runs ahead, has come to.
    pub surveyed: Tally,
    stage: Stage,
    observe: &'a (dyn Fn(Event) + Sync),
    start: Instant,
    failures: AtomicU64,
    is_scanned: AtomicBool,
    is_stopped: AtomicBool,
    /// Hashes of the paths that have failed.
    failed: Mutex<HashSet<u128>>,
    warned: Mutex<HashSet<String>>,
}

impl<'a> Report<'a> {
    pub fn new(stage: Stage, observe: &'a (dyn Fn(Event) + Sync)) -> Self {
        Self {
            copied: Tally::default(),
            skipped: Tally::default(),
            met: Tally::default(),
            surveyed: Tally::default(),
            stage,
            observe,
            start: Instant::now(),
            failures: AtomicU64::new(0),
            is_scanned: AtomicBool::new(false),
            is_stopped: AtomicBool::new(false),
            failed: Mutex::default(),
            warned: Mutex::default(),
        }
    }

    pub fn tally(&self, was_copied: bool) -> &Tally {
        if was_copied { &self.copied } else { &self.skipped }
    }

    /// Does the work unless the copy has stopped, and tells of its failure.
    pub fn attempt<T>(&self, work: impl FnOnce() -> Result<T>) -> Option<T> {
        self.goes_on().then(work)?.map_err(|failure| self.fail(&failure)).ok()
    }

    /// As `attempt`. Whichever side a failure names, the finish will not name `source` again.
    pub fn attempt_on<T>(&self, source: &Place, work: impl FnOnce() -> Result<T>) -> Option<T> {
        let outcome = self.attempt(work);
        if outcome.is_none() {
            self.note_failed(&source.path());
        }
        outcome
    }

    pub fn fail(&self, failure: &Failure) {
        if failure.is_fatal() && self.is_stopped.swap(true, Relaxed) {
            return;
        }
        if failure.is_fatal() || self.note_failed(&failure.path) {
            self.failures.fetch_add(1, Relaxed);
            let Progress { part, parts, .. } = self.progress();
            let (path, message) = (failure.path.as_path().into(), failure.to_string());
            (self.observe)(Event::Failure { part, parts, path, message });
        }
    }

    /// Keeps quiet about the path from now on. Returns whether it had not failed before.
    fn note_failed(&self, path: &Path) -> bool {
        is_new(&self.failed, xxh3_128(path.as_os_str().as_bytes()))
    }

    pub fn warn_once(&self, topic: &str, message: String) {
        if is_new(&self.warned, topic.to_owned()) {
            (self.observe)(Event::Warning { message });
        }
    }

    pub fn goes_on(&self) -> bool {
        !self.is_stopped.load(Relaxed)
    }

    pub fn is_scanned(&self) -> bool {
        self.is_scanned.load(Relaxed)
    }

    pub fn end_scan(&self) {
        self.is_scanned.fetch_or(self.goes_on(), Relaxed);
    }

    pub fn show_progress(&self) {
        (self.observe)(Event::Progress(self.progress()));
    }

    pub fn conclude(self) -> Progress {
        let progress = self.progress();
        (self.observe)(Event::Done(progress.clone()));
        progress
    }

    fn progress(&self) -> Progress {
        let part = if let Stage::Part(part) = self.stage { Some(part) } else { None };
        let failures = self.failures.load(Relaxed);
        Progress {
            part: part.map(|part| part.index),
            parts: part.map(|part| part.count),
            files: self.copied.files.load(Relaxed),
            bytes: self.copied.bytes.load(Relaxed),
            skipped_files: self.skipped.files.load(Relaxed),
            skipped_bytes: self.skipped.bytes.load(Relaxed),
            found_files: self.met.files.load(Relaxed).max(self.surveyed.files.load(Relaxed)),
            found_bytes: self.met.bytes.load(Relaxed).max(self.surveyed.bytes.load(Relaxed)),
            scanned: self.is_scanned(),
            failures,
            seconds: self.start.elapsed().as_millis() as f64 / 1000.0,
            ok: failures == 0,
        }
    }
}

fn is_new<T: Eq + Hash>(seen: &Mutex<HashSet<T>>, item: T) -> bool {
    let mut seen = seen.lock().unwrap();
    if seen.len() < MAX_REMEMBERED { seen.insert(item) } else { !seen.contains(&item) }
}
