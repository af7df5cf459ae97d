//! The kernel's requests, one by one. None of them waits here: each leaves its reply to the shard.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, FileHandle, INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request,
    TimeOrNow, WriteFlags,
};
use penstock_client::files::MAX_WRITE_BYTES;
use penstock_p9p::{
    Changes, Cookie, Errno, Inode, Mode, Node, Question, Removal, RenameMode, SetId,
};

use crate::attributes::new_time;
use crate::bypass::{Lanes, Stop, Ways};
use crate::data::Write;
use crate::locks::{LockRequest, Patience};
use crate::reply::Refuse;
use crate::server::Server;

/// Requests that the kernel may have under way on its own account: its read-ahead and write-back.
const MAX_BACKGROUND: u16 = 256;
/// What an entry with a name of 9 to 16 bytes takes in a listing.
const ENTRY_BYTES: usize = 40;
const MAX_LISTED: usize = 1024;

pub struct Dispatcher(pub Arc<Server>);

impl Dispatcher {
    fn inode(&self, node: INodeNo) -> Inode {
        self.0.numbering.inode(node)
    }

    fn make(&self, request: &Request, at: (INodeNo, &OsStr), node: Node, reply: ReplyEntry) {
        let (caller, at) = (self.0.caller(request), self.0.name(at.0, at.1));
        let server = self.0.clone();
        self.0.answer(reply, async move |fs| {
            let made = fs.make(&caller, at?, node).await?;
            server.pipes.note(&made);
            server.found(fs, made).await
        });
    }

    fn remove(&self, request: &Request, at: (INodeNo, &OsStr), how: Removal, reply: ReplyEmpty) {
        let (caller, at) = (self.0.caller(request), self.0.name(at.0, at.1));
        self.0.answer(reply, async move |fs| fs.remove(&caller, at?, how).await);
    }
}

