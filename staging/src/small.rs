//! What one thread copies whole: a file of up to one range, a symbolic link or a special file.

use std::ffi::CString;

use rustix::fs::{self, FileType, OFlags};

use crate::data::{self, Buffers, Opened};
use crate::extents::Extents;
use crate::failure::{Cause, Context, Result};
use crate::hidden::Draft;
use crate::likeness::{self, Likeness};
use crate::place::{PRIVATE, Place};
use crate::report::Report;
use crate::request::Comparison;
use crate::status::Status;
use crate::walk::Entry;
use crate::{attributes, durable};

pub struct Small {
    pub source: Entry,
    pub target: Place,
    pub comparison: Comparison,
}

impl Small {
    pub fn copy(&self, buffers: &mut Buffers, report: &Report) -> Result<()> {
        let Self { source, target, .. } = self;
        let is_there = match self.likeness(likeness::candidate(&source.status, target)?)? {
            Likeness::Different => false,
            Likeness::Doubtful | Likeness::Likely => self.has_same_contents(buffers)?,
            Likeness::Same => true,
        };
        if is_there {
            attributes::mend(source, target, report)?;
            report.skipped.add(1, bytes_of(&source.status));
            return Ok(());
        }
        let draft = Draft::of(target);
        let moved = if source.status.kind.is_file() {
            self.write_file(&draft.place, buffers, report)?
        } else {
            self.make_node(&draft.place, report)?;
            0
        };
        draft.publish()?;
        report.copied.add(1, moved);
        report.skipped.add(0, bytes_of(&source.status) - moved);
        Ok(())
    }

    /// Fails unless a part has copied it.
    pub fn check(&self, buffers: &mut Buffers) -> Result<()> {
        match self.likeness(self.target.occupant()?)? {
            Likeness::Same | Likeness::Likely => Ok(()),
            Likeness::Doubtful if self.has_same_contents(buffers)? => Ok(()),
            _ => Err(self.source.place.cannot("finish", Cause::Incomplete)),
        }
    }

    fn likeness(&self, found: Option<Status>) -> Result<Likeness> {
        let source = &self.source.status;
        let Some(found) = found.filter(|found| found.kind == source.kind) else {
            return Ok(Likeness::Different);
        };
        let is_same = match source.kind {
            FileType::RegularFile => return Ok(Likeness::of(source, &found, self.comparison)),
            FileType::Symlink => read_link(&self.source.place)? == read_link(&self.target)?,
            _ => source.special == found.special,
        };
        Ok(if is_same { Likeness::Same } else { Likeness::Different })
    }

    fn has_same_contents(&self, buffers: &mut Buffers) -> Result<bool> {
        data::holds(&self.source, &self.target, &(0..self.source.status.size), buffers)
    }

    fn write_file(&self, draft: &Place, buffers: &mut Buffers, report: &Report) -> Result<u64> {
        let Self { source, target, .. } = self;
        let size = source.status.size;
        let original = Opened::source(source)?;
        let extents = Extents::of(&original).within(&(0..size))?;
        let created = draft.open(OFlags::RDWR | OFlags::CREATE | OFlags::EXCL);
        let copy = Opened::new(created.or_cannot("write", target)?, target);
        if extents.last().map_or(0, |last| last.end) < size {
            copy.file.set_len(size).or_cannot("write", target)?;
        }
        let moved = data::transfer(&original, &copy, &extents, buffers)?;
        attributes::copy(source, &original, &copy, target, report)?;
        durable::flush(&copy, target)?;
        source.confirm(&original)?;
        Ok(moved)
    }

    fn make_node(&self, draft: &Place, report: &Report) -> Result<()> {
        let Self { source, target, .. } = self;
        let (directory, name) = (draft.directory(), &draft.name);
        let made = match source.status.kind {
            FileType::Symlink => fs::symlinkat(read_link(&source.place)?, directory, name),
            kind => fs::mknodat(directory, name, kind, PRIVATE, source.status.special),
        };
        made.or_cannot("make", target)?;
        attributes::copy(source, source.place.handle()?, draft.handle()?, target, report)
    }
}

/// What the file adds to the counts of bytes.
pub fn bytes_of(status: &Status) -> u64 {
    if status.kind.is_file() { status.size } else { 0 }
}

fn read_link(place: &Place) -> Result<CString> {
    fs::readlinkat(place.directory(), &place.name, Vec::new()).or_cannot("read", place)
}
