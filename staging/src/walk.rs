//! A walk of the source, in the order of the names, so that every part meets things alike.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::vec;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::failure::{Cause, Context, Failure, Result};
use crate::place::{Folder, Place};
use crate::status::Status;

#[derive(Clone)]
pub struct Entry {
    pub place: Place,
    pub status: Status,
    /// A hash of the path below the source.
    pub key: u64,
    pub is_root: bool,
}

impl Entry {
    /// Fails unless `file` is this entry, as it was when the walk met it.
    pub fn confirm(&self, file: impl AsFd) -> Result<()> {
        let now = Status::of(file).or_cannot("read", &self.place)?;
        if now.version() == self.status.version() { Ok(()) } else { Err(self.changed()) }
    }

    pub fn changed(&self) -> Failure {
        self.place.cannot("copy", Cause::Changed)
    }
}

pub trait Visitor {
    /// What is kept for a directory. The walk drops it on leaving.
    type Directory;

    fn enter(&mut self, parent: &Self::Directory, entry: &Entry) -> Result<Self::Directory>;
    /// Meets anything but a directory.
    fn visit(&mut self, parent: &Self::Directory, entry: Entry);
    fn fail(&mut self, parent: &Self::Directory, failure: Failure);
    fn goes_on(&self) -> bool;
}

struct Level<D> {
    folder: Arc<Folder>,
    names: vec::IntoIter<OsString>,
    key: u64,
    directory: D,
}

/// `top` stands for the directory that holds `root`.
pub fn walk<V: Visitor>(root: &Place, top: V::Directory, visitor: &mut V) {
    let names = vec![root.name.clone()].into_iter();
    let mut levels = vec![Level { folder: root.folder.clone(), names, key: 0, directory: top }];
    while visitor.goes_on() {
        let is_root = levels.len() == 1;
        let Some(level) = levels.last_mut() else { break };
        let Some(name) = level.names.next() else {
            levels.pop();
            continue;
        };
        // Parts may spell the source differently.
        let key = if is_root { 0 } else { xxh3_64_with_seed(name.as_bytes(), level.key) };
        let place = level.folder.at(name);
        let entry = place.status().map(|status| Entry { place, status, key, is_root });
        match entry.and_then(|entry| meet(entry, &level.directory, visitor)) {
            Ok(below) => levels.extend(below),
            Err(failure) => visitor.fail(&level.directory, failure),
        }
    }
}

fn meet<V: Visitor>(
    entry: Entry,
    parent: &V::Directory,
    visitor: &mut V,
) -> Result<Option<Level<V::Directory>>> {
    if !entry.status.kind.is_dir() {
        visitor.visit(parent, entry);
        return Ok(None);
    }
    let folder = entry.place.enter()?;
    let names = folder.list(|_| true)?.into_iter();
    let directory = visitor.enter(parent, &entry)?;
    Ok(Some(Level { folder, names, key: entry.key, directory }))
}
