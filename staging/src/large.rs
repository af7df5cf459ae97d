//! A file that the parts copy range by range, into one hidden file.
//!
//! ```text
//! | range 0 | range 1 | ... | last range | to a block | mark 0 | mark 1 | ... |
//! ```
//!
//! A range's mark is written once the range is durable and verified. Each has a block to itself,
//! so no two nodes write to one page. A range that is all hole needs none. Being in the file, the
//! marks cannot outlive the data that they vouch for.
//!
//! The finish renames the file from `part` to `whole` when it has seen every mark, and only then
//! cuts the marks off. So wherever a kill comes, nothing that was marked is copied again.

use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, FallocateFlags, FlockOperation, OFlags};

use crate::data::{self, BLOCK_BYTES, Buffers, Opened, length};
use crate::extents::{Extents, next_data};
use crate::failure::{Cause, Context, Result};
use crate::likeness::{self, Likeness};
use crate::place::{PRIVATE, Place, path_of};
use crate::report::Report;
use crate::request::Comparison;
use crate::share::{Part, RANGE_BYTES};
use crate::status::Status;
use crate::walk::Entry;
use crate::{attributes, hidden};

const MARK: [u8; 8] = *b"verified";

pub struct Large {
    pub source: Entry,
    pub target: Place,
    pub comparison: Comparison,
}

/// What a part has to do with its ranges.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    /// Compare them with the file under the final name, and copy those that differ.
    Comparing,
    Copying,
}

impl Large {
    /// All parts find the same, in whatever order they come.
    pub fn need(&self) -> Result<Need> {
        if self.comparison == Comparison::Contents {
            // It may have lost its marks, so a range that differs could not be copied alone.
            self.whole().remove()?;
        }
        let found = likeness::candidate(&self.source.status, &self.target)?;
        Ok(match self.likeness(found) {
            _ if self.whole().occupant()?.is_some() => Need::Nothing,
            Likeness::Same => Need::Nothing,
            Likeness::Likely | Likeness::Doubtful => Need::Comparing,
            Likeness::Different => Need::Copying,
        })
    }

    pub fn is_published(&self, range: &Range<u64>, buffers: &mut Buffers) -> Result<bool> {
        data::holds(&self.source, &self.target, range, buffers)
    }

    /// Returns how many bytes had to be moved. `extents` are the data within the range.
    pub fn copy_range(
        &self,
        range: &Range<u64>,
        extents: &[Range<u64>],
        buffers: &mut Buffers,
    ) -> Result<u64> {
        let outcome = self.fill(range, extents, buffers);
        if outcome.as_ref().is_err_and(|failure| matches!(failure.cause, Cause::Changed)) {
            // No run will look for this version again.
            let _ = self.partial().remove();
        }
        outcome
    }

    fn fill(
        &self,
        range: &Range<u64>,
        extents: &[Range<u64>],
        buffers: &mut Buffers,
    ) -> Result<u64> {
        let original = Opened::source(&self.source)?;
        let copy = self.open_partial(FlockOperation::LockShared)?;
        if self.is_marked(&copy, range.start)? {
            if self.comparison == Comparison::Status
                || data::agree(&original, &copy, range, buffers)?
            {
                return Ok(0);
            }
            self.erase(&copy, range)?;
        }
        let moved = data::transfer(&original, &copy, extents, buffers)?;
        self.source.confirm(&original)?;
        copy.write(&MARK, self.mark_offset(range.start))?;
        Ok(moved)
    }

    fn erase(&self, copy: &Opened, range: &Range<u64>) -> Result<()> {
        copy.write(&[0; MARK.len()], self.mark_offset(range.start))?;
        copy.file.sync_data().or_cannot("write", &self.target)?;
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if fs::fallocate(copy, punch, range.start, length(range)).is_ok() {
            return Ok(());
        }
        copy.write(&vec![0; length(range) as usize], range.start)
    }

    /// Gives the file its final name, if it does not have it yet.
    pub fn finish(&self, buffers: &mut Buffers, report: &Report) -> Result<()> {
        if self.whole().occupant()?.is_none() {
            let likeness = self.likeness(likeness::candidate(&self.source.status, &self.target)?);
            if likeness != Likeness::Different {
                let everything = 0..self.source.status.size;
                if self.partial().occupant()?.is_none()
                    && (likeness != Likeness::Doubtful
                        || self.is_published(&everything, buffers)?)
                {
                    attributes::mend(&self.source, &self.target, report)?;
                    report.skipped.add(1, 0);
                    return Ok(());
                }
                self.copy_the_rest(buffers, report)?;
            }
            self.declare_whole()?;
        }
        self.publish(report)?;
        report.copied.add(1, 0);
        Ok(())
    }

