//! Flushing what the writing of data does not: attributes, names, and files that were there already.

use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::{self, Access, AtFlags, OFlags};
use rustix::io::Errno;

use crate::failure::{Context, Result};
use crate::hidden::Draft;
use crate::place::{Folder, Place};

/// A file system that has no `fsync` has nothing to flush.
pub fn flush(file: impl AsFd, place: &Place) -> Result<()> {
    match fs::fsync(file) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        outcome => outcome.or_cannot("write", place),
    }
}

/// Flushes a regular file or a directory.
pub fn flush_at(place: &Place) -> Result<()> {
    match place.open_to_read() {
        Err(Errno::ACCESS) => flush_file_system(place),
        opened => flush(opened.or_cannot("open", place)?, place),
    }
}

/// For what cannot be opened, like a drop box. `syncfs` needs an open file, so one is made.
fn flush_file_system(place: &Place) -> Result<()> {
    let draft = Draft::of(place);
    match draft.place.open(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL) {
        // Then the copy has made nothing here either.
        Err(Errno::ACCESS) => Ok(()),
        made => made.and_then(fs::syncfs).or_cannot("write", place),
    }
}

/// Flushes each directory above `folder` in which any part may have made one.
pub fn flush_above(folder: &Arc<Folder>) -> Result<()> {
    let mut child = folder.clone();
    loop {
        let above = child.at("..");
        if fs::accessat(above.directory(), "..", Access::WRITE_OK, AtFlags::EACCESS).is_err() {
            return Ok(());
        }
        let (lower, upper) = (child.itself().status()?.id, above.status()?.id);
        if upper == lower || upper.device != lower.device {
            return Ok(());
        }
        child = above.enter()?;
        flush_at(&child.itself())?;
    }
}
