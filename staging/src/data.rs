//! Moving, verifying and comparing the bytes of files.

use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl, fcntl_setfl};
use rustix::io::{Errno, pread};
use xxhash_rust::xxh3::Xxh3;

use crate::extents::{block_of, next_data};
use crate::failure::{Cause, Context, Result};
use crate::likeness::outwait_tick;
use crate::place::Place;
use crate::walk::Entry;

/// Offsets and buffers are aligned to this, for `O_DIRECT`.
pub const BLOCK_BYTES: u64 = 4096;
const CHUNK_BYTES: usize = 1 << 20;

/// One thread's memory.
pub struct Buffers(Vec<u8>);

impl Buffers {
    pub fn new() -> Self {
        Self(vec![0; 2 * CHUNK_BYTES + BLOCK_BYTES as usize])
    }

    fn both(&mut self) -> (&mut [u8], &mut [u8]) {
        let start = self.0.as_ptr().addr().wrapping_neg() % BLOCK_BYTES as usize;
        self.0[start..][..2 * CHUNK_BYTES].split_at_mut(CHUNK_BYTES)
    }
}

/// A regular file, and the name that messages call it by.
pub struct Opened<'a> {
    pub file: File,
    pub place: &'a Place,
}

impl AsFd for Opened<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl<'a> Opened<'a> {
    pub fn new(file: OwnedFd, place: &'a Place) -> Self {
        Self { file: file.into(), place }
    }

    pub fn to_read(place: &'a Place) -> Result<Self> {
        Ok(Self::new(place.open_to_read().or_cannot("read", place)?, place))
    }

    /// Any change to the source after this returns is seen by [`Entry::confirm`].
    pub fn source(entry: &'a Entry) -> Result<Self> {
        outwait_tick(&entry.status);
        let opened = Self::to_read(&entry.place)?;
        entry.confirm(&opened)?;
        Ok(opened)
    }

    pub fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.file.write_all_at(bytes, offset).or_cannot("write", self.place)
    }

    /// Gives less than the chunk only where the file ends.
    fn read<'b>(&self, buffer: &'b mut [u8], chunk: &Range<u64>) -> Result<&'b [u8]> {
        let wanted = length(chunk) as usize;
        let room = wanted.next_multiple_of(BLOCK_BYTES as usize);
        let mut filled = 0;
        while filled < wanted {
            match pread(self, &mut buffer[filled..room], chunk.start + filled as u64) {
                Ok(0) => break,
                Ok(bytes) => filled += bytes,
                Err(Errno::INTR) => {}
                // Some file systems take the flag, and then refuse the read.
                Err(Errno::INVAL) if self.is_direct() => self.set_flags(OFlags::empty()),
                Err(errno) => return Err(errno).or_cannot("read", self.place),
            }
        }
        Ok(&buffer[..filled.min(wanted)])
    }

    /// Has `reads` reach the storage: by `O_DIRECT`, or else because the pages have been dropped.
    fn uncached<T>(&self, range: &Range<u64>, reads: impl FnOnce() -> T) -> T {
        let bytes = NonZeroU64::new(length(range).next_multiple_of(BLOCK_BYTES));
        let _ = fadvise(self, range.start, bytes, Advice::DontNeed);
        self.set_flags(OFlags::DIRECT);
        let outcome = reads();
        self.set_flags(OFlags::empty());
        outcome
    }

    fn is_direct(&self) -> bool {
        fcntl_getfl(self).is_ok_and(|flags| flags.contains(OFlags::DIRECT))
    }

    fn set_flags(&self, flags: OFlags) {
        let kept = fcntl_getfl(self).map_or(OFlags::empty(), |old| old & OFlags::NOATIME);
        let _ = fcntl_setfl(self, kept | flags);
    }
}

pub fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

fn chunk_at(start: u64, end: u64) -> Range<u64> {
    start..end.min(start + CHUNK_BYTES as u64)
}

