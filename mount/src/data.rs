//! Opening, reading, writing and flushing.
//!
//! Files bypass the kernel's page cache, since the client buffers both ways. That saves a copy,
//! lets requests be as large as the application's, and leaves no page to go stale.

use std::sync::Arc;
use std::time::Duration;

use fuser::{
    FileHandle, FopenFlags, LockOwner, ReplyCreate, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite,
};
use penstock_client::Error;
use penstock_client::files::{Backlog, FileSystem, MAX_WRITE_BYTES, Name, Piece};
use penstock_p9p::{Changes, Credentials, FileLock, Inode, OpenFlags, SetId};

use crate::locks::record_owner;
use crate::reply::{GENERATION, Refuse, Reply};
use crate::server::Server;

pub struct Write<'a> {
    pub inode: Inode,
    pub handle: FileHandle,
    pub offset: u64,
    pub data: &'a [u8],
    pub writer: Option<LockOwner>,
    /// Those of open(2), as they are now.
    pub flags: i32,
    pub set_id: SetId,
    /// The writer, if the file is known to have set-id bits that the write is to clear.
    pub clear_set_id_as: Option<Credentials>,
}

impl Server {
    pub fn open(self: Arc<Self>, caller: Credentials, inode: Inode, flags: i32, reply: ReplyOpen) {
        self.filesystem.clone().spawn(move |filesystem| async move {
            let opening = filesystem.open_file(&caller, inode, OpenFlags(flags as u32));
            match opening.await.and_then(|file| self.files.insert(file)) {
                Ok(handle) => {
                    self.expire_attributes(inode);
                    reply.opened(handle, self.treatment(flags));
                }
                Err(error) => reply.refuse(error),
            }
        });
    }

    pub fn create(
        self: Arc<Self>,
        caller: Credentials,
        at: Result<Name, Error>,
        mode: u32,
        flags: i32,
        reply: ReplyCreate,
    ) {
        self.filesystem.clone().spawn(move |filesystem| async move {
            let creating = async {
                let flags = OpenFlags(flags as u32);
                let file = filesystem.create(&caller, at?, mode & 0o7777, flags);
                let file = file.await?;
                Ok((file.attributes_at_open(), self.files.insert(file)?))
            };
            match creating.await {
                Ok((attributes, handle)) => {
                    let described = self.numbering.describe(&attributes);
                    let treatment = self.treatment(flags);
                    reply.created(&Duration::ZERO, &described, GENERATION, handle, treatment);
                }
                Err(error) => reply.refuse(error),
            }
        });
    }

    /// What the kernel has from a listing may be older than the last `close` elsewhere.
    pub fn expire_attributes(&self, inode: Inode) {
        if let Some(notifier) = self.notifier.get() {
            // It fails only if the kernel has nothing to forget. A negative offset spares the pages.
            let _ = notifier.inval_inode(self.numbering.node(inode), -1, 0);
        }
    }

