//! The memory behind a lane, and how it passes from the process to the mount.

use std::ffi::CStr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::ptr::{self, NonNull};

use rustix::fs::{self, AtFlags, MemfdFlags, Mode, OFlags, SealFlags, Statx, StatxFlags};
use rustix::io::{Errno, Result};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

const NAME: &CStr = c"penstock-lane";
/// A file that shrank would kill whoever touched its mapping.
const SEALS: SealFlags = SealFlags::SHRINK.union(SealFlags::GROW);

pub struct Memory {
    start: NonNull<u8>,
    bytes: usize,
    /// The inode number, which both sides see.
    pub id: u64,
}

// SAFETY: it is only an address range. The lane decides who may touch which byte.
unsafe impl Send for Memory {}

impl Memory {
    /// Zeroes, and a descriptor for [`adopt`](Self::adopt). A forked child has no such mapping.
    pub fn create(bytes: usize) -> Result<(Self, OwnedFd)> {
        let file = fs::memfd_create(NAME, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, bytes as u64)?;
        fs::fcntl_add_seals(&file, SEALS)?;
        Ok((Self::map(&file, bytes)?, file))
    }

    /// Maps what a thread of the user `uid` has made. The caller may be root, so nothing is opened
    /// until it is known to be that user's own anonymous memory.
    pub fn adopt(thread: u32, descriptor: RawFd, uid: u32, bytes: usize) -> Result<Self> {
        let open = |path: String, how| fs::open(path, how | OFlags::CLOEXEC, Mode::empty());
        let place = open(format!("/proc/{thread}/fd/{descriptor}"), OFlags::PATH)?;
        let found = describe(&place)?;
        let model = describe(fs::memfd_create(NAME, MemfdFlags::CLOEXEC)?)?;
        let device = |file: &Statx| (file.stx_dev_major, file.stx_dev_minor);
        if device(&found) != device(&model) || found.stx_uid != uid {
            return Err(Errno::PERM);
        }
        // A lease on it must not hold up the caller.
        let how = OFlags::RDWR | OFlags::NONBLOCK;
        let file = open(format!("/proc/self/fd/{}", place.as_raw_fd()), how)?;
        let is_sealed = fs::fcntl_get_seals(&file)?.contains(SEALS);
        if !is_sealed || describe(&file)?.stx_size != bytes as u64 {
            return Err(Errno::INVAL);
        }
        Self::map(&file, bytes)
    }

    fn map(file: &OwnedFd, bytes: usize) -> Result<Self> {
        let (id, access) = (describe(file)?.stx_ino, ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the kernel picks the address, so no existing mapping is replaced.
        let start = unsafe { mm::mmap(ptr::null_mut(), bytes, access, MapFlags::SHARED, file, 0) }?;
        let memory = Self { start: NonNull::new(start.cast()).ok_or(Errno::NOMEM)?, bytes, id };
        // SAFETY: the range is ours, and the advice does not change its contents.
        unsafe { mm::madvise(start, bytes, Advice::LinuxDontFork) }?;
        Ok(memory)
    }

    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: whatever points into the range borrows `self`.
        let _ = unsafe { mm::munmap(self.start().cast(), self.bytes) };
    }
}

/// Asks no server: the file may be on the very mount that is asking.
fn describe(file: impl AsFd) -> Result<Statx> {
    let wanted = StatxFlags::INO | StatxFlags::UID | StatxFlags::SIZE;
    fs::statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted)
}
