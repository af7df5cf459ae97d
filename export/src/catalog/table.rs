//! The numbers that files have been given, and where each was last seen.
//!
//! A number is a hash of the file's identity, so a file that has been forgotten gets the same one
//! again. An entry is *idle* unless its file is open or it is the parent of another. Only idle ones
//! are forgotten, the longest unused first.

use std::collections::{BTreeSet, HashMap};
use std::iter;
use std::sync::{Arc, Mutex};

use hashlink::LinkedHashSet;
use penstock_p9p::{FileKind, Inode, Text};
use rustix::io::{Errno, Result};

use super::open_file::OpenFile;
use crate::tree::{Identity, MAX_PATH_BYTES, require};

/// About what an entry with the longest name takes.
const ENTRY_BYTES: usize = 512;
/// So many idle entries of each kind stay, however many others there are.
const MIN_IDLE: usize = 256;
/// The bits of a number below its file system and its home district.
const NUMBER_MASK: u64 = (1 << 42) - 1;

/// A directory, and a name in it.
pub type Place<'a> = (Inode, &'a [u8]);

pub struct Table {
    root: Inode,
    capacity: usize,
    entries: HashMap<Inode, Entry>,
    numbers: HashMap<Identity, Inode>,
    /// Apart, since a process comes back to its working directory without looking it up.
    idle_directories: LinkedHashSet<Inode>,
    idle_files: LinkedHashSet<Inode>,
    /// The open files that have lost their names, and lie under ones of this proxy's making.
    orphans: BTreeSet<Inode>,
    open_count: usize,
    /// Counts the moves that this proxy has made.
    clock: u64,
}

struct Entry {
    identity: Identity,
    is_directory: bool,
    /// The root is its own.
    parent: Inode,
    name: Text,
    moved_at: u64,
    children: usize,
    open: Option<Arc<Mutex<OpenFile>>>,
}

/// Bits of the identity that its number does not have.
pub fn generation(identity: Identity) -> u32 {
    (identity.0 >> 96) as u32
}

impl Entry {
    fn new(identity: Identity, is_directory: bool, (parent, name): Place) -> Self {
        let name = name.into();
        Self { identity, is_directory, parent, name, moved_at: 0, children: 0, open: None }
    }
}

impl Table {
    pub fn new(root: Inode, identity: Identity, bytes: usize) -> Self {
        // As its own child, it is never idle.
        let entry = Entry { children: 1, ..Entry::new(identity, true, (root, b"")) };
        Self {
            root,
            capacity: bytes / ENTRY_BYTES,
            entries: HashMap::from([(root, entry)]),
            numbers: HashMap::from([(identity, root)]),
            idle_directories: LinkedHashSet::new(),
            idle_files: LinkedHashSet::new(),
            orphans: BTreeSet::new(),
            open_count: 0,
            clock: 0,
        }
    }

    pub fn clock(&self) -> u64 {
        self.clock
    }

    pub fn parent_of(&self, inode: Inode) -> Result<Inode> {
        Ok(self.entries.get(&inode).ok_or(Errno::STALE)?.parent)
    }

    /// The names from the root on. It counts as a use.
    pub fn path_of(&mut self, inode: Inode) -> Result<(Vec<Text>, Identity)> {
        let identity = self.entries.get(&inode).ok_or(Errno::STALE)?.identity;
        self.update(inode, |_| {});
        let mut path = Vec::from_iter(self.lineage(inode).map(|it| self.entries[&it].name.clone()));
        let bytes: usize = path.iter().map(|name| name.len() + 1).sum();
        path.reverse();
        require(bytes <= MAX_PATH_BYTES, Errno::NAMETOOLONG).map(|()| (path, identity))
    }

    /// The file and its ancestors, short of the root.
    fn lineage(&self, inode: Inode) -> impl Iterator<Item = Inode> {
        let parent = |inode: &Inode| self.parent_of(*inode).ok();
        iter::successors(Some(inode), parent).take_while(|&inode| inode != self.root)
    }

