//! A real block device or file, read and written past the page cache.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::{FallocateFlags, OFlags, fallocate, fcntl_getfl, fcntl_setfl};
use rustix::io::Errno;

use super::{Disk, DiskFuture};
use crate::pool::{Buffer, PAGE_BYTES, Pool};
use crate::reactor::{Call, Gather, Operation};

/// An open device, which no other daemon has open. Shards each take a [`disk`](Self::disk) of it.
#[derive(Clone, Debug)]
pub struct Device {
    file: Arc<File>,
    bytes: u64,
    is_direct: bool,
}

impl Device {
    pub fn open(path: &Path) -> io::Result<Self> {
        let kind = path.metadata()?.file_type();
        if !kind.is_block_device() && !kind.is_file() {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "it is neither a block device nor a file",
            ));
        }
        // On a block device, O_EXCL fails if it is mounted or otherwise claimed.
        let claim = if kind.is_block_device() { libc::O_EXCL } else { 0 };
        let file = OpenOptions::new().read(true).write(true).custom_flags(claim).open(path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(ErrorKind::ResourceBusy, "another process is using it")
            }
            TryLockError::Error(error) => error,
        })?;
        let device = Self::over(file)?;
        if !device.is_direct {
            tracing::warn!(
                "{}: its file system refuses O_DIRECT; using buffered I/O, which is as durable",
                path.display()
            );
        }
        Ok(device)
    }

    /// A file in `folder` that has no name, and so is gone when the process is.
    pub fn temporary(folder: &Path, bytes: u64) -> io::Result<Self> {
        let file = tempfile::tempfile_in(folder)?;
        file.set_len(bytes)?;
        Self::over(file)
    }

    fn over(mut file: File) -> io::Result<Self> {
        let (is_direct, bytes) = (go_direct(&file)?, file.seek(SeekFrom::End(0))?);
        Ok(Self { file: Arc::new(file), bytes, is_direct })
    }

    /// Makes a file of `bytes` with its space reserved, unless the path exists. It appears whole or
    /// not at all.
    pub fn create_file(path: &Path, bytes: u64) -> io::Result<()> {
        if path.try_exists()? {
            return Ok(());
        }
        let folder =
            path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let draft = tempfile::NamedTempFile::new_in(folder)?;
        match fallocate(&draft, FallocateFlags::empty(), 0, bytes) {
            Err(Errno::OPNOTSUPP) => draft.as_file().set_len(bytes)?,
            other => other?,
        }
        draft.as_file().sync_all()?;
        draft.persist_noclobber(path)?;
        // The folder may be new too.
        let folder = folder.canonicalize()?;
        folder
            .ancestors()
            .take(3)
            .filter_map(|folder| File::open(folder).ok())
            .try_for_each(|folder| folder.sync_all())
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whether transfers pass the page cache by. Either way, a flush makes them durable.
    pub fn is_direct(&self) -> bool {
        self.is_direct
    }

    /// A stretch of the device, as a disk that starts at offset zero.
    pub fn disk(&self, range: Range<u64>) -> DeviceDisk {
        assert!(range.start <= range.end && range.end <= self.bytes);
        DeviceDisk { file: self.file.clone(), range }
    }
}

#[derive(Clone, Debug)]
pub struct DeviceDisk {
    file: Arc<File>,
    range: Range<u64>,
}

impl DeviceDisk {
    fn locate(&self, offset: u64, len: usize) -> io::Result<u64> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.bytes() => Ok(self.range.start + offset),
            _ => Err(io::Error::new(
                ErrorKind::InvalidInput,
                "the transfer reaches past the disk's end",
            )),
        }
    }

    fn write_with(&self, offset: u64, segments: Vec<Bytes>, flags: i32) -> DiskFuture<()> {
        let (file, offset) =
            (self.file.clone(), self.locate(offset, segments.iter().map(Bytes::len).sum()));
        Box::pin(async move {
            let (mut offset, mut gather) = (offset?, Gather::new(segments));
            while let Some(message) = gather.message() {
                let call = Call::Write { fd: file.as_raw_fd(), message, offset, flags };
                // SAFETY: the operation owns the boxed message, its segments and the file.
                let (result, owned) =
                    unsafe { Operation::start(call, (gather, file.clone())) }.await;
                let count = progress(result)?;
                gather = owned.0;
                gather.advance(count);
                offset += count as u64;
            }
            Ok(())
        })
    }
}

impl Disk for DeviceDisk {
    fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn read(&self, offset: u64, mut into: Buffer) -> DiskFuture<Buffer> {
        let (file, offset) = (self.file.clone(), self.locate(offset, into.len()));
        Box::pin(async move {
            let (offset, mut done) = (offset?, 0);
            while done < into.len() {
                let rest = &mut into[done..];
                let (fd, offset) = (file.as_raw_fd(), offset + done as u64);
                let call = Call::Read { fd, into: rest.as_mut_ptr(), len: rest.len(), offset };
                // SAFETY: the operation owns the buffer, whose bytes do not move, and the file.
                let (result, owned) = unsafe { Operation::start(call, (into, file.clone())) }.await;
                done += progress(result)?;
                into = owned.0;
            }
            Ok(into)
        })
    }

    fn write(&self, offset: u64, segments: Vec<Bytes>) -> DiskFuture<()> {
        self.write_with(offset, segments, 0)
    }

    fn write_durably(&self, offset: u64, segments: Vec<Bytes>) -> DiskFuture<()> {
        self.write_with(offset, segments, libc::RWF_DSYNC)
    }

    fn flush(&self) -> DiskFuture<()> {
        let file = self.file.clone();
        Box::pin(async move {
            // SAFETY: the operation owns the file, and points at no memory.
            unsafe { Operation::start(Call::Flush { fd: file.as_raw_fd() }, file) }
                .await
                .0
                .map(drop)
        })
    }
}

/// Switches to direct I/O if it works. Some file systems refuse the flag, and others the transfers.
fn go_direct(file: &File) -> io::Result<bool> {
    let buffered = fcntl_getfl(file)?;
    match fcntl_setfl(file, buffered | OFlags::DIRECT) {
        Err(Errno::INVAL) => return Ok(false),
        other => other?,
    }
    let mut page = Pool::new(PAGE_BYTES)?.try_allocate(PAGE_BYTES).expect("the pool is new");
    // Any other failure is the drive's, and is reported by the read that needs this page.
    let outcome = file.read_at(&mut page, PAGE_BYTES as u64);
    if outcome.is_err_and(|error| error.kind() == ErrorKind::InvalidInput) {
        fcntl_setfl(file, buffered)?;
        return Ok(false);
    }
    Ok(true)
}

fn progress(result: io::Result<usize>) -> io::Result<usize> {
    match result? {
        0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the device has shrunk")),
        count => Ok(count),
    }
}
