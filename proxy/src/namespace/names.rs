//! Adding, removing and moving the names in directories.

use penstock_p9p::message::{Delete, Make, Move};
use penstock_p9p::{
    Cookie, Credentials, District, Errno, FileKind, Inode, MAX_TARGET_BYTES, Mode, Node, Removal,
    RenameMode,
};

use super::access::Access;
use super::directories::is_dots;
use super::fragments::Fragment;
use super::schema::{self, File};
use super::{Namespace, Stop, require};
use crate::Owner;
use crate::database::{Key, Transaction};

/// No directory lies more levels below the root.
pub const MAX_DEPTH: usize = 1024;

impl Namespace {
    /// `turn` picks the district of a directory. Any other file lives in this one.
    pub(super) fn make_node(
        &self,
        transaction: &mut Transaction,
        call: &Make,
        turn: u64,
    ) -> Result<File, Stop> {
        let (caller, here) = (&call.caller, self.term.district);
        let place = self.place_of(transaction, caller, call.directory, &call.name)?;
        require(self.child_inode(transaction, &place, &call.name)?.is_none(), Errno::EEXIST)?;
        place.directory.permit(caller, Access::Write)?;
        let file = match call.node {
            Node::Directory { permissions } => {
                let mode = Mode::new(FileKind::Directory, permissions & (Mode::STICKY | 0o777));
                self.require_headroom(transaction, &place.directory, 1)?;
                let home = self.home_for_directory(transaction, turn)?;
                self.new_file(transaction, caller, place, mode, home)?
            }
            Node::Symlink { ref target } => {
                require(!target.is_empty(), Errno::ENOENT)?;
                require(target.len() <= MAX_TARGET_BYTES, Errno::ENAMETOOLONG)?;
                require(!target.contains(&0), Errno::EINVAL)?;
                let mode = Mode::new(FileKind::Symlink, 0o777);
                let mut link = self.new_file(transaction, caller, place, mode, here)?;
                link.attributes.size = target.len() as u64;
                transaction.put(schema::target(link.inode()), &target.0);
                link
            }
            Node::Special { mode, device } => {
                let is_device = match mode.kind() {
                    Some(FileKind::File | FileKind::Fifo | FileKind::Socket) => false,
                    Some(FileKind::CharacterDevice | FileKind::BlockDevice) => true,
                    _ => return Err(Errno::EINVAL.into()),
                };
                require(!is_device || caller.is_root(), Errno::EPERM)?;
                let mut file = self.new_file(transaction, caller, place, mode, here)?;
                file.attributes.device = if is_device { device } else { 0 };
                file
            }
            Node::Link { inode } => {
                let mut file = self.file(transaction, inode)?;
                require(!file.is(FileKind::Directory), Errno::EPERM)?;
                require(file.attributes.links > 0, Errno::ENOENT)?;
                file.attributes.links =
                    file.attributes.links.checked_add(1).ok_or(Errno::EMLINK)?;
                file.mark_changed();
                file
            }
        };
        self.enter(transaction, call.directory, &call.name, &file)?;
        Ok(file)
    }

    /// A file with the next number, and what it inherits from its directory. It is not yet saved.
    pub(super) fn new_file(
        &self,
        transaction: &mut Transaction,
        caller: &Credentials,
        place: Fragment,
        mode: Mode,
        home: District,
    ) -> Result<File, Errno> {
        let inode = self.next_inode(transaction, home)?;
        let inherits_group = place.directory.has_bit(Mode::SET_GID);
        let owner = Owner {
            uid: caller.uid,
            gid: if inherits_group { place.directory.attributes.gid } else { caller.gid },
        };
        let (parent, headroom) = (place.inode(), place.directory.headroom_for_child());
        let (layout, layout_as_of) = self.bequeath_layout(transaction, place)?;
        let mut file =
            File { layout_as_of, headroom, ..File::new(inode, parent, mode, owner, layout) };
        file.limit_set_gid(caller);
        if inherits_group && file.is(FileKind::Directory) {
            file.attributes.mode.0 |= Mode::SET_GID;
        }
        Ok(file)
    }

    /// Saves `file`, under a name that is free.
    pub(super) fn enter(
        &self,
        transaction: &mut Transaction,
        directory: Inode,
        name: &[u8],
        file: &File,
    ) -> Result<(), Stop> {
        let entry = self.touch(transaction, directory, name, file, 1)?;
        transaction.put(entry, &file.inode());
        Ok(transaction.save_with_copies(file)?)
    }

    /// Takes `file`'s name out of the directory, and leaves the file as it is.
    pub(super) fn erase(
        &self,
        transaction: &mut Transaction,
        directory: Inode,
        name: &[u8],
        file: &File,
    ) -> Result<(), Stop> {
        let entry = self.touch(transaction, directory, name, file, -1)?;
        transaction.remove(entry);
        Ok(())
    }

    /// Records in the directory that an entry comes (1) or goes (-1), and gives its key.
    fn touch(
        &self,
        transaction: &mut Transaction,
        directory: Inode,
        name: &[u8],
        file: &File,
        change: i32,
    ) -> Result<Key, Stop> {
        let mut place = self.fragment(transaction, directory, Cookie::of(name))?;
        if file.is(FileKind::Directory) {
            place.add_links(change)?;
        }
        self.count_entry(transaction, &mut place.directory, change)?;
        place.directory.mark_modified();
        place.save(transaction);
        Ok(place.entry(name))
    }

