//! Names in open directories. No call here follows a symbolic link, or minds a path's length.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, Dir, Mode, OFlags};
use rustix::io::{self, Errno};

use crate::failure::{Cause, Context, Failure, Result};
use crate::status::Status;

/// The mode of a file until it is whole.
pub const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

pub struct Folder {
    /// Opened with `O_PATH`.
    pub handle: OwnedFd,
    /// For messages.
    pub path: PathBuf,
}

impl Folder {
    pub fn at(self: &Arc<Self>, name: impl Into<OsString>) -> Place {
        Place { folder: self.clone(), name: name.into() }
    }

    pub fn itself(self: &Arc<Self>) -> Place {
        self.at(".")
    }

    /// The names that `wanted` accepts, sorted.
    pub fn list(self: &Arc<Self>, wanted: impl Fn(&OsStr) -> bool) -> Result<Vec<OsString>> {
        let place = self.itself();
        let mut names = Vec::new();
        for entry in place.open_to_read().and_then(Dir::new).or_cannot("list", &place)? {
            let entry = entry.or_cannot("list", &place)?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." && wanted(name) {
                names.push(name.to_owned());
            }
        }
        names.sort_unstable();
        Ok(names)
    }
}

#[derive(Clone)]
pub struct Place {
    pub folder: Arc<Folder>,
    pub name: OsString,
}

impl Place {
    pub fn path(&self) -> PathBuf {
        if self.name == "." { self.folder.path.clone() } else { self.folder.path.join(&self.name) }
    }

    pub fn cannot(&self, action: &'static str, cause: Cause) -> Failure {
        Failure { action, path: self.path(), cause }
    }

    pub fn directory(&self) -> BorrowedFd<'_> {
        self.folder.handle.as_fd()
    }

    pub fn status(&self) -> Result<Status> {
        Status::at(self.directory(), &self.name).or_cannot("find", self)
    }

    pub fn occupant(&self) -> Result<Option<Status>> {
        match Status::at(self.directory(), &self.name) {
            Err(Errno::NOENT) => Ok(None),
            found => found.map(Some).or_cannot("look for", self),
        }
    }

    /// Does not hang if a FIFO has taken the name.
    pub fn open(&self, flags: OFlags) -> io::Result<OwnedFd> {
        let always = OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        fs::openat(self.directory(), &self.name, flags | always, PRIVATE)
    }

    /// Leaves the access time alone, if the user may ask for that.
    pub fn open_to_read(&self) -> io::Result<OwnedFd> {
        match self.open(OFlags::RDONLY | OFlags::NOATIME) {
            Err(Errno::PERM) => self.open(OFlags::RDONLY),
            opened => opened,
        }
    }

    /// A descriptor of any kind of file, good for its attributes only.
    pub fn handle(&self) -> Result<OwnedFd> {
        self.open(OFlags::PATH).or_cannot("open", self)
    }

    pub fn enter(&self) -> Result<Arc<Folder>> {
        let handle = self.open(OFlags::PATH | OFlags::DIRECTORY).or_cannot("enter", self)?;
        Ok(Arc::new(Folder { handle, path: self.path() }))
    }

    pub fn rename_to(&self, other: &Self) -> Result<()> {
        fs::renameat(self.directory(), &self.name, other.directory(), &other.name)
            .or_cannot("write", other)
    }

    /// Never removes a directory.
    pub fn remove(&self) -> Result<()> {
        match fs::unlinkat(self.directory(), &self.name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            outcome => outcome.or_cannot("remove", self),
        }
    }
}

/// A path that leads to the very file, even a symbolic link, for calls that refuse `O_PATH`.
pub fn path_of(handle: &impl AsFd) -> String {
    format!("/proc/self/fd/{}", handle.as_fd().as_raw_fd())
}
