//! What a removed file system leaves behind, and how its objects are told from others.
//!
//! Those of its namespace are named `namespace.ID.…`, and those of its files have its id in their
//! inode numbers. So each kind is one range of names.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_liop::{Fid, ObjectName, PoolId};
use penstock_p9p::{District, FilesystemId, Inode};

use crate::{ClusterMap, Filesystem};

const NAMESPACE_PREFIX: &str = "namespace.";

/// A file system that was removed, and may still have objects.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Remains {
    pub id: FilesystemId,
    pub name: String,
    pub metadata_pool: PoolId,
}

impl Remains {
    pub fn of(&Filesystem { id, ref name, metadata_pool, .. }: &Filesystem) -> Self {
        Self { id, name: name.clone(), metadata_pool }
    }

    /// In the metadata pool.
    pub fn namespace_objects(&self) -> Range<ObjectName> {
        let name = |end| ObjectName::named(format!("{NAMESPACE_PREFIX}{}{end}", self.id.0));
        name('.')..name('/')
    }

    /// In any pool, since a layout may name any.
    pub fn file_objects(&self) -> Range<ObjectName> {
        let first = |id| {
            let inode = Inode::before_first(FilesystemId(id), District::FIRST, District::FIRST);
            ObjectName::File(Fid { file: inode.0, object: 0, generation: 0 })
        };
        first(self.id.0)..self.id.0.checked_add(1).map_or(ObjectName::named(""), first)
    }
}

impl ClusterMap {
    /// Whether there was such a file system, and is no more.
    pub fn has_removed(&self, id: FilesystemId) -> bool {
        (1..=self.filesystems_made).contains(&id.0) && self.filesystem(id).is_none()
    }

    /// Whether the object is of a file system that has been removed.
    pub fn is_remnant(&self, object: &ObjectName) -> bool {
        usize::from(self.filesystems_made) > self.filesystems.len()
            && owner(object).is_some_and(|id| self.has_removed(id))
    }
}

/// The file system that the object is part of, if any.
pub fn owner(object: &ObjectName) -> Option<FilesystemId> {
    match object {
        ObjectName::File(fid) => Some(Inode(fid.file).filesystem()),
        ObjectName::Named(name) => {
            let rest = name.strip_prefix(NAMESPACE_PREFIX.as_bytes())?;
            let digits = &rest[..rest.iter().position(|&byte| byte == b'.')?];
            str::from_utf8(digits).ok()?.parse().ok().map(FilesystemId)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranges_hold_a_file_systems_objects_and_not_its_neighbours() {
        let objects = |id: u16| {
            let file = |low, n| Fid { file: u64::from(id) << 48 | low, object: n, generation: n };
            let ends = [file(0, 0), file((1 << 48) - 1, u32::MAX)].map(ObjectName::File);
            ends.into_iter().chain([ObjectName::named(format!("namespace.{id}.journal"))])
        };
        let ids = [1, 2, 10, 11, u16::MAX - 1, u16::MAX];
        for (id, other) in ids.into_iter().flat_map(|id| ids.map(|other| (id, other))) {
            let remains =
                Remains { id: FilesystemId(id), name: "a".into(), metadata_pool: PoolId(1) };
            let ranges = [remains.namespace_objects(), remains.file_objects()];
            for object in objects(other) {
                assert_eq!(ranges.iter().any(|range| range.contains(&object)), id == other);
                assert_eq!(owner(&object), Some(FilesystemId(other)));
            }
        }
    }
}
