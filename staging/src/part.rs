//! The first stage: one part makes every directory, and copies its share of the rest.

use std::sync::Arc;

use crate::data::{Opened, length};
use crate::ends::{Ends, leads_to, make_directory};
use crate::extents::Extents;
use crate::failure::{Failure, Result};
use crate::large::{Large, Need};
use crate::links::{Anchor, Links, Name};
use crate::place::{Folder, Place};
use crate::report::Report;
use crate::request::{Comparison, Request};
use crate::share::{Part, is_large};
use crate::small::{Small, bytes_of};
use crate::walk::{Entry, Visitor, walk};
use crate::workers::Workers;

pub fn run(part: Part, request: &Request, ends: &Ends, report: &Report) {
    Workers::employ(request.threads, |workers| {
        let (comparison, links) = (request.comparison, Links::default());
        let mut copier = Copier { part, comparison, ends, report, workers, links };
        walk(&ends.source, ends.target.folder.clone(), &mut copier);
    });
}

struct Copier<'a> {
    part: Part,
    comparison: Comparison,
    ends: &'a Ends,
    report: &'a Report<'a>,
    workers: Workers<'a>,
    links: Links<Arc<Anchor>>,
}

impl Visitor for Copier<'_> {
    type Directory = Arc<Folder>;

    fn enter(&mut self, parent: &Arc<Folder>, entry: &Entry) -> Result<Arc<Folder>> {
        let target = self.ends.target_of(entry, parent);
        make_directory(&target)?;
        self.ends.enter(entry, &target)
    }

    fn visit(&mut self, parent: &Arc<Folder>, source: Entry) {
        let is_large = is_large(&source.status);
        if !is_large && !self.part.takes(&source) {
            return;
        }
        let (comparison, target) = (self.comparison, self.ends.target_of(&source, parent));
        if leads_to(&source, &target) {
            return self.leave_alone(&source, &target);
        }
        match self.links.meet(&source.status, || Anchor::at(&target)) {
            // The finish links it, once there is a file to link to.
            Name::Later(_) if is_large => {}
            _ if is_large => {
                let file = Arc::new(Large { source, target, comparison });
                self.report.attempt_on(&file.source.place, || self.copy_large(&file));
            }
            Name::Later(anchor) => self.link(anchor, Small { source, target, comparison }),
            name => self.copy_small(name, Small { source, target, comparison }),
        }
    }

    fn fail(&mut self, _: &Arc<Folder>, failure: Failure) {
        self.report.fail(&failure);
    }

    fn goes_on(&self) -> bool {
        self.report.goes_on()
    }
}

impl Copier<'_> {
    fn leave_alone(&self, link: &Entry, target: &Place) {
        let (link, target) = (link.place.path(), target.path());
        let (link, target) = (link.display(), target.display());
        let message =
            format!("{link} is a link to {target}, which stays as it is; maybe others too");
        self.report.warn_once("a link to its own destination", message);
        self.report.met.add(1, 0);
        self.report.skipped.add(1, 0);
    }

    fn copy_small(&self, name: Name<Arc<Anchor>>, file: Small) {
        let report = self.report;
        report.met.add(1, bytes_of(&file.source.status));
        self.workers.give(move |buffers| {
            let outcome = report.attempt_on(&file.source.place, || file.copy(buffers, report));
            name.settle(outcome.is_some());
        });
    }

    fn link(&self, anchor: Arc<Anchor>, file: Small) {
        let Self { ends, report, .. } = *self;
        report.met.add(1, 0);
        self.workers.give(move |_| {
            if let Some(is_new) = report.attempt(|| anchor.link(&ends.target, &file.target)) {
                report.tally(is_new).add(1, 0);
            }
        });
    }

    fn copy_large(&self, file: &Arc<Large>) -> Result<()> {
        let report = self.report;
        let ranges = || self.part.ranges(&file.source);
        let share = ranges().map(|range| length(&range)).sum();
        report.met.add(0, share);
        let need = if share == 0 { Need::Nothing } else { file.need()? };
        if need == Need::Nothing {
            report.skipped.add(0, share);
            return Ok(());
        }
        let original = Opened::source(&file.source)?;
        let mut extents = Extents::of(&original);
        for range in ranges().take_while(|_| report.goes_on()) {
            let (file, extents) = (file.clone(), extents.within(&range)?);
            if extents.is_empty() && need == Need::Copying {
                report.skipped.add(0, length(&range));
                continue;
            }
            self.workers.give(move |buffers| {
                report.attempt_on(&file.source.place, || {
                    let is_there = need == Need::Comparing && file.is_published(&range, buffers)?;
                    let moved =
                        if is_there { 0 } else { file.copy_range(&range, &extents, buffers)? };
                    report.copied.add(0, moved);
                    report.skipped.add(0, length(&range) - moved);
                    Ok(())
                });
            });
        }
        Ok(())
    }
}
