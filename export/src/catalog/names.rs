//! Finding, adding, removing and moving the names in directories.

use penstock_p9p::message::Move;
use penstock_p9p::{Attributes, FileKind, Inode, Node as New, Removal, RenameMode};
use rustix::fs::{
    AtFlags, CWD, FileType, Mode, RenameFlags, linkat, mkdirat, mknodat, renameat, renameat_with,
    symlinkat, unlinkat,
};
use rustix::io::{Errno, Result};

use super::{Catalog, Found};
use crate::tree::require;

impl Catalog {
    pub fn lookup(&self, directory: Inode, name: &[u8]) -> Result<Attributes> {
        let directory = self.reach(directory)?;
        require(directory.node.kind()? == FileKind::Directory, Errno::NOTDIR)?;
        match name {
            b"." => self.describe(&directory),
            b".." => self.describe(&self.parent(&directory)?),
            _ => self.describe(&self.find(&directory, name)?),
        }
    }

    /// The root is its own. The tree's `..` is never asked.
    pub(super) fn parent(&self, directory: &Found) -> Result<Found> {
        let parent = self.table().parent_of(directory.inode)?;
        self.reach(parent)
    }

    pub fn make(&self, directory: Inode, name: &[u8], new: &New) -> Result<Attributes> {
        let directory = self.reach(directory)?;
        self.check_new_name(name)?;
        let linked = match *new {
            New::Link { inode } => Some(self.linkable(inode)?),
            _ => None,
        };
        let made = {
            let (_still, _name) =
                (self.hold_still(), self.name_turns.take((directory.inode, name)));
            let at = &directory.node;
            match *new {
                New::Directory { permissions } => {
                    mkdirat(at, name, Mode::from_raw_mode(permissions))
                }
                New::Symlink { ref target } => symlinkat(&target[..], at, name),
                New::Special { mode, device } => {
                    let kind = FileType::from_raw_mode(mode.0);
                    mknodat(at, name, kind, Mode::from_raw_mode(mode.permissions()), device)
                }
                New::Link { .. } => linked.iter().try_for_each(|file| {
                    linkat(CWD, file.node.alias(), at, name, AtFlags::SYMLINK_FOLLOW)
                }),
            }?;
            self.find(&directory, name)?
        };
        self.persist(&directory)?;
        self.describe(&made)
    }

    /// By its path even if it is open, so that no file is linked back into the tree.
    fn linkable(&self, inode: Inode) -> Result<Found> {
        let file = self.reach(inode)?;
        require(self.describe(&file)?.links > 0, Errno::NOENT).map(|()| file)
    }

    pub fn delete(&self, directory: Inode, name: &[u8], removal: Removal) -> Result<()> {
        let directory = self.reach(directory)?;
        match (removal, name) {
            (Removal::NonDirectory, b"." | b"..") => Err(Errno::ISDIR),
            (Removal::Directory, b"..") => Err(Errno::NOTEMPTY),
            (Removal::NonDirectory, _) => self.unlink(&directory, name),
            (Removal::Directory, _) => self.remove_directory(&directory, name),
        }?;
        self.persist(&directory)
    }

    fn unlink(&self, directory: &Found, name: &[u8]) -> Result<()> {
        // Declared first, since the last close of a large file takes long, and needs no lock.
        let file;
        let (_still, _name) = (self.hold_still(), self.name_turns.take((directory.inode, name)));
        file = self.find(directory, name)?;
        let _turn = self.file_turns.take(file.inode);
        if let Some(refuge) = self.refuge_for(&file)? {
            renameat(&directory.node, name, &directory.node, &refuge[..])?;
            self.table().note_orphan(file.inode, (directory.inode, &refuge));
        } else {
            unlinkat(&directory.node, name, AtFlags::empty())?;
            self.table().forget(file.inode);
        }
        Ok(())
    }

    fn remove_directory(&self, parent: &Found, name: &[u8]) -> Result<()> {
        let directory = self.find(parent, name)?;
        let remove = || unlinkat(&parent.node, name, AtFlags::REMOVEDIR);
        match remove() {
            // An orphan may be in the way, or have been until a moment ago.
            Err(Errno::NOTEMPTY) => {
                let _moving = self.begin_move();
                self.evacuate(&self.find(parent, name)?, parent).and_then(|()| remove())
            }
            outcome => outcome,
        }?;
        self.table().forget(directory.inode);
        Ok(())
    }

    pub fn rename(&self, call: &Move) -> Result<()> {
        let (from, to) = (self.reach(call.directory)?, self.reach(call.new_directory)?);
        let is_dots = |name: &[u8]| matches!(name, b"." | b"..");
        require(!is_dots(&call.name) && !is_dots(&call.new_name), Errno::BUSY)?;
        self.check_new_name(&call.new_name)?;
        self.move_name((&from, &call.name), (&to, &call.new_name), call.mode)?;
        self.persist(&to)?;
        if from.inode == to.inode { Ok(()) } else { self.persist(&from) }
    }

    /// It gives back the file that had the new name, to be closed once `moves` is free again.
    fn move_name(
        &self,
        (from, name): (&Found, &[u8]),
        (to, new_name): (&Found, &[u8]),
        mode: RenameMode,
    ) -> Result<Option<Found>> {
        let _moving = self.begin_move();
        let file = self.find(from, name)?;
        let other = match self.find(to, new_name) {
            Err(Errno::NOENT) => None,
            found => Some(found?).filter(|other| other.inode != file.inode),
        };
        let rename = |flags| renameat_with(&from.node, name, &to.node, new_name, flags);
        match (mode, &other) {
            (RenameMode::Replace, Some(other)) => {
                self.replace(other, (to, new_name), || rename(RenameFlags::empty()))?;
            }
            (RenameMode::Replace, None) => rename(RenameFlags::empty())?,
            (RenameMode::NoReplace, _) => rename(RenameFlags::NOREPLACE)?,
            (RenameMode::Exchange, _) => {
                rename(RenameFlags::EXCHANGE)?;
                other.iter().for_each(|it| self.table().note_move(it.inode, (from.inode, name)));
            }
        }
        self.table().note_move(file.inode, (to.inode, new_name));
        Ok(other)
    }

    /// An open file gets a second name first, so that its own is never missing.
    fn replace(
        &self,
        old: &Found,
        (directory, name): (&Found, &[u8]),
        rename: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.evacuate(old, directory)?;
        let at = &directory.node;
        let is_linked = |refuge: &Vec<u8>| {
            let linked = linkat(at, name, at, &refuge[..], AtFlags::empty());
            linked
                .inspect_err(|errno| tracing::warn!("cannot keep open file {}: {errno}", old.inode))
                .is_ok()
        };
        let refuge = self.refuge_for(old)?.filter(is_linked);
        let outcome = rename();
        match (outcome, refuge) {
            (Ok(()), Some(refuge)) => {
                self.table().note_orphan(old.inode, (directory.inode, &refuge))
            }
            (Ok(()), None) => self.table().forget(old.inode),
            (Err(_), Some(refuge)) => unlinkat(at, refuge, AtFlags::empty())?,
            (Err(_), None) => {}
        }
        outcome
    }
}
