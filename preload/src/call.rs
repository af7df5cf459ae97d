//! One read or write of the program's: its buffers, and its place in the file.

use std::ffi::{c_int, c_void};
use std::os::fd::AsRawFd;
use std::{ptr, slice};

use libc::iovec;
use rustix::fs::{self, OFlags, SeekFrom};
use rustix::io::Errno;
use rustix::mm::{self, Advice};
use rustix::param::page_size;

use crate::descriptor::Descriptor;
use crate::process::Process;
use crate::{heat, reading, writing};

/// The kernel cuts a longer call short.
const MAX_BYTES: usize = 1 << 30;

/// What to tell the program, or `None` if nothing has been done and the kernel is to have the call.
pub type Outcome = Option<Result<usize, Errno>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// The offset of the open file, which other processes may share.
    Current,
    At(i64),
}

impl Place {
    /// As `preadv2` has it.
    pub fn at_or_current(offset: i64) -> Self {
        if offset == -1 { Self::Current } else { Self::At(offset) }
    }
}

pub struct Call<'a> {
    pub descriptor: Descriptor,
    pub flags: OFlags,
    pub place: Place,
    /// Not zero.
    pub bytes: usize,
    pub parts: &'a [iovec],
    direction: Direction,
}

impl Call<'_> {
    /// # Safety
    /// Whatever of `parts` and their buffers is mapped must be the call's alone until it returns.
    pub unsafe fn serve(
        direction: Direction,
        fd: c_int,
        parts: *const iovec,
        count: c_int,
        place: Place,
    ) -> Outcome {
        if Process::is_client_thread() {
            return None;
        }
        let Some(descriptor) = Descriptor::examine(fd) else {
            heat::mark_foreign(fd);
            return None;
        };
        let count = (1..=libc::UIO_MAXIOV).contains(&count).then_some(count as usize)?;
        let list = iovec { iov_base: parts.cast_mut().cast(), iov_len: count * size_of::<iovec>() };
        if !parts.is_aligned() || !is_mapped(&list, Advice::LinuxPopulateRead) {
            return None;
        }
        // SAFETY: the list is mapped.
        let parts = unsafe { slice::from_raw_parts(parts, count) };
        let bytes = parts.iter().try_fold(0usize, |sum, part| sum.checked_add(part.iov_len));
        let bytes = bytes.filter(|bytes| (1..=MAX_BYTES).contains(bytes))?;
        if matches!(place, Place::At(at) if at < 0 || at.checked_add(bytes as i64).is_none()) {
            return None;
        }
        let flags = fs::fcntl_getfl(descriptor.fd).ok()?;
        let call = Call { descriptor, flags, place, bytes, direction, parts };
        match direction {
            Direction::Read if flags.contains(OFlags::WRONLY) => None,
            Direction::Read => reading::read(Process::get()?, &call),
            Direction::Write if !flags.intersects(OFlags::WRONLY | OFlags::RDWR) => None,
            Direction::Write => writing::write(Process::get()?, &call),
        }
    }

    /// None of them is empty. `None` if touching one would be a fault, which is for the kernel to
    /// report.
    pub fn buffers(&self) -> Option<impl Iterator<Item = *mut [u8]> + Clone> {
        let advice = match self.direction {
            Direction::Read => Advice::LinuxPopulateWrite,
            Direction::Write => Advice::LinuxPopulateRead,
        };
        let parts = self.parts.iter().filter(|part| part.iov_len > 0);
        let buffer =
            |part: &iovec| ptr::slice_from_raw_parts_mut(part.iov_base.cast(), part.iov_len);
        parts.clone().all(|part| is_mapped(part, advice)).then(|| parts.map(buffer))
    }

    /// Where the call would end, if nobody moves the offset first.
    pub fn likely_end(&self) -> Option<u64> {
        let start = match self.place {
            Place::Current => fs::tell(self.descriptor.fd).ok()?,
            Place::At(offset) => offset as u64,
        };
        Some(start + self.bytes as u64)
    }

    /// Settles where the call starts. The kernel moves the offset past it in one step, so whoever
    /// shares that gets other bytes. [`finish`](Self::finish) must follow.
    pub fn claim(&self) -> Option<u64> {
        match self.place {
            Place::Current => {
                let end = fs::seek(self.descriptor.fd, SeekFrom::Current(self.bytes as i64));
                Some(end.ok()? - self.bytes as u64)
            }
            Place::At(offset) => Some(offset as u64),
        }
    }

    /// Goes through the kernel after all unless the call is `done`, and gives back what it claimed
    /// and did not use.
    pub fn finish(&self, offset: u64, done: Option<usize>) -> Outcome {
        let outcome = done.map_or_else(|| self.through_kernel(Place::At(offset as i64)), Ok);
        let unused_bytes = self.bytes - outcome.unwrap_or(0);
        if self.place == Place::Current && unused_bytes > 0 {
            let _ = fs::seek(self.descriptor.fd, SeekFrom::Current(-(unused_bytes as i64)));
        }
        Some(outcome)
    }

    /// Unlike libc's functions, this is no point of cancellation.
    pub fn through_kernel(&self, place: Place) -> Result<usize, Errno> {
        let (number, offset) = match (self.direction, place) {
            (Direction::Read, Place::Current) => (libc::SYS_readv, 0),
            (Direction::Read, Place::At(offset)) => (libc::SYS_preadv, offset),
            (Direction::Write, Place::Current) => (libc::SYS_writev, 0),
            (Direction::Write, Place::At(offset)) => (libc::SYS_pwritev, offset),
        };
        let (fd, parts) = (i64::from(self.descriptor.fd.as_raw_fd()), self.parts);
        // SAFETY: it is the call that the program asked for.
        let result =
            unsafe { libc::syscall(number, fd, parts.as_ptr(), parts.len(), offset, 0i64) };
        usize::try_from(result).map_err(|_| Errno::from_raw_os_error(nix::errno::Errno::last_raw()))
    }
}

/// A kernel before 5.14 cannot say, and the program is then believed.
fn is_mapped(range: &iovec, advice: Advice) -> bool {
    let lead_bytes = range.iov_base.addr() % page_size();
    let start = range.iov_base.wrapping_byte_sub(lead_bytes);
    // SAFETY: the advice only faults pages in.
    let populate = |start: *mut c_void, bytes| unsafe { mm::madvise(start, bytes, advice) }.is_ok();
    !range.iov_base.is_null()
        && (populate(start, range.iov_len.saturating_add(lead_bytes)) || !populate(start, 0))
}
