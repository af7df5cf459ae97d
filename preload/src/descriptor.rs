//! What a descriptor stands for at this moment. The kernel says, with no request to the mount.

use std::os::fd::{BorrowedFd, RawFd};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use penstock_lane::{Request, TRAFFIC_XATTR};
use rustix::fs::{self, AtFlags, FileType, StatxFlags};
use rustix::io::Errno;

/// By minor number, whether each file system that has no device is Penstock.
static KINDS: [AtomicU8; 1 << 16] = [const { AtomicU8::new(UNKNOWN) }; 1 << 16];
const UNKNOWN: u8 = 0;
const OURS: u8 = 1;
const FOREIGN: u8 = 2;

/// A regular file on a Penstock mount.
#[derive(Clone, Copy)]
pub struct Descriptor {
    pub fd: BorrowedFd<'static>,
    pub file: FileId,
    /// It may be behind.
    pub size: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileId {
    mount: u32,
    inode: u64,
}

impl Descriptor {
    pub fn examine(fd: RawFd) -> Option<Self> {
        // SAFETY: it is the program's, and only goes to system calls that the program has asked for
        // or that fail cleanly if it is closed.
        let fd = (fd >= 0).then(|| unsafe { BorrowedFd::borrow_raw(fd) })?;
        let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::SIZE;
        let found =
            fs::statx(fd, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted).ok()?;
        let is_regular = FileType::from_raw_mode(found.stx_mode.into()).is_file();
        let file = FileId { mount: found.stx_dev_minor, inode: found.stx_ino };
        let is_ours = is_regular && found.stx_dev_major == 0 && is_penstock(fd, file.mount);
        is_ours.then_some(Self { fd, file, size: found.stx_size })
    }

    /// Has the kernel fetch the size, if writes may have passed it by.
    pub fn refresh_size(self) {
        let _ = fs::statx(self.fd, c"", AtFlags::EMPTY_PATH, StatxFlags::SIZE);
    }
}

fn is_penstock(fd: BorrowedFd, minor: u32) -> bool {
    let kind = KINDS.get(minor as usize);
    match kind.map_or(UNKNOWN, |kind| kind.load(Relaxed)) {
        UNKNOWN => {
            let found = match fs::fgetxattr(fd, TRAFFIC_XATTR, &mut [0u8; 0]) {
                Ok(_) => OURS,
                Err(Errno::OPNOTSUPP | Errno::NODATA) => FOREIGN,
                Err(_) => UNKNOWN,
            };
            kind.inspect(|kind| kind.store(found, Relaxed));
            found == OURS
        }
        known => known == OURS,
    }
}

pub fn refresh_size(fd: RawFd) {
    if let Some(descriptor) = Descriptor::examine(fd) {
        descriptor.refresh_size();
    }
}

/// A page past the size that the kernel knows would raise `SIGBUS`.
#[inline(never)]
pub fn prepare_for_mapping(fd: RawFd) {
    if let Some(descriptor) = Descriptor::examine(fd) {
        let _ = Request::Withdraw.send(descriptor.fd);
        descriptor.refresh_size();
    }
}
