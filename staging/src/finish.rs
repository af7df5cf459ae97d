//! The second stage: check what the parts did, publish the large files, and close the directories.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use crate::ends::{Ends, leads_to};
use crate::failure::{Cause, Context, Failure, Result};
use crate::large::Large;
use crate::links::{Anchor, Links, Name};
use crate::place::Folder;
use crate::report::Report;
use crate::request::{Comparison, Request};
use crate::share::is_large;
use crate::small::Small;
use crate::walk::{Entry, Visitor, walk};
use crate::workers::Workers;
use crate::{attributes, durable, hidden};

pub fn run(comparison: Comparison, request: &Request, ends: &Ends, report: &Report) {
    Workers::employ(request.threads, |workers| {
        let mut finisher = Finisher { comparison, ends, report, workers, links: Links::default() };
        let top = finisher.directory(None, ends.target.folder.clone());
        walk(&ends.source, top, &mut finisher);
    });
    report.attempt(|| durable::flush_above(&ends.target.folder));
}

struct Finisher<'a> {
    comparison: Comparison,
    ends: &'a Ends,
    report: &'a Report<'a>,
    workers: Workers<'a>,
    links: Links<Arc<Anchor>>,
}

impl<'a> Finisher<'a> {
    fn directory(&self, source: Option<Entry>, folder: Arc<Folder>) -> Arc<Directory<'a>> {
        let Self { ends, report, .. } = *self;
        Arc::new(Directory { source, folder, is_complete: AtomicBool::new(true), ends, report })
    }
}

impl<'a> Visitor for Finisher<'a> {
    type Directory = Arc<Directory<'a>>;

    fn enter(&mut self, parent: &Self::Directory, entry: &Entry) -> Result<Self::Directory> {
        let target = self.ends.target_of(entry, &parent.folder);
        if !target.occupant()?.is_some_and(|found| found.kind.is_dir()) {
            return Err(target.cannot("finish", Cause::Incomplete));
        }
        Ok(self.directory(Some(entry.clone()), self.ends.enter(entry, &target)?))
    }

    fn visit(&mut self, parent: &Self::Directory, source: Entry) {
        let Self { comparison, ends, report, .. } = *self;
        let (parent, target) = (parent.clone(), ends.target_of(&source, &parent.folder));
        if leads_to(&source, &target) {
            return;
        }
        let name = self.links.meet(&source.status, || Anchor::at(&target));
        // The parts have counted the other files.
        let is_large = is_large(&source.status);
        report.met.add(is_large.into(), 0);
        self.workers.give(move |buffers| {
            let outcome = report.attempt(|| match &name {
                Name::Later(anchor) => {
                    let is_new = anchor.link(&ends.target, &target)?;
                    report.tally(is_new).add(is_large.into(), 0);
                    Ok(())
                }
                _ if is_large => Large { source, target, comparison }.finish(buffers, report),
                _ => Small { source, target, comparison }.check(buffers),
            });
            name.settle(outcome.is_some());
            parent.is_complete.fetch_and(outcome.is_some(), Relaxed);
        });
    }

    fn fail(&mut self, parent: &Self::Directory, failure: Failure) {
        parent.is_complete.store(false, Relaxed);
        self.report.fail(&failure);
    }

    fn goes_on(&self) -> bool {
        self.report.goes_on()
    }
}

/// A directory of the destination. It is closed when the walk and the last task in it let go.
struct Directory<'a> {
    /// The directory that holds the destination has none.
    source: Option<Entry>,
    folder: Arc<Folder>,
    /// If not, its hidden files are kept for the next run.
    is_complete: AtomicBool,
    ends: &'a Ends,
    report: &'a Report<'a>,
}

impl Directory<'_> {
    fn close(&self) -> Result<()> {
        let place = self.folder.itself();
        // Before it has its mode. One that cannot be read, like a drop box, is only flushed.
        let readable = match place.open_to_read() {
            Err(Errno::ACCESS) => return durable::flush_at(&place),
            opened => opened.or_cannot("open", &place)?,
        };
        if self.is_complete.load(Relaxed) {
            match &self.source {
                Some(source) => hidden::sweep(source, &self.folder)?,
                None => hidden::sweep_beside(&self.ends.target)?,
            }
        }
        if let Some(source) = &self.source {
            attributes::copy(source, source.place.handle()?, &readable, &place, self.report)?;
        }
        durable::flush(readable, &place)
    }
}

impl Drop for Directory<'_> {
    fn drop(&mut self) {
        self.report.attempt(|| self.close());
    }
}
