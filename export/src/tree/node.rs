//! A file of any kind, held by a descriptor, so that no later change of a name can swap it.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use penstock_p9p::FileKind;
use rustix::fs::{AtFlags, Mode, OFlags, Statx, StatxFlags, open, readlink, statx};
use rustix::io::{Errno, Result};

/// Clones share the descriptor. A walk gives one of `O_PATH`.
#[derive(Clone, Debug)]
pub struct Node(pub Arc<File>);

impl Node {
    pub fn status(&self) -> Result<Statx> {
        self.ask(StatxFlags::BASIC_STATS)
    }

    /// Seconds and nanoseconds, if its file system keeps it. A cache may lack it, so none is used.
    pub fn birth(&self) -> Result<Option<(i64, u32)>> {
        let Statx { stx_mask, stx_btime, .. } = self.ask(StatxFlags::BTIME)?;
        let is_given = stx_mask & StatxFlags::BTIME.bits() != 0;
        Ok(is_given.then_some((stx_btime.tv_sec, stx_btime.tv_nsec)))
    }

    fn ask(&self, wanted: StatxFlags) -> Result<Statx> {
        statx(self, "", AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC, wanted)
    }

    /// For what never changes, and so needs no call to a server.
    pub fn glimpse(&self, wanted: StatxFlags) -> Result<Statx> {
        statx(self, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted)
    }

    pub fn kind(&self) -> Result<FileKind> {
        let mode = self.glimpse(StatxFlags::TYPE)?.stx_mode;
        penstock_p9p::Mode(mode.into()).kind().ok_or(Errno::IO)
    }

    /// For the calls that take no descriptor of `O_PATH`. It leads to this file and no further,
    /// even if that is a symbolic link.
    pub fn alias(&self) -> String {
        format!("/proc/self/fd/{}", self.0.as_raw_fd())
    }

    /// Where this kernel last saw the file. It is only a hint.
    pub fn last_path(&self) -> Result<Vec<u8>> {
        Ok(readlink(self.alias(), Vec::new())?.into_bytes())
    }

    /// Only a regular file or a directory: to open a device or a FIFO is to act on what lies behind.
    pub fn open(&self, flags: OFlags) -> Result<Self> {
        match self.kind()? {
            FileKind::File | FileKind::Directory => {
                Ok(File::from(open(self.alias(), flags | OFlags::CLOEXEC, Mode::empty())?).into())
            }
            FileKind::Symlink => Err(Errno::LOOP),
            _ => Err(Errno::NXIO),
        }
    }
}

impl From<File> for Node {
    fn from(file: File) -> Self {
        Self(Arc::new(file))
    }
}

impl AsFd for Node {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
