//! Opening and closing files, and telling data servers where they are.

use std::fs::File;
use std::sync::{Arc, Mutex};

use penstock_p9p::{Attributes, FileKind, Handle, Inode, OpenFlags};
use rustix::fs::{self, Mode, OFlags, ftruncate, openat};
use rustix::io::{Errno, Result};

use super::open_file::OpenFile;
use super::{Catalog, Found, lock};
use crate::locating::{Access, Located};
use crate::tree::{Node, require};

impl Catalog {
    pub(super) fn open_file(&self, inode: Inode) -> Option<Arc<Mutex<OpenFile>>> {
        self.table().open_file(inode)
    }

    fn check_room_to_open(&self) -> Result<()> {
        require(self.table().open_count() < self.max_open_files, Errno::MFILE)
    }

    /// Makes a regular file and opens it, or fails with `EEXIST`.
    pub fn create(
        &self,
        directory: Inode,
        name: &[u8],
        permissions: u32,
        flags: OpenFlags,
    ) -> Result<Attributes> {
        let directory = self.reach(directory)?;
        self.check_new_name(name)?;
        self.check_room_to_open()?;
        let file = {
            let (_still, _name) =
                (self.hold_still(), self.name_turns.take((directory.inode, name)));
            let seen_at = self.table().clock();
            // With `O_EXCL`, a symbolic link is never followed.
            let new = OFlags::CREATE | OFlags::EXCL | OFlags::RDWR | OFlags::CLOEXEC;
            let made = openat(&directory.node, name, new, Mode::from_raw_mode(permissions))?;
            let file = self.enter(&directory, name, File::from(made).into(), seen_at)?;
            let _turn = self.file_turns.take(file.inode);
            self.hold(&file, file.node.clone(), flags.writes())?;
            file
        };
        let described = self.persist(&directory).and_then(|()| self.describe(&file));
        described.inspect_err(|_| self.close(file.inode))
    }

    /// Each that succeeds is to be matched by a [`close`](Self::close).
    pub fn open(&self, inode: Inode, flags: OpenFlags) -> Result<Attributes> {
        let file = {
            let (_still, _turn) = (self.hold_still(), self.file_turns.take(inode));
            let file = self.follow(inode)?;
            match self.open_file(inode) {
                Some(open) => lock(&open).take_back()?,
                None => self.check_room_to_open()?,
            }
            if flags.contains(OpenFlags::EXECUTE) {
                fs::access(file.node.alias(), fs::Access::EXEC_OK)?;
            }
            let writes = flags.writes() || flags.contains(OpenFlags::TRUNCATE);
            let access = match (flags.reads(), writes) {
                (true, true) => OFlags::RDWR,
                (false, true) => OFlags::WRONLY,
                (_, false) => OFlags::RDONLY,
            };
            self.hold(&file, file.node.open(access)?, writes)?;
            file
        };
        let finish = || {
            if flags.contains(OpenFlags::TRUNCATE) {
                self.truncate_open(inode, 0)?;
                self.persist(&file)?;
            }
            self.describe(&file)
        };
        finish().inspect_err(|_| self.close(inode))
    }

    /// For an opening that was made before. Permissions are not asked again of a file that is open.
    pub fn reopen(&self, inode: Inode, flags: OpenFlags) -> Result<()> {
        {
            let (_still, _turn) = (self.hold_still(), self.file_turns.take(inode));
            if let Some(open) = self.open_file(inode)
                && let mut open = lock(&open)
                && (open.is_writable || !flags.writes())
            {
                open.openings += 1;
                return Ok(());
            }
        }
        self.open(inode, OpenFlags(flags.0 & !OpenFlags::TRUNCATE.0)).map(drop)
    }

    /// For those who have the file's turn.
    fn hold(&self, file: &Found, opened: Node, writes: bool) -> Result<()> {
        let file = Found { node: opened, ..*file };
        let Some(open) = self.open_file(file.inode) else {
            let (inode, revision) = (file.inode, self.next_revision());
            let open =
                OpenFile { file, is_writable: writes, openings: 1, revision, size: 0, lent: 0 };
            return self.table().note_open(inode, Arc::new(Mutex::new(open)));
        };
        let mut open = lock(&open);
        open.openings += 1;
        if writes && !open.is_writable {
            (open.file, open.is_writable) = (file, true);
        }
        Ok(())
    }

    pub(super) fn truncate_open(&self, inode: Inode, size: u64) -> Result<()> {
        let open = self.open_file(inode).ok_or(Errno::STALE)?;
        let mut open = lock(&open);
        ftruncate(&open.file.node, size)?;
        open.revision = self.next_revision();
        Ok(())
    }

    pub fn close(&self, inode: Inode) {
        // Declared first, so that the descriptor is closed after the locks are let go.
        let Some(open) = self.open_file(inode) else { return };
        let (_still, _turn) = (self.hold_still(), self.file_turns.take(inode));
        let mut state = lock(&open);
        state.openings = state.openings.saturating_sub(1);
        if state.openings == 0 {
            drop(state);
            self.tidy_up(inode);
        }
    }

    /// For a term that has ended.
    pub fn close_all(&self) {
        let _moving = self.begin_move();
        let open = self.table().open_files();
        open.into_iter().for_each(|inode| self.tidy_up(inode));
    }

    fn tidy_up(&self, inode: Inode) {
        let taken_back = self.open_file(inode).map_or(Ok(()), |open| lock(&open).take_back());
        if let Err(errno) = taken_back.and(self.remove_if_orphan(inode)) {
            tracing::warn!("cannot tidy up after the last close of file {inode}: {errno}");
        }
        self.table().note_closed(inode);
    }

    /// As `reach_now`, but it also finds an open file that was renamed behind this proxy's back.
    pub(super) fn follow(&self, inode: Inode) -> Result<Found> {
        let reached = self.reach_now(inode);
        let (Err(Errno::STALE), Some(open)) = (&reached, self.open_file(inode)) else {
            return reached;
        };
        let (root, hint) = (self.tree.root().last_path()?, lock(&open).file.node.last_path()?);
        // Finding it on the way there is what corrects the table.
        let _ = hint.strip_prefix(&root[..]).map(|path| self.resolve(path));
        self.reach_now(inode)
    }

    fn resolve(&self, path: &[u8]) -> Result<Found> {
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(self.reach_now(self.root)?, |directory, name| self.find(&directory, name))
    }

    pub fn locate(&self, handle: Handle, refused: Option<Access>) -> Result<Located> {
        let (_still, _turn) = (self.hold_still(), self.file_turns.take(handle.inode));
        let file = self.follow(handle.inode)?;
        require(file.handle() == handle, Errno::STALE)?;
        let located = self.located(&file)?;
        if let Some(access) = refused {
            let open = self.open_file(file.inode).ok_or(Errno::ACCESS)?;
            lock(&open).lend(access).map_err(|_| Errno::ACCESS)?;
        }
        Ok(located)
    }

    pub fn locate_path(&self, path: &[u8]) -> Result<Located> {
        let _still = self.hold_still();
        self.located(&self.resolve(path)?)
    }

    fn located(&self, file: &Found) -> Result<Located> {
        require_regular(file.node.kind()?)?;
        let (path, identity) = self.table().path_of(file.inode)?;
        Ok(Located { handle: file.handle(), path, identity, vantage: self.tree.vantage.clone() })
    }
}

pub(super) fn require_regular(kind: FileKind) -> Result<()> {
    require(kind != FileKind::Directory, Errno::ISDIR)?;
    require(kind == FileKind::File, Errno::INVAL)
}
