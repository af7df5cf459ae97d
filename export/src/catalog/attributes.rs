//! Reading and setting attributes, and what a writer's report does to them.

use penstock_p9p::message::Wrote;
use penstock_p9p::{
    Attributes, Changes, FileKind, Inode, Layout, MAX_NAME_BYTES, Mode, NewTime, Revision, SetId,
    Space, Time,
};
use rustix::fs::{
    self, AtFlags, CWD, FallocateFlags, Gid, OFlags, Statx, StatxTimestamp, Timespec, Timestamps,
    UTIME_NOW, UTIME_OMIT, Uid,
};
use rustix::io::{Errno, Result};

use super::opening::require_regular;
use super::{Catalog, Found, lock};
use crate::tree::{Node, require};

/// `V9FS_MAGIC`.
const MAGIC: u32 = 0x0102_1997;
const NANOSECONDS_PER_SECOND: u64 = 1_000_000_000;

impl Catalog {
    pub fn stat(&self, inode: Inode) -> Result<Attributes> {
        self.describe(&self.reach_even_unnamed(inode)?)
    }

    pub(super) fn describe(&self, file: &Found) -> Result<Attributes> {
        let Some(open) = self.open_file(file.inode) else {
            return Ok(attributes(file, &file.node.status()?, self.first_revision));
        };
        let mut open = lock(&open);
        let status = file.node.status()?;
        if std::mem::replace(&mut open.size, status.stx_size) > status.stx_size {
            // It has been truncated, if not through this proxy then in the tree.
            open.revision = self.next_revision();
        }
        let mut shown = attributes(file, &status, open.revision);
        shown.mode.0 &= !open.lent;
        shown.links = shown.links.saturating_sub(self.table().is_orphan(file.inode).into());
        Ok(shown)
    }

    /// `is_writer` says that the caller has the file open for writing.
    pub fn change(&self, inode: Inode, changes: &Changes, is_writer: bool) -> Result<Attributes> {
        require(changes.layout.is_none(), Errno::OPNOTSUPP)?;
        let times = Timestamps {
            last_access: timespec(changes.accessed)?,
            last_modification: timespec(changes.modified)?,
        };
        let file = self.reach_unless_gone_out(inode)?;
        let (kind, alias) = (file.node.kind()?, file.node.alias());
        require(changes.permissions.is_none() || kind != FileKind::Symlink, Errno::OPNOTSUPP)?;
        {
            let open = self.open_file(inode);
            let mut open = open.as_deref().map(lock);
            open.iter_mut().try_for_each(|open| open.take_back())?;
            if let Some(size) = changes.size {
                require_regular(kind)?;
                let writable = match &open {
                    Some(open) if is_writer => open.file.node.clone(),
                    _ => file.node.open(OFlags::WRONLY)?,
                };
                fs::ftruncate(writable, size)?;
                open.iter_mut().for_each(|open| open.revision = self.next_revision());
            }
            if changes.uid.or(changes.gid).is_some() {
                // That number is how chown(2) is told to leave one alone.
                let given = |id: Option<u32>| id.filter(|&id| id != u32::MAX);
                let (uid, gid) =
                    (given(changes.uid).map(Uid::from_raw), given(changes.gid).map(Gid::from_raw));
                fs::chownat(&file.node, "", uid, gid, AtFlags::EMPTY_PATH)?;
            }
            if let Some(permissions) = changes.permissions {
                fs::chmod(&alias, fs::Mode::from_raw_mode(permissions))?;
            }
            if changes.accessed.or(changes.modified).is_some() {
                fs::utimensat(CWD, &alias, &times, AtFlags::empty())?;
            }
        }
        self.persist(&file)?;
        self.describe(&file)
    }

    /// The writes have set the size and the time themselves. It gives the descriptor to flush.
    pub fn note_writes(&self, call: &Wrote) -> Result<(Attributes, Node)> {
        // They may have been lost with the node of an earlier proxy, which had not flushed them.
        require(call.revision >= self.first_revision, Errno::IO)?;
        let open = self.open_file(call.inode).ok_or(Errno::STALE)?;
        let file = lock(&open).found();
        let known = self.describe(&file)?;
        require_regular(file.node.kind()?)?;
        {
            let mut open = lock(&open);
            match known.mode.privilege_bits() {
                bits @ 1.. if call.set_id == SetId::Clear => open.clear_permissions(bits)?,
                _ => open.take_back()?,
            }
        }
        Ok((self.describe(&file)?, file.node))
    }

    /// It does nothing if the size has been set since `revision`.
    pub fn grow(&self, inode: Inode, end: u64, revision: Revision) -> Result<()> {
        let open = self.open_file(inode).ok_or(Errno::STALE)?;
        let file = lock(&open).found();
        require_regular(file.node.kind()?)?;
        if end > self.describe(&file)?.size {
            self.reach_unless_gone_out(inode)?;
            let open = lock(&open);
            if revision == open.revision {
                // Unlike a truncation, this cannot cut off a write that is landing.
                fs::fallocate(&file.node, FallocateFlags::empty(), end - 1, 1)?;
            }
        }
        Ok(())
    }

    pub fn measure(&self, inode: Inode) -> Result<Space> {
        let space = fs::fstatvfs(self.reach_even_unnamed(inode)?.node)?;
        Ok(Space {
            magic: MAGIC,
            block_bytes: space.f_frsize as u32,
            blocks: space.f_blocks,
            free_blocks: space.f_bfree,
            available_blocks: space.f_bavail,
            files: space.f_files,
            free_files: space.f_ffree,
            id: self.root.0,
            max_name_bytes: space.f_namemax.min(MAX_NAME_BYTES as u64) as u32,
        })
    }
}

fn attributes(file: &Found, status: &Statx, revision: Revision) -> Attributes {
    let time = |at: StatxTimestamp| Time { seconds: at.tv_sec, nanoseconds: at.tv_nsec.into() };
    Attributes {
        inode: file.inode,
        generation: file.handle().generation,
        mode: Mode(status.stx_mode.into()),
        uid: status.stx_uid,
        gid: status.stx_gid,
        links: status.stx_nlink,
        device: fs::makedev(status.stx_rdev_major, status.stx_rdev_minor),
        size: status.stx_size,
        accessed: time(status.stx_atime),
        modified: time(status.stx_mtime),
        changed: time(status.stx_ctime),
        revision,
        block_bytes: Layout::default_in(0).block_bytes(),
        fragments: 1,
    }
}

fn timespec(time: Option<NewTime>) -> Result<Timespec> {
    match time {
        None => Ok(Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }),
        Some(NewTime::Now) => Ok(Timespec { tv_sec: 0, tv_nsec: UTIME_NOW }),
        Some(NewTime::At(Time { seconds, nanoseconds })) => {
            require(nanoseconds < NANOSECONDS_PER_SECOND, Errno::INVAL)?;
            Ok(Timespec { tv_sec: seconds, tv_nsec: nanoseconds as _ })
        }
    }
}