    /// Numbers a file that was at `place` after the clock had shown `seen_at`.
    pub fn sight(
        &mut self,
        identity: Identity,
        kind: FileKind,
        place: Place,
        seen_at: u64,
    ) -> Result<Inode> {
        require(self.entries.contains_key(&place.0), Errno::STALE)?;
        if let Some(&inode) = self.numbers.get(&identity) {
            if self.entries[&inode].moved_at <= seen_at && !self.is_orphan(inode) {
                self.place(inode, place);
            }
            return Ok(inode);
        }
        let mut serial = identity.0 as u64;
        let number = |serial| Inode(self.root.0 & !NUMBER_MASK | serial & NUMBER_MASK);
        while self.entries.contains_key(&number(serial)) {
            serial = serial.wrapping_add(1);
        }
        let inode = number(serial);
        self.entries.insert(inode, Entry::new(identity, kind == FileKind::Directory, place));
        self.numbers.insert(identity, inode);
        self.update(place.0, |parent| parent.children += 1);
        self.update(inode, |_| {});
        self.trim();
        Ok(inode)
    }

    /// For a name that this proxy has just moved. An orphan's other names do not matter.
    pub fn note_move(&mut self, inode: Inode, place: Place) {
        if !self.is_orphan(inode) {
            self.clock += 1;
            let now = self.clock;
            self.update(inode, |entry| entry.moved_at = now);
            self.place(inode, place);
        }
    }

    pub fn note_orphan(&mut self, inode: Inode, place: Place) {
        self.orphans.remove(&inode);
        self.note_move(inode, place);
        self.orphans.insert(inode);
    }

    /// It does nothing where old hints would make a directory its own ancestor.
    fn place(&mut self, inode: Inode, (parent, name): Place) {
        let Ok(old_parent) = self.parent_of(inode) else { return };
        if parent != old_parent {
            if !self.entries.contains_key(&parent) || self.lineage(parent).any(|it| it == inode) {
                return;
            }
            self.update(parent, |parent| parent.children += 1);
            self.update(old_parent, |parent| parent.children -= 1);
        }
        self.update(inode, |entry| (entry.parent, entry.name) = (parent, name.into()));
    }

    pub fn is_orphan(&self, inode: Inode) -> bool {
        self.orphans.contains(&inode)
    }

    pub fn orphans(&self) -> impl Iterator<Item = Inode> {
        self.orphans.iter().copied()
    }

    pub fn open_file(&self, inode: Inode) -> Option<Arc<Mutex<OpenFile>>> {
        self.entries.get(&inode)?.open.clone()
    }

    pub fn open_count(&self) -> usize {
        self.open_count
    }

    pub fn open_files(&self) -> Vec<Inode> {
        self.entries.iter().filter(|(_, entry)| entry.open.is_some()).map(|(&it, _)| it).collect()
    }

    pub fn note_open(&mut self, inode: Inode, open: Arc<Mutex<OpenFile>>) -> Result<()> {
        self.update(inode, |entry| entry.open = Some(open)).ok_or(Errno::STALE)
    }

    pub fn note_closed(&mut self, inode: Inode) {
        self.update(inode, |entry| entry.open = None);
        if self.orphans.remove(&inode) {
            self.forget(inode);
        }
        self.trim();
    }

    /// If it is idle.
    pub fn forget(&mut self, inode: Inode) {
        if (self.idle_files.remove(&inode) || self.idle_directories.remove(&inode))
            && let Some(entry) = self.entries.remove(&inode)
        {
            self.numbers.remove(&entry.identity);
            self.update(entry.parent, |parent| parent.children -= 1);
        }
    }

    /// Changes an entry, and makes it the last to be forgotten.
    fn update(&mut self, inode: Inode, change: impl FnOnce(&mut Entry)) -> Option<()> {
        let entry = self.entries.get_mut(&inode)?;
        self.open_count -= usize::from(entry.open.is_some());
        change(entry);
        self.open_count += usize::from(entry.open.is_some());
        let idle =
            if entry.is_directory { &mut self.idle_directories } else { &mut self.idle_files };
        idle.remove(&inode);
        if entry.children == 0 && entry.open.is_none() {
            idle.insert(inode);
        }
        Some(())
    }

