//! Where a file has data. `st_blocks` is no guide, since a Penstock mount counts holes in it.

use std::ops::Range;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::data::{BLOCK_BYTES, Opened};
use crate::failure::{Context, Result};

const NO_MORE: Range<u64> = u64::MAX..u64::MAX;

/// Goes through a file once, forwards. The search for a hole may cross the whole file, so its
/// answer is kept.
pub struct Extents<'a> {
    file: &'a Opened<'a>,
    current: Range<u64>,
}

impl<'a> Extents<'a> {
    pub fn of(file: &'a Opened<'a>) -> Self {
        Self { file, current: 0..0 }
    }

    /// The data in a range that begins on a block, widened to whole blocks.
    pub fn within(&mut self, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        let (mut found, mut offset) = (Vec::new(), range.start);
        while offset < range.end {
            if self.current.end <= offset {
                self.current = self.next_from(offset)?;
            }
            let extent = self.current.start.max(offset)..self.current.end.min(range.end);
            offset = extent.end;
            found.extend((!extent.is_empty()).then_some(extent));
        }
        Ok(found)
    }

    fn next_from(&self, offset: u64) -> Result<Range<u64>> {
        let Some(start) = next_data(self.file, offset)? else { return Ok(NO_MORE) };
        match seek(self.file, SeekFrom::Hole(start)) {
            Ok(end) => Ok(block_of(start)..end.max(start + 1).next_multiple_of(BLOCK_BYTES)),
            Err(Errno::INVAL | Errno::NOTSUP | Errno::NXIO) => Ok(block_of(start)..u64::MAX),
            Err(errno) => Err(errno).or_cannot("read", self.file.place),
        }
    }
}

/// A file system that cannot tell has data everywhere.
pub fn next_data(file: &Opened, offset: u64) -> Result<Option<u64>> {
    match seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => Ok(None),
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(Some(offset)),
        found => found.map(Some).or_cannot("read", file.place),
    }
}

pub fn block_of(offset: u64) -> u64 {
    offset - offset % BLOCK_BYTES
}
