//! The names that files have until they are whole, and the removal of those left behind.
//!
//! Such a file is `.penstock-cp.NAME.TAG.STATE`, beside its final name. `NAME` is a hash of that
//! name. `TAG` is the version of a large file's source, and random for any other file.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::failure::Result;
use crate::place::{Folder, Place};
use crate::status::Time;
use crate::walk::Entry;

const PREFIX: &str = ".penstock-cp.";
const ABANDONED_AFTER_NS: i128 = 24 * 3600 * Time::SECOND;

pub fn beside(target: &Place, tag: u64, state: &str) -> Place {
    target.folder.at(format!("{PREFIX}{:016x}.{tag:016x}.{state}", hash(&target.name)))
}

fn hash(name: &OsStr) -> u64 {
    xxh3_64(name.as_bytes())
}

/// The hash of the final name, if this is a hidden one.
fn owner_of(name: &OsStr) -> Option<u64> {
    let fields = Vec::from_iter(name.to_str()?.strip_prefix(PREFIX)?.split('.'));
    let number = |field: &str| u64::from_str_radix(field, 16).ok().filter(|_| field.len() == 16);
    let [owner, tag, _state] = fields[..] else { return None };
    number(tag).and(number(owner))
}

/// A name of this process's own, which is removed unless it is published.
pub struct Draft<'a> {
    pub place: Place,
    target: &'a Place,
    is_published: bool,
}

impl<'a> Draft<'a> {
    pub fn of(target: &'a Place) -> Self {
        Self { place: beside(target, fastrand::u64(..), "new"), target, is_published: false }
    }

    pub fn publish(mut self) -> Result<()> {
        self.place.rename_to(self.target)?;
        self.is_published = true;
        Ok(())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if !self.is_published {
            // If this fails, a later finish sweeps it up.
            let _ = self.place.remove();
        }
    }
}

/// Removes what copies of one file have left.
pub fn sweep_beside(target: &Place) -> Result<()> {
    let litter = target.folder.list(|name| owner_of(name) == Some(hash(&target.name)))?;
    litter.into_iter().try_for_each(|name| target.folder.at(name).remove())
}

/// Removes what copies of the directory `source` have left in `folder`.
///
/// A file that is meant for a name that the source lacks may be that of another copy, which is
/// merging into the same directory now. It goes only if the source may have lost the name since
/// it was written, or if it has long been idle.
pub fn sweep(source: &Entry, folder: &Arc<Folder>) -> Result<()> {
    let found = folder.list(|name| owner_of(name).is_some())?;
    if found.is_empty() {
        return Ok(());
    }
    let names = source.place.enter()?.list(|_| true)?;
    let ours = HashSet::<u64>::from_iter(names.iter().map(|name| hash(name)));
    let stale = source.status.changed.max(Time(Time::now().0 - ABANDONED_AFTER_NS));
    for name in found.into_iter().filter(|name| names.binary_search(name).is_err()) {
        let is_ours = owner_of(&name).is_some_and(|owner| ours.contains(&owner));
        let place = folder.at(name);
        if is_ours || place.occupant()?.is_some_and(|status| status.changed <= stale) {
            place.remove()?;
        }
    }
    Ok(())
}
