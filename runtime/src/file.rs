//! Ordinary files, read and written through the shard's reactor.
//!
//! A transfer starts when its future is first polled, and may still happen if the future is dropped.
//! Whoever opened the file with `O_DIRECT` sees to the alignment.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use bytes::Bytes;

use crate::pool::{Buffer, PAGE_BYTES};
use crate::reactor::{Call, Gather, Operation};

/// Fills `into`, and shortens it if the file ends first.
pub async fn read_at(file: &Arc<File>, offset: u64, mut into: Buffer) -> io::Result<Buffer> {
    let mut done = 0;
    while done < into.len() {
        let rest = &mut into[done..];
        let (fd, offset) = (file.as_raw_fd(), offset + done as u64);
        let call = Call::Read { fd, into: rest.as_mut_ptr(), len: rest.len(), offset };
        // SAFETY: the operation owns the buffer, whose bytes do not move, and the file.
        let (result, owned) = unsafe { Operation::start(call, (into, file.clone())) }.await;
        let count = result?;
        (into, done) = (owned.0, done + count);
        // Only the end of the file stops a read within a page, and direct I/O cannot go on from there.
        if count == 0 || !count.is_multiple_of(PAGE_BYTES) {
            into.truncate(done);
        }
    }
    Ok(into)
}

/// Writes all of `data`.
pub async fn write_at(file: &Arc<File>, mut offset: u64, data: Bytes) -> io::Result<()> {
    let mut gather = Gather::new(vec![data]);
    while let Some(message) = gather.message() {
        let call = Call::Write { fd: file.as_raw_fd(), message, offset, flags: 0 };
        // SAFETY: the operation owns the boxed message, its segment and the file.
        let (result, owned) = unsafe { Operation::start(call, (gather, file.clone())) }.await;
        let count = Some(result?).filter(|&count| count > 0).ok_or(ErrorKind::WriteZero)?;
        gather = owned.0;
        gather.advance(count);
        offset += count as u64;
    }
    Ok(())
}

/// fdatasync(2).
pub async fn flush(file: &Arc<File>) -> io::Result<()> {
    let call = Call::Flush { fd: file.as_raw_fd() };
    // SAFETY: the operation owns the file, and points at no memory.
    unsafe { Operation::start(call, file.clone()) }.await.0.map(drop)
}