impl fuser::Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // No write-back cache: it writes whole pages, over other nodes' bytes.
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let granted = wanted & config.capabilities();
        let accepted = config.add_capabilities(granted).is_ok()
            && config.set_max_write(MAX_WRITE_BYTES as u32).is_ok()
            && config.set_max_background(MAX_BACKGROUND).is_ok();
        let maps_direct_files = granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        self.0.maps_direct_files.get_or_init(|| maps_direct_files);
        accepted.then_some(()).ok_or(Errno::EINVAL.into())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (caller, at) = (self.0.caller(request), self.0.name(parent, name));
        let server = self.0.clone();
        self.0.answer(reply, async move |fs| {
            let found = fs.lookup(&caller, at?).await?;
            server.pipes.note(&found);
            server.found(fs, found).await
        });
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (server, inode) = (self.0.clone(), self.inode(node));
        server.before_stat(inode);
        self.0.answer(reply, async move |fs| {
            let found = fs.stat(inode).await.or_else(|error| server.pipes.recall(inode, error))?;
            Ok(server.cached(found))
        });
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let changes = Changes {
            permissions: mode.map(|mode| Mode(mode).permissions()),
            uid,
            gid,
            size,
            accessed: accessed.map(new_time),
            modified: modified.map(new_time),
            layout: None,
        };
        let (caller, inode) = (self.0.caller(request), self.inode(node));
        let open = handle.and_then(|handle| self.0.files.get(handle).ok());
        let server = self.0.clone();
        let change = server.files.lanes_of(inode).map(|lanes| lanes.begin_change());
        self.0.answer(reply, async move |fs| {
            if let Some(open) = &open {
                let file = open.remote.on_shard();
                file.run(|file| async move { file.confirm_locks().await }).await??;
            }
            let changed = fs.change(&caller, inode, open.map(|open| open.id), changes).await?;
            drop(change);
            Ok(server.cached(changed))
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let (caller, inode) = (self.0.caller(request), self.inode(node));
        self.0.answer(reply, async move |fs| fs.query(&caller, inode, Question::Target).await);
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (mode, device) = (Mode(mode), device.into());
        let node = Node::Special { mode, device };
        self.make(request, (parent, name), node, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let permissions = Mode(mode).permissions();
        let node = Node::Directory { permissions };
        self.make(request, (parent, name), node, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes().into();
        self.make(request, (parent, name), Node::Symlink { target }, reply);
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let inode = self.inode(node);
        self.make(request, (parent, name), Node::Link { inode }, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, (parent, name), Removal::NonDirectory, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, (parent, name), Removal::Directory, reply);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            RenameFlags::RENAME_NOREPLACE => RenameMode::NoReplace,
            RenameFlags::RENAME_EXCHANGE => RenameMode::Exchange,
            _ if flags.is_empty() => RenameMode::Replace,
            _ => return reply.refuse(Errno::EINVAL.into()),
        };
        let caller = self.0.caller(request);
        let (from, to) = (self.0.name(parent, name), self.0.name(new_parent, new_name));
        self.0.answer(reply, async move |fs| fs.rename(&caller, from?, to?, mode).await);
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        let (caller, inode) = (self.0.caller(request), self.inode(node));
        let limit = (reply.remaining_capacity() / ENTRY_BYTES).clamp(1, MAX_LISTED) as u16;
        self.0.answer(reply, async move |fs| fs.list(&caller, inode, Cookie(after), limit).await);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        // The proxy answers only with what is durable.
        reply.ok();
    }

    fn statfs(&self, _: &Request, node: INodeNo, reply: ReplyStatfs) {
        let inode = self.inode(node);
        self.0.answer(reply, async move |fs| fs.measure(inode).await);
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (caller, inode) = (self.0.caller(request), self.inode(node));
        self.0.clone().open(caller, inode, flags.0, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (caller, at) = (self.0.caller(request), self.0.name(parent, name));
        self.0.clone().create(caller, at, mode, flags, reply);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        reader: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.0.before_read(handle, reader, bytes);
        self.0.read(handle, offset, bytes, reply);
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        demands: WriteFlags,
        flags: OpenFlags,
        writer: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_unprivileged = demands.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let clears_set_id = is_unprivileged && self.0.has_set_id(handle);
        let write = Write {
            inode: self.inode(node),
            handle,
            offset,
            data,
            writer,
            flags: flags.0,
            set_id: if is_unprivileged { SetId::Clear } else { SetId::Keep },
            clear_set_id_as: clears_set_id.then(|| self.0.caller(request)),
        };
        let _change = self.0.before_write(&write);
        self.0.write(write, reply);
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.0.with_lanes(handle, |lanes| match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => lanes.settle(Stop::None),
            _ => lanes.narrow(Ways::WritingLanes),
        });
        self.0.allocate(handle, offset, bytes, mode, reply);
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        file: FileHandle,
        at: i64,
        how: i32,
        to: ReplyLseek,
    ) {
        self.0.with_lanes(file, |lanes| lanes.settle(Stop::None));
        self.0.clone().seek(node, file, at, how, to);
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, by: LockOwner, reply: ReplyEmpty) {
        self.0.files.end_lanes(handle);
        self.0.flush(handle, by, reply);
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.with_lanes(handle, Lanes::prepare_sync);
        self.0.sync(handle, reply);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.files.remove(handle);
        reply.ok();
    }

    fn getlk(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        process: u32,
        reply: ReplyLock,
    ) {
        self.0.find_lock(&LockRequest { node, handle, owner, first, last, kind, process }, reply);
    }

    fn setlk(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        process: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let asked = LockRequest { node, handle, owner, first, last, kind, process };
        let thread = request.pid();
        let patience = if waits { Patience::UntilSignalled { thread } } else { Patience::None };
        self.0.with_lanes(handle, |lanes| lanes.narrow(Ways::WritingLanes));
        self.0.set_lock(request, &asked, patience, reply);
    }

    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        flags: IoctlFlags,
        command: u32,
        message: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let is_ours =
            command == penstock_lane::IOCTL && !flags.contains(IoctlFlags::FUSE_IOCTL_DIR);
        match penstock_lane::Request::decode(message).filter(|_| is_ours) {
            Some(asked) => self.0.serve_library(request, handle, asked, reply),
            None => reply.error(fuser::Errno::ENOTTY),
        }
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, to: ReplyXattr) {
        let inode = self.inode(node);
        self.0.get_xattr(request, inode, Some(name), room, to);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let inode = self.inode(node);
        self.0.get_xattr(request, inode, None, room, reply);
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (inode, value) = (self.inode(node), Some(value));
        self.0.set_xattr(request, inode, name, value, flags, reply);
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let inode = self.inode(node);
        self.0.set_xattr(request, inode, name, None, 0, reply);
    }
}
