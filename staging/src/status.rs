//! What `statx` says of a file.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::{self, AtFlags, Dev, FileType, Mode, StatxFlags, StatxTimestamp, Timespec};
use rustix::io::Result;
use xxhash_rust::xxh3::Xxh3;

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i128);

impl Time {
    pub const SECOND: i128 = 1_000_000_000;

    pub fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as i128)
    }

    pub fn is_whole_seconds(self) -> bool {
        self.0 % Self::SECOND == 0
    }
}

impl From<StatxTimestamp> for Time {
    fn from(time: StatxTimestamp) -> Self {
        Self(i128::from(time.tv_sec) * Self::SECOND + i128::from(time.tv_nsec))
    }
}

impl From<Time> for Timespec {
    fn from(Time(time): Time) -> Self {
        let (seconds, rest) = (time.div_euclid(Time::SECOND), time.rem_euclid(Time::SECOND));
        Self { tv_sec: seconds as _, tv_nsec: rest as _ }
    }
}

/// Names a file on this node only: each node's mount has a device number of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    pub device: Dev,
    pub inode: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub id: FileId,
    pub kind: FileType,
    pub mode: Mode,
    pub owner: u32,
    pub group: u32,
    pub links: u32,
    pub size: u64,
    /// What a device file stands for.
    pub special: Dev,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
}

impl Status {
    pub fn at(directory: impl AsFd, name: &OsStr) -> Result<Self> {
        Self::ask(directory, name, AtFlags::SYMLINK_NOFOLLOW)
    }

    /// From the server, not from what the kernel remembers.
    pub fn of(file: impl AsFd) -> Result<Self> {
        Self::ask(file, "".as_ref(), AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC)
    }

    fn ask(directory: impl AsFd, name: &OsStr, flags: AtFlags) -> Result<Self> {
        let found = fs::statx(directory, name, flags, StatxFlags::BASIC_STATS)?;
        let device = fs::makedev(found.stx_dev_major, found.stx_dev_minor);
        Ok(Self {
            id: FileId { device, inode: found.stx_ino },
            kind: FileType::from_raw_mode(found.stx_mode.into()),
            mode: Mode::from_raw_mode(found.stx_mode.into()),
            owner: found.stx_uid,
            group: found.stx_gid,
            links: found.stx_nlink,
            size: found.stx_size,
            special: fs::makedev(found.stx_rdev_major, found.stx_rdev_minor),
            accessed: found.stx_atime.into(),
            modified: found.stx_mtime.into(),
            changed: found.stx_ctime.into(),
        })
    }

    /// The same on every node, and different after any change to the file.
    pub fn version(&self) -> u64 {
        let mut hash = Xxh3::new();
        for field in [self.id.inode.into(), self.size.into(), self.modified.0, self.changed.0] {
            hash.update(&i128::to_le_bytes(field));
        }
        hash.digest()
    }
}
