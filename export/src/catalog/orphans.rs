//! Orphans: open files whose names have been removed. As on NFS, each lies under a hidden name in
//! its old directory until its last close. That is the one place where the user is sure to have
//! leave to put it.

use penstock_p9p::{FileKind, Inode};
use rustix::fs::{AtFlags, Dir, OFlags, renameat, unlinkat};
use rustix::io::{Errno, Result};

use super::{Catalog, Found};
use crate::tree::{check_name, require};

impl Catalog {
    /// Those of other terms are shown, so that what a killed proxy has left can be removed.
    pub(super) fn is_orphan_name(&self, name: &[u8]) -> bool {
        name.starts_with(self.orphan_prefix.as_bytes())
    }

    pub(super) fn check_new_name(&self, name: &[u8]) -> Result<()> {
        require(!matches!(name, b"." | b".."), Errno::EXIST)?;
        require(!self.is_orphan_name(name), Errno::PERM)?;
        check_name(name)
    }

    /// The name that the file must be given before it loses one, if any.
    pub(super) fn refuge_for(&self, file: &Found) -> Result<Option<Vec<u8>>> {
        let is_at_risk =
            self.open_file(file.inode).is_some() && !self.table().is_orphan(file.inode);
        Ok((is_at_risk && file.node.kind()? == FileKind::File)
            .then(|| self.orphan_name(file.inode)))
    }

    fn orphan_name(&self, inode: Inode) -> Vec<u8> {
        format!("{}{inode}", self.orphan_prefix).into()
    }

    pub(super) fn orphans_in(&self, directory: Inode) -> Vec<Inode> {
        let table = self.table();
        table.orphans().filter(|&orphan| table.parent_of(orphan) == Ok(directory)).collect()
    }

    /// For a directory that is about to be removed from `parent`. Hold `moves` alone.
    pub(super) fn evacuate(&self, directory: &Found, parent: &Found) -> Result<()> {
        for orphan in self.orphans_in(directory.inode) {
            let name = self.orphan_name(orphan);
            match renameat(&directory.node, &name[..], &parent.node, &name[..]) {
                Ok(()) => self.table().note_orphan(orphan, (parent.inode, &name)),
                Err(Errno::NOENT) => {}
                Err(errno) => return Err(errno),
            }
        }
        // If any is left, the directory's removal fails and says so.
        let _ = self.sweep(directory);
        Ok(())
    }

    /// Removes the orphans that could not be removed at their last close. It stops at any other name.
    fn sweep(&self, directory: &Found) -> Result<()> {
        require(directory.node.kind()? == FileKind::Directory, Errno::NOTDIR)?;
        for entry in Dir::read_from(directory.node.open(OFlags::RDONLY)?)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name if self.is_orphan_name(name) => {
                    unlinkat(&directory.node, name, AtFlags::empty())?
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// For those who hold `moves`.
    pub(super) fn remove_if_orphan(&self, inode: Inode) -> Result<()> {
        if !self.table().is_orphan(inode) {
            return Ok(());
        }
        self.follow(inode)?;
        let directory = self.table().parent_of(inode)?;
        unlinkat(self.reach_now(directory)?.node, self.orphan_name(inode), AtFlags::empty())
    }
}
