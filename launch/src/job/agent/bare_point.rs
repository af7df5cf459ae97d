//! The folder under a node's mount, where writes would land unnoticed once the mount has gone.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::Dir;

use crate::Error;

pub(super) struct BarePoint {
    path: PathBuf,
    /// Opened before the mount, so it reaches the folder while that is covered.
    handle: File,
    /// The mode to give back, if the job has made the folder and so may seal it.
    mode: Option<Permissions>,
    was_empty: bool,
}

impl BarePoint {
    pub fn open(path: &Path, is_made: bool) -> io::Result<Self> {
        let handle = File::open(path)?;
        let mode = is_made.then_some(handle.metadata()?.permissions());
        Ok(Self { path: path.into(), was_empty: is_empty(&handle)?, handle, mode })
    }

    pub fn seal(&self) {
        if self.mode.is_some() {
            let _ = self.handle.set_permissions(Permissions::from_mode(0o0));
        }
    }

    /// A dead mount refuses writes itself, and the user may want to mount there again.
    pub fn seal_if_uncovered(&self) {
        if let (Ok(top), Ok(bare)) = (self.path.metadata(), self.handle.metadata())
            && top.dev() == bare.dev()
        {
            self.seal();
        }
    }

    /// Fails, once, if files have come to be in it.
    pub fn check(&mut self) -> Result<(), Error> {
        if !self.was_empty || is_empty(&self.handle).unwrap_or(true) {
            return Ok(());
        }
        self.was_empty = false;
        Err(Error::Job(format!(
            "files were written to {} while nothing was mounted there; they are not in the job's \
             file system, so fetch them from that folder of the node",
            self.path.display()
        )))
    }
}

impl Drop for BarePoint {
    fn drop(&mut self) {
        if let Some(mode) = self.mode.take() {
            let _ = self.handle.set_permissions(mode);
        }
    }
}

fn is_empty(folder: &File) -> io::Result<bool> {
    let mut entries = Dir::new(folder.try_clone()?)?;
    entries.rewind();
    Ok(entries.flatten().all(|entry| [c".", c".."].contains(&entry.file_name())))
}