    /// A file looked like a copy and is not. The parts whose ranges agreed could not know that.
    fn copy_the_rest(&self, buffers: &mut Buffers, report: &Report) -> Result<()> {
        let original = Opened::source(&self.source)?;
        let mut extents = Extents::of(&original);
        for range in Part::ONLY.ranges(&self.source) {
            let extents = extents.within(&range)?;
            if !extents.is_empty() {
                let moved = self.copy_range(&range, &extents, buffers)?;
                report.met.add(0, moved);
                report.copied.add(0, moved);
            }
        }
        Ok(())
    }

    fn declare_whole(&self) -> Result<()> {
        let incomplete = || Err(self.source.place.cannot("finish", Cause::Incomplete));
        let original = Opened::source(&self.source)?;
        let mut data = next_data(&original, 0)?;
        if data.is_some() && self.partial().occupant()?.is_none() {
            return incomplete();
        }
        let copy = self.open_partial(FlockOperation::LockExclusive)?;
        while let Some(offset) = data.filter(|&offset| offset < self.source.status.size) {
            if !self.is_marked(&copy, offset)? {
                return incomplete();
            }
            data = next_data(&original, (offset + 1).next_multiple_of(RANGE_BYTES))?;
        }
        self.source.confirm(&original)?;
        self.partial().rename_to(&self.whole())
    }

    fn publish(&self, report: &Report) -> Result<()> {
        let (Self { source, target, .. }, whole) = (self, self.whole());
        let handle = whole.handle()?;
        vet(&whole, Status::of(&handle).or_cannot("write", target)?)?;
        // A finish that was killed may have made it read-only.
        fs::chmod(path_of(&handle), PRIVATE).or_cannot("write", target)?;
        let copy = Opened::new(whole.open(OFlags::RDWR).or_cannot("write", target)?, target);
        copy.file.set_len(source.status.size).or_cannot("write", target)?;
        let original = source.place.handle()?;
        attributes::copy(source, &original, &copy, target, report)?;
        copy.file.sync_all().or_cannot("write", target)?;
        source.confirm(&original)?;
        whole.rename_to(target)
    }

    /// The lock keeps a second copy of the same file from writing to what this one publishes.
    /// A file system that has no locks does without.
    fn open_partial(&self, lock: FlockOperation) -> Result<Opened<'_>> {
        let partial = self.partial();
        loop {
            let opened = partial.open(OFlags::RDWR | OFlags::CREATE);
            let file = opened.or_cannot("write", &self.target)?;
            let _ = fs::flock(&file, lock);
            let status = Status::of(&file).or_cannot("write", &self.target)?;
            if partial.occupant()?.is_some_and(|named| named.id == status.id) {
                vet(&partial, status)?;
                return Ok(Opened::new(file, &self.target));
            }
        }
    }

    fn is_marked(&self, copy: &Opened, offset: u64) -> Result<bool> {
        let mut found = [0; MARK.len()];
        match copy.file.read_exact_at(&mut found, self.mark_offset(offset)) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
            outcome => outcome.map(|()| found == MARK).or_cannot("read", &self.partial()),
        }
    }

    /// Where the mark is for the range that holds `offset`.
    fn mark_offset(&self, offset: u64) -> u64 {
        self.source.status.size.next_multiple_of(BLOCK_BYTES) + offset / RANGE_BYTES * BLOCK_BYTES
    }

    fn likeness(&self, found: Option<Status>) -> Likeness {
        let judge = |found| Likeness::of(&self.source.status, &found, self.comparison);
        found.map_or(Likeness::Different, judge)
    }

    fn partial(&self) -> Place {
        hidden::beside(&self.target, self.source.status.version(), "part")
    }

    fn whole(&self) -> Place {
        hidden::beside(&self.target, self.source.status.version(), "whole")
    }
}

/// A link of either kind under a hidden name would lead the writes elsewhere.
fn vet(hidden: &Place, status: Status) -> Result<()> {
    let is_ours = status.kind.is_file() && status.links == 1;
    if is_ours { Ok(()) } else { Err(hidden.cannot("write", Cause::Foreign)) }
}
