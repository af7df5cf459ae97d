//! The tree's files by number: p9p's calls as system calls. Any of them may block.
//!
//! The `table` says where each number was last seen. That is only a hint: a call walks there from
//! the root, and goes on only if it finds the same file.
//!
//! A file that is open must keep a name that the table knows, since data servers find it by that.
//! Three kinds of lock see to it. They are taken in this order, and never held across an fsync:
//!
//! | Lock | Held by |
//! |---|---|
//! | `moves` | A rename, alone. Whoever takes one of the others, shared. |
//! | A name's turn | Creating or removing that name |
//! | A file's turn | Opening, closing, locating or removing that file |

mod attributes;
mod listing;
mod names;
mod open_file;
mod opening;
mod orphans;
mod table;
mod turns;
mod xattrs;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use penstock_p9p::{FileKind, FilesystemId, Handle, Inode, Revision};
use penstock_runtime::random;
use rustix::fs::{OFlags, fsync};
use rustix::io::{Errno, Result};

use self::table::Table;
use self::turns::Turns;
use crate::tree::{Identity, Node, Tree, require};

pub struct Catalog {
    tree: Tree,
    root: Inode,
    table: Mutex<Table>,
    moves: RwLock<()>,
    name_turns: Turns,
    file_turns: Turns,
    /// That of the files that are not open. No earlier term of this proxy gave out one so high.
    first_revision: Revision,
    revisions_made: AtomicU64,
    /// What the names of this term's orphans begin with.
    orphan_prefix: String,
    max_open_files: usize,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub cache_bytes: usize,
    /// Calls that are under way together may pass it by one each.
    pub open_files: usize,
}

/// A file that has been reached, and its number.
struct Found {
    inode: Inode,
    identity: Identity,
    node: Node,
}

impl Found {
    fn handle(&self) -> Handle {
        Handle { inode: self.inode, generation: table::generation(self.identity) }
    }
}

/// A job that panics ends the process.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Catalog {
    /// It makes no system call. Call it on a shard.
    pub fn new(
        (tree, root_identity): (Tree, Identity),
        filesystem: FilesystemId,
        first_revision: Revision,
        limits: Limits,
    ) -> Self {
        Self {
            tree,
            root: filesystem.root(),
            table: Mutex::new(Table::new(filesystem.root(), root_identity, limits.cache_bytes)),
            moves: RwLock::default(),
            name_turns: Turns::default(),
            file_turns: Turns::default(),
            first_revision,
            revisions_made: AtomicU64::new(0),
            orphan_prefix: format!(".penstock-unlinked.{:016x}.", random()),
            max_open_files: limits.open_files,
        }
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        lock(&self.table)
    }

    fn hold_still(&self) -> RwLockReadGuard<'_, ()> {
        self.moves.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn begin_move(&self) -> RwLockWriteGuard<'_, ()> {
        self.moves.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn next_revision(&self) -> Revision {
        Revision(self.first_revision.0 + 1 + self.revisions_made.fetch_add(1, SeqCst))
    }

    /// From the root. It waits for a rename only if that got in its way.
    fn reach(&self, inode: Inode) -> Result<Found> {
        match self.reach_now(inode) {
            Err(Errno::STALE) => {
                let _still = self.hold_still();
                self.reach_now(inode)
            }
            outcome => outcome,
        }
    }

    /// For those who hold `moves`.
    fn reach_now(&self, inode: Inode) -> Result<Found> {
        let (path, identity) = self.table().path_of(inode)?;
        Ok(Found { inode, identity, node: self.tree.reach(&path, identity)? })
    }

    /// As [`reach`](Self::reach), but a regular file that is open is reached wherever it is now.
    fn reach_even_unnamed(&self, inode: Inode) -> Result<Found> {
        match self.open_file(inode).map(|open| lock(&open).found()) {
            Some(found) if found.node.kind()? == FileKind::File => Ok(found),
            _ => self.reach(inode),
        }
    }

    /// As [`reach_even_unnamed`](Self::reach_even_unnamed), unless its names are now outside the tree.
    fn reach_unless_gone_out(&self, inode: Inode) -> Result<Found> {
        if self.open_file(inode).is_none() {
            return self.reach(inode);
        }
        let (_still, _turn) = (self.hold_still(), self.file_turns.take(inode));
        match (self.follow(inode), self.open_file(inode).map(|open| lock(&open).found())) {
            (Err(Errno::STALE), Some(open)) if open.node.status()?.stx_nlink == 0 => Ok(open),
            (outcome, _) => outcome,
        }
    }

    /// What has this name now.
    fn find(&self, directory: &Found, name: &[u8]) -> Result<Found> {
        require(!self.is_orphan_name(name), Errno::NOENT)?;
        let seen_at = self.table().clock();
        self.enter(directory, name, self.tree.child(&directory.node, name)?, seen_at)
    }

    fn enter(&self, directory: &Found, name: &[u8], node: Node, seen_at: u64) -> Result<Found> {
        let (identity, kind) = (self.tree.identify(&node)?, node.kind()?);
        let inode = self.table().sight(identity, kind, (directory.inode, name), seen_at)?;
        Ok(Found { inode, identity, node })
    }

    /// Makes changes to a file's attributes, or to a directory's names, durable.
    fn persist(&self, file: &Found) -> Result<()> {
        let of_parent = || {
            let parent = self.table().parent_of(file.inode)?;
            self.reach(parent)?.node.open(OFlags::RDONLY)
        };
        let opened = match file.node.open(OFlags::RDONLY) {
            Err(Errno::ACCESS | Errno::LOOP | Errno::NXIO)
                if file.node.kind()? != FileKind::Directory =>
            {
                of_parent()
            }
            opened => opened,
        };
        match opened.map(fsync) {
            // Its file system has no such call, and so nothing to wait for.
            Ok(Err(Errno::INVAL)) => Ok(()),
            Err(Errno::ACCESS) => self.tree.sync_all(),
            outcome => outcome?,
        }
    }
}
