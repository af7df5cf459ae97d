//! A walk that only counts, so that progress has a total long before the copy has met it all.

use crate::data::length;
use crate::ends::Ends;
use crate::failure::{Failure, Result};
use crate::links::{Links, Name};
use crate::report::Report;
use crate::share::{Part, is_large};
use crate::small::bytes_of;
use crate::walk::{Entry, Visitor, walk};

pub fn run(part: Part, ends: &Ends, report: &Report) {
    walk(&ends.source, (), &mut Survey { part, links: Links::default(), report });
    report.end_scan();
}

struct Survey<'a> {
    part: Part,
    links: Links<()>,
    report: &'a Report<'a>,
}

impl Visitor for Survey<'_> {
    type Directory = ();

    fn enter(&mut self, (): &(), _: &Entry) -> Result<()> {
        Ok(())
    }

    fn visit(&mut self, (): &(), entry: Entry) {
        let is_large = is_large(&entry.status);
        if !is_large && !self.part.takes(&entry) {
            return;
        }
        let bytes = match self.links.meet(&entry.status, || ()) {
            Name::Later(()) => 0,
            _ if is_large => self.part.ranges(&entry).map(|range| length(&range)).sum(),
            _ => bytes_of(&entry.status),
        };
        self.report.surveyed.add((!is_large).into(), bytes);
    }

    /// The copy's own walk tells of it.
    fn fail(&mut self, (): &(), _: Failure) {}

    fn goes_on(&self) -> bool {
        self.report.goes_on() && !self.report.is_scanned()
    }
}