fn chunks(extents: &[Range<u64>]) -> impl Iterator<Item = Range<u64>> {
    extents.iter().flat_map(|extent| {
        extent.clone().step_by(CHUNK_BYTES).map(|start| chunk_at(start, extent.end))
    })
}

/// Copies the extents, makes them durable and reads them back. Returns how many bytes they hold.
pub fn transfer(
    source: &Opened,
    copy: &Opened,
    extents: &[Range<u64>],
    buffers: &mut Buffers,
) -> Result<u64> {
    let mut checksum = Xxh3::new();
    for chunk in chunks(extents) {
        let bytes = source.read(buffers.both().0, &chunk)?;
        if (bytes.len() as u64) < length(&chunk) {
            return Err(source.place.cannot("copy", Cause::Changed));
        }
        checksum.update(bytes);
        copy.write(bytes, chunk.start)?;
    }
    copy.file.sync_data().or_cannot("write", copy.place)?;
    verify(copy, extents, checksum.digest128(), buffers)?;
    Ok(extents.iter().map(length).sum())
}

fn verify(copy: &Opened, extents: &[Range<u64>], sum: u128, buffers: &mut Buffers) -> Result<()> {
    let Some((first, last)) = extents.first().zip(extents.last()) else { return Ok(()) };
    copy.uncached(&(first.start..last.end), || {
        let mut checksum = Xxh3::new();
        for chunk in chunks(extents) {
            checksum.update(copy.read(buffers.both().0, &chunk)?);
        }
        if checksum.digest128() != sum {
            return Err(copy.place.cannot("write", Cause::Corrupted));
        }
        Ok(())
    })
}

/// Compares a range byte for byte. Holes that both files have are not read.
pub fn agree(
    source: &Opened,
    copy: &Opened,
    range: &Range<u64>,
    buffers: &mut Buffers,
) -> Result<bool> {
    let (ours, theirs) = buffers.both();
    copy.uncached(range, || {
        let mut offset = range.start;
        while offset < range.end {
            let chunk = chunk_at(offset, range.end);
            let bytes = source.read(ours, &chunk)?;
            if bytes != copy.read(theirs, &chunk)? {
                return Ok(false);
            }
            offset = chunk.end;
            if offset < range.end && bytes.iter().all(|&byte| byte == 0) {
                let data = [next_data(source, offset)?, next_data(copy, offset)?];
                offset = data.into_iter().flatten().min().map_or(range.end, block_of);
            }
        }
        Ok(true)
    })
}

/// Whether the file at `target` holds a range as the source does.
pub fn holds(
    source: &Entry,
    target: &Place,
    range: &Range<u64>,
    buffers: &mut Buffers,
) -> Result<bool> {
    let original = Opened::source(source)?;
    let agreed = agree(&original, &Opened::to_read(target)?, range, buffers)?;
    source.confirm(&original)?;
    Ok(agreed)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use xxhash_rust::xxh3::xxh3_128;

    use super::*;
    use crate::place::Folder;

    #[test]
    fn a_copy_that_reads_back_wrong_or_short_is_refused() {
        let scratch = tempfile::tempdir().unwrap();
        let handle = File::open(&scratch).unwrap().into();
        let place = Arc::new(Folder { handle, path: scratch.path().into() }).at("copy");
        let copy = Opened::new(place.open(OFlags::RDWR | OFlags::CREATE).unwrap(), &place);
        let (data, extents) = ([7; 9000], [0..4096, 4096..9000]);
        let check = || verify(&copy, &extents, xxh3_128(&data), &mut Buffers::new());

        copy.write(&data[..8999], 0).unwrap();
        assert!(matches!(check().unwrap_err().cause, Cause::Corrupted));
        copy.write(&data, 0).unwrap();
        check().unwrap();
        copy.write(&[8], 5000).unwrap();
        assert!(matches!(check().unwrap_err().cause, Cause::Corrupted));
    }
}
