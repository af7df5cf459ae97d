//! Files that have several names. The first that the walk meets is copied, and the rest are linked.

use std::collections::HashMap;
use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use rustix::fs::{AtFlags, linkat};

use crate::failure::{Cause, Context, Result};
use crate::hidden::Draft;
use crate::place::Place;
use crate::status::{FileId, Status};

/// Remembers a file from its first name until its last, or for good if it has names elsewhere.
#[derive(Default)]
pub struct Links<T>(HashMap<FileId, (T, u32)>);

pub enum Name<T> {
    Only,
    First(T),
    Later(T),
}

impl<T: Clone> Links<T> {
    pub fn meet(&mut self, status: &Status, first: impl FnOnce() -> T) -> Name<T> {
        if status.links <= 1 {
            return Name::Only;
        }
        match self.0.entry(status.id) {
            Vacant(slot) => Name::First(slot.insert((first(), status.links - 1)).0.clone()),
            Occupied(slot) if slot.get().1 == 1 => Name::Later(slot.remove().0),
            Occupied(mut slot) => {
                slot.get_mut().1 -= 1;
                Name::Later(slot.get().0.clone())
            }
        }
    }
}

/// The copy of a first name. It holds a path, since descriptors would run out.
#[derive(Default)]
pub struct Anchor {
    path: PathBuf,
    is_copied: OnceLock<bool>,
}

impl Name<Arc<Anchor>> {
    /// Lets the later names go on.
    pub fn settle(&self, is_copied: bool) {
        if let Self::First(anchor) = self {
            anchor.is_copied.get_or_init(|| is_copied);
        }
    }
}

impl Anchor {
    pub fn at(target: &Place) -> Arc<Self> {
        Arc::new(Self { path: target.path(), is_copied: OnceLock::new() })
    }

    /// Waits for the first name, whose task began earlier. Returns whether a link had to be made.
    pub fn link(&self, root: &Place, target: &Place) -> Result<bool> {
        if !self.is_copied.wait() {
            return Err(target.cannot("make", Cause::FirstNameFailed(self.path.clone())));
        }
        let below = self.path.strip_prefix(root.path()).expect("the walk began at the root");
        let first = below.iter().try_fold(root.clone(), |at, name| Ok(at.enter()?.at(name)))?;
        if target.occupant()?.map(|found| found.id) == Some(first.status()?.id) {
            return Ok(false);
        }
        let draft = Draft::of(target);
        let Place { folder, name } = &draft.place;
        linkat(first.directory(), &first.name, &folder.handle, name, AtFlags::empty())
            .or_cannot("make", target)?;
        draft.publish().map(|()| true)
    }
}