    /// Either way, the kernel drops the file's cached pages on each open.
    fn treatment(&self, flags: i32) -> FopenFlags {
        let access = OpenFlags(flags as u32);
        let may_be_mapped = access.reads() && flags & libc::O_APPEND == 0;
        let is_direct = !may_be_mapped || self.maps_direct_files.get() == Some(&true);
        if is_direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() }
    }

    pub fn read(&self, handle: FileHandle, offset: u64, bytes: u32, reply: ReplyData) {
        let numbering = self.numbering;
        match self.files.get(handle) {
            Ok(open) => open.remote.on_shard().spawn(move |file| async move {
                reply.send(file.read_at(offset, bytes as usize).await, numbering);
            }),
            Err(error) => reply.refuse(error),
        }
    }

    /// Bits that this client has not heard of are cleared later, when the write is reported.
    pub fn has_set_id(&self, handle: FileHandle) -> bool {
        self.files.get(handle).is_ok_and(|open| open.remote.has_set_id())
    }

    /// Takes the data on this thread. Back-pressure holds up the reply, and so the writer alone.
    pub fn write(self: &Arc<Self>, write: Write, reply: ReplyWrite) {
        let Write { inode, data, set_id, .. } = write;
        let piece = piece_of(data);
        let taking = self.files.get(write.handle).and_then(|open| {
            let taken = match write.flags & libc::O_APPEND {
                0 => Some((write.offset, open.remote.write(write.offset, data, set_id)?)),
                _ => open.remote.try_append(data, set_id, piece)?,
            };
            Ok((open, taken))
        });
        let (open, taken) = match taking {
            Ok(taking) => taking,
            Err(error) => return reply.refuse(error),
        };
        open.writers.add(write.writer);
        // The kernel's idea of the end may be older than the client's.
        if taken.is_some_and(|(offset, _)| offset != write.offset) {
            self.expire_attributes(inode);
        }
        let (bytes, must_sync) = (data.len() as u32, write.flags & libc::O_DSYNC != 0);
        let has_room = matches!(taken, Some((_, Backlog::WithinLimit)));
        if has_room && !must_sync && write.clear_set_id_as.is_none() {
            return reply.written(bytes);
        }
        let (server, clear_set_id_as) = (self.clone(), write.clear_set_id_as);
        let untaken = taken.is_none().then(|| data.to_vec());
        self.answer(reply, async move |filesystem| {
            let file = open.remote.on_shard();
            if let Some(data) = untaken {
                let appending = file
                    .run(move |file| async move { file.append_piece(&data, set_id, piece).await });
                appending.await??;
                server.expire_attributes(inode);
            }
            if let Some(caller) = clear_set_id_as {
                clear_set_id(filesystem, &caller, inode).await?;
                server.expire_attributes(inode);
            }
            if must_sync {
                file.run(|file| async move { file.sync().await }).await??;
            }
            open.remote.room().await;
            Ok(bytes)
        });
    }

    pub fn sync(&self, handle: FileHandle, reply: ReplyEmpty) {
        let numbering = self.numbering;
        match self.files.get(handle) {
            Ok(open) => open.remote.on_shard().spawn(move |file| async move {
                reply.send(file.sync().await, numbering);
            }),
            Err(error) => reply.refuse(error),
        }
    }

    /// The kernel sends this for each `close` of each copy of a descriptor. It ends the closer's
    /// POSIX locks on the file, whichever descriptor took them.
    pub fn flush(&self, handle: FileHandle, closer: LockOwner, reply: ReplyEmpty) {
        let open = match self.files.get(handle) {
            Ok(open) => open,
            Err(error) => return reply.refuse(error),
        };
        let writes = open.remote.flags().writes();
        let must_sync = writes && open.writers.may_include(closer);
        let known = if writes { open.remote.check() } else { Ok(()) };
        if !must_sync && !open.remote.has_record_locks() {
            return reply.send(known, self.numbering);
        }
        self.answer_from(handle, reply, async move |file| {
            let flushed = if must_sync { file.sync().await } else { known };
            flushed.and(file.unlock(record_owner(closer), FileLock::EVERY_BYTE).await)
        });
    }
}

/// The kernel puts no more than a mebibyte's worth of pages in one request, so it cuts a write of
/// nearly that size in two if its buffer does not begin with a page.
fn piece_of(data: &[u8]) -> Piece {
    let fills_its_pages = data.len() > MAX_WRITE_BYTES - rustix::param::page_size();
    if fills_its_pages && data.len() < MAX_WRITE_BYTES { Piece::MayContinue } else { Piece::Last }
}

/// The kernel leaves this to the file system when a write bypasses the page cache.
async fn clear_set_id(
    filesystem: &FileSystem,
    caller: &Credentials,
    inode: Inode,
) -> Result<(), Error> {
    let mode = filesystem.stat(inode).await?.mode;
    if mode.privilege_bits() != 0 {
        let permissions = Some(mode.permissions() & !mode.privilege_bits());
        let changes = Changes { permissions, ..Changes::default() };
        filesystem.change(caller, inode, None, changes).await?;
    }
    Ok(())
}