    fn trim(&mut self) {
        while self.entries.len() > self.capacity {
            let (files, directories) = (&self.idle_files, &self.idle_directories);
            let choices = [(files, self.capacity / 4), (directories, MIN_IDLE), (files, MIN_IDLE)];
            let chosen = choices.into_iter().find(|(idle, kept)| idle.len() > *kept);
            let Some(&oldest) = chosen.and_then(|(idle, _)| idle.front()) else { return };
            self.forget(oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use penstock_p9p::{District, FilesystemId};

    use super::*;

    const CAPACITY: usize = 2048;
    const ROOT: Inode = Inode(1 << 48 | 1);

    fn table() -> Table {
        Table::new(ROOT, Identity(0), CAPACITY * ENTRY_BYTES)
    }

    fn sight(table: &mut Table, identity: u128, kind: FileKind, place: Place) -> Inode {
        table.sight(Identity(identity), kind, place, table.clock()).unwrap()
    }

    fn path(table: &mut Table, inode: Inode) -> String {
        Vec::from_iter(table.path_of(inode).unwrap().0.iter().map(Text::to_string)).join("/")
    }

    #[test]
    fn files_whose_hashes_collide_get_different_numbers_in_the_first_district() {
        let mut table = table();
        let identities = [1, 1 + (1 << 42), u128::MAX, u128::MAX >> 1];
        let numbers = identities.map(|it| sight(&mut table, it, FileKind::File, (ROOT, b"f")));
        assert_eq!(BTreeSet::from_iter(numbers.into_iter().chain([ROOT])).len(), 5);
        for inode in numbers {
            assert_eq!((inode.filesystem(), inode.home()), (FilesystemId(1), District::FIRST));
        }
    }

    #[test]
    fn a_flood_of_files_stays_within_the_bound_and_spares_directories() {
        let mut table = table();
        let home = sight(&mut table, 2, FileKind::Directory, (ROOT, b"home"));
        let first = sight(&mut table, 3, FileKind::File, (ROOT, b"first"));
        for identity in 10..10_000 {
            sight(&mut table, identity, FileKind::File, (ROOT, b"file"));
        }
        assert_eq!((table.entries.len(), table.numbers.len()), (CAPACITY, CAPACITY));
        assert_eq!(path(&mut table, home), "home");
        assert_eq!(table.path_of(first).err(), Some(Errno::STALE));
        assert_eq!(sight(&mut table, 3, FileKind::File, (ROOT, b"first")), first);
    }

    #[test]
    fn a_flood_of_deep_directories_stays_within_the_bound() {
        let (mut table, mut parent) = (table(), ROOT);
        for identity in 10..10_000 {
            parent = if identity % 5 == 0 { ROOT } else { parent };
            parent = sight(&mut table, identity, FileKind::Directory, (parent, b"d"));
            assert!(table.entries.len() <= CAPACITY);
        }
        assert_eq!(path(&mut table, parent), "d/d/d/d/d");
    }

    #[test]
    fn a_sighting_from_before_a_move_does_not_undo_it() {
        let mut table = table();
        let (file, early) = (sight(&mut table, 2, FileKind::File, (ROOT, b"old")), table.clock());
        table.note_move(file, (ROOT, b"new"));
        assert_eq!(table.sight(Identity(2), FileKind::File, (ROOT, b"old"), early), Ok(file));
        assert_eq!(path(&mut table, file), "new");
    }

    #[test]
    fn no_directory_becomes_its_own_ancestor() {
        let mut table = table();
        let outer = sight(&mut table, 2, FileKind::Directory, (ROOT, b"outer"));
        let inner = sight(&mut table, 3, FileKind::Directory, (outer, b"inner"));
        sight(&mut table, 2, FileKind::Directory, (inner, b"outer"));
        assert_eq!(path(&mut table, inner), "outer/inner");
    }
}