    pub(super) fn delete_name(
        &self,
        transaction: &mut Transaction,
        call: &Delete,
    ) -> Result<(), Stop> {
        let place = self.place_of(transaction, &call.caller, call.directory, &call.name)?;
        match (call.removal, &*call.name) {
            (Removal::NonDirectory, b"." | b"..") => Err(Errno::EISDIR),
            (Removal::Directory, b".") => Err(Errno::EINVAL),
            (Removal::Directory, b"..") => Err(Errno::ENOTEMPTY),
            _ => Ok(()),
        }?;
        let file = self.child(transaction, &place, &call.name)?.ok_or(Errno::ENOENT)?;
        place.directory.permit_removal(&call.caller, &file)?;
        self.erase(transaction, call.directory, &call.name, &file)?;
        self.drop_link(transaction, file, call.removal)
    }

    fn drop_link(
        &self,
        transaction: &mut Transaction,
        mut file: File,
        removal: Removal,
    ) -> Result<(), Stop> {
        if removal == Removal::Directory {
            require(file.is(FileKind::Directory), Errno::ENOTDIR)?;
            transaction.gather_empty(&mut file)?;
            file.attributes.links = 0;
        } else {
            require(!file.is(FileKind::Directory), Errno::EISDIR)?;
            file.attributes.links = file.attributes.links.checked_sub(1).ok_or(Errno::EIO)?;
            file.parent = file.inode();
        }
        file.mark_changed();
        transaction.save(&file);
        if file.attributes.links == 0 {
            self.discard(transaction, &file)?;
        }
        Ok(())
    }

    pub(super) fn move_name(&self, transaction: &mut Transaction, call: &Move) -> Result<(), Stop> {
        let caller = &call.caller;
        let from = self.place_of(transaction, caller, call.directory, &call.name)?;
        let to = self.place_of(transaction, caller, call.new_directory, &call.new_name)?;
        require(!is_dots(&call.name) && !is_dots(&call.new_name), Errno::EBUSY)?;
        let file = self.child(transaction, &from, &call.name)?.ok_or(Errno::ENOENT)?;
        let other = self.child(transaction, &to, &call.new_name)?;
        let (from, to) = (from.directory, to.directory);
        match (call.mode, &other) {
            (RenameMode::NoReplace, Some(_)) => return Err(Errno::EEXIST.into()),
            (RenameMode::Exchange, None) => return Err(Errno::ENOENT.into()),
            (_, Some(other)) if other.inode() == file.inode() => return Ok(()),
            _ => {}
        }
        self.permit_move(transaction, caller, &file, &from, &to)?;
        self.erase(transaction, from.inode(), &call.name, &file)?;
        if let Some(other) = other {
            self.erase(transaction, to.inode(), &call.new_name, &other)?;
            if call.mode == RenameMode::Exchange {
                self.permit_move(transaction, caller, &other, &to, &from)?;
                let other = self.fit_into(transaction, other, &from)?;
                self.enter(transaction, from.inode(), &call.name, &other)?;
            } else {
                to.permit_removal(caller, &other)?;
                // With the source's name erased, its own parent would pass for empty.
                let is_above = other.is(FileKind::Directory)
                    && from.inode() != to.inode()
                    && self.encloses(transaction, &other, &from)?;
                require(!is_above, Errno::ENOTEMPTY)?;
                let removal = if file.is(FileKind::Directory) {
                    Removal::Directory
                } else {
                    Removal::NonDirectory
                };
                self.drop_link(transaction, other, removal)?;
            }
        }
        let file = self.fit_into(transaction, file, &to)?;
        self.enter(transaction, to.inode(), &call.new_name, &file)
    }

    fn permit_move(
        &self,
        transaction: &mut Transaction,
        caller: &Credentials,
        file: &File,
        from: &File,
        to: &File,
    ) -> Result<(), Stop> {
        from.permit_removal(caller, file)?;
        to.permit(caller, Access::Write)?;
        if !file.is(FileKind::Directory) || from.inode() == to.inode() {
            return Ok(());
        }
        // Its `..` changes, and it must not come to lie within itself.
        file.permit(caller, Access::Write)?;
        require(!self.encloses(transaction, file, to)?, Errno::EINVAL)?;
        Ok(self.follow_move(transaction, from, to)?)
    }

    /// Whether `outer` is `directory` or one of its ancestors.
    pub(super) fn encloses(
        &self,
        transaction: &mut Transaction,
        outer: &File,
        directory: &File,
    ) -> Result<bool, Stop> {
        let mut ancestor = directory.inode();
        for _ in 0..=MAX_DEPTH {
            if ancestor == outer.inode() || ancestor == self.term.filesystem.root() {
                return Ok(ancestor == outer.inode());
            }
            ancestor = self.file(transaction, ancestor)?.parent;
        }
        Err(Errno::ELOOP.into())
    }
}

impl File {
    pub(super) fn moved_to(mut self, directory: &File) -> Self {
        self.parent = directory.inode();
        self.mark_changed();
        self
    }
}
