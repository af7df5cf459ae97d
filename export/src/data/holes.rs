//! Where a file has data, as far as its file system tells. These calls may block.

use std::ops::Range;

use penstock_liop::BLOCK_BYTES;
use rustix::fs::{SeekFrom, seek};
use rustix::io::{Errno, Result};

use super::object_bytes;
use crate::tree::Node;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// The first offset from `from` on that is no hole.
pub fn next_data(file: &Node, from: u64) -> Result<Option<u64>> {
    unless_past_the_end(seek(file, SeekFrom::Data(from)))
}

/// The end of the file counts as one.
pub fn next_hole(file: &Node, from: u64) -> Result<u64> {
    Ok(unless_past_the_end(seek(file, SeekFrom::Hole(from)))?.unwrap_or(from))
}

fn unless_past_the_end(outcome: Result<u64>) -> Result<Option<u64>> {
    match outcome {
        Err(Errno::NXIO) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// The parts of `range` that lie in blocks with any data, with a hole between each two.
pub fn map(file: &Node, range: Range<u64>) -> Result<Vec<Range<u64>>> {
    let (mut spans, mut from) = (Vec::<Range<u64>>::new(), range.start);
    while let Some(data) = next_data(file, from)?.filter(|&data| data < range.end) {
        let start = from.max(data - data % BLOCK);
        from = next_hole(file, data)?.max(data + 1).next_multiple_of(BLOCK).min(range.end);
        match spans.last_mut() {
            Some(last) if last.end == start => last.end = from,
            _ => spans.push(start..from),
        }
    }
    Ok(spans)
}

/// Up to `most` of these objects that have any data.
pub fn filled_objects(file: &Node, mut objects: Range<u32>, most: usize) -> Result<Vec<u32>> {
    let mut filled = Vec::new();
    while filled.len() < most
        && let Some(data) = next_data(file, u64::from(objects.start) * object_bytes())?
        && let Ok(object) = u32::try_from(data / object_bytes())
        && objects.contains(&object)
    {
        filled.push(object);
        objects.start = object + 1;
    }
    Ok(filled)
}
