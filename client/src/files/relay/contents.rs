//! The calls that open a fid, move bytes through it, and clunk it.

use std::rc::Rc;
use std::time::Duration;

use penstock_p9p::message::{LCreate, LOpen, Read, ReadDir, Write};
use penstock_p9p::plain::{APPEND, DATA_SYNC, Dialect, DirectoryEntry, Fid, Packed, Ready, SYNC};
use penstock_p9p::server::Turn;
use penstock_p9p::{Credentials, Errno, OpenFlags, SetId};
use penstock_runtime::timeout;

use super::fids::{Cursor, Opening, Role};
use super::{Session, Writes, xattrs};
use crate::Error;
use crate::files::{File, Piece};

/// A directory entry's cookie, kind and the length of its name.
const ENTRY_FIELD_BYTES: usize = 11;
/// How long a clunk waits for the cluster when writes go through. A process that has been killed
/// clunks its files as it ends, and no signal can flush those calls.
const CLUNK_PATIENCE: Duration = Duration::from_secs(5);

impl Session {
    pub(super) async fn open<Q: Dialect>(
        &self,
        turn: &Turn,
        call: LOpen,
    ) -> Result<Ready<Q>, Error> {
        let cursor = self.fids.unopened(call.fid)?;
        let (Cursor { filesystem, caller, inode, .. }, flags) =
            (cursor.clone(), heeded(call.flags));
        let _room = self.fids.room_to_open(&cursor, inode.home())?;
        cursor.before_change(turn).await?;
        let opening = async move { filesystem.open_file(&caller, inode, flags).await };
        let file = if flags.contains(OpenFlags::TRUNCATE) {
            opening.await?
        } else {
            // If nobody is left waiting for the file, dropping it closes it.
            turn.unless_flushed(turn.set_going(opening)).await??
        };
        self.finish_opening(call.fid, cursor, Opening { file, flags, _room })
    }

    pub(super) async fn create<Q: Dialect>(
        &self,
        turn: &Turn,
        call: LCreate,
    ) -> Result<Ready<Q>, Error> {
        let directory = self.fids.unopened(call.fid)?;
        let creator = self.relay.0.policy.creator(&directory.caller, call.gid);
        let (at, flags) = (directory.name(&call.name)?, heeded(call.flags));
        let _room = self.fids.room_to_open(&directory, at.district(&directory.filesystem))?;
        directory.before_change_at(turn, &at).await?;
        let file = directory.filesystem.create(&creator, at.clone(), call.mode, flags).await?;
        let cursor =
            Cursor { inode: file.attributes_at_open().inode, entry: Some(at), ..directory };
        self.finish_opening(call.fid, cursor, Opening { file, flags, _room })
    }

    /// It fails if another call has clunked or opened the fid meanwhile.
    fn finish_opening<Q: Dialect>(
        &self,
        fid: Fid,
        cursor: Cursor,
        opening: Opening,
    ) -> Result<Ready<Q>, Error> {
        let qid = Q::qid_of(&opening.file.attributes_at_open());
        self.fids.replace(fid, cursor, Role::Open(Rc::new(opening)))?;
        Ok(Ready { qid, io_bytes: self.io_bytes })
    }

    pub(super) async fn read(&self, call: Read) -> Result<Vec<u8>, Error> {
        let bytes = call.bytes.min(self.io_bytes) as usize;
        let Ok((_, opening)) = self.fids.opening(call.fid) else {
            return Ok(self.read_xattr(call.fid, call.offset, bytes)?);
        };
        if opening.file.attributes_at_open().is_directory() {
            return Err(Errno::EISDIR.into());
        }
        Ok(opening.file.read_at(call.offset, bytes).await?.into())
    }

    pub(super) async fn write(&self, turn: &Turn, call: Write) -> Result<u32, Error> {
        let bytes = call.data.len() as u32;
        let Ok((cursor, opening)) = self.fids.opening(call.fid) else {
            self.write_xattr(call)?;
            return Ok(bytes);
        };
        let Opening { file, flags, .. } = &*opening;
        if !flags.writes() {
            return Err(Errno::EBADF.into());
        } else if bytes == 0 {
            return Ok(0);
        }
        let set_id = if cursor.caller.is_root() { SetId::Keep } else { SetId::Clear };
        // All the waiting comes first, while a flush can still stop the write.
        turn.unless_flushed(file.writer().room()).await?;
        if flags.contains(APPEND) {
            append(turn, file, &call.data, set_id).await?;
        } else {
            let _backlog = file.writer().write(call.offset, &call.data, set_id)?;
        }
        drop(call);
        let is_synchronous = flags.contains(SYNC) || flags.contains(DATA_SYNC);
        if is_synchronous || self.relay.0.policy.writes == Writes::Through {
            // It will land now whatever happens, so a flush has it answered as written.
            turn.unless_flushed(file.sync()).await.unwrap_or(Ok(()))?;
        }
        Ok(bytes)
    }

    pub(super) async fn read_directory<Q: Dialect>(
        &self,
        call: ReadDir,
    ) -> Result<Packed<DirectoryEntry<Q>>, Error> {
        let (directory, _) = self.fids.opening(call.fid)?;
        let room_bytes = call.bytes.min(self.io_bytes) as usize;
        let fixed_bytes = Q::QID_BYTES + ENTRY_FIELD_BYTES;
        let limit = (room_bytes / fixed_bytes + 1) as u16;
        // Leave to read was checked when the fid was opened.
        let root = Credentials::new(0, 0);
        let listing = directory.filesystem.list(&root, directory.inode, call.after, limit).await?;
        let (mut entries, mut used_bytes) = (Vec::new(), 0);
        for entry in listing.entries.0 {
            used_bytes += fixed_bytes + entry.name.len();
            if used_bytes > room_bytes && entries.is_empty() {
                return Err(Errno::EINVAL.into());
            } else if used_bytes > room_bytes {
                break;
            }
            entries.push(DirectoryEntry {
                qid: Q::qid_of(&entry.attributes),
                cookie: entry.cookie,
                kind: entry.attributes.mode.kind().map_or(0, |kind| kind as u8),
                name: entry.name,
            });
        }
        Ok(Packed(entries))
    }

    /// The fid is gone whatever the answer, and the file is flushed and closed in the end.
    pub(super) async fn clunk(&self, turn: &Turn, fid: Fid) -> Result<(), Error> {
        let opening = match self.fids.remove(fid)? {
            (_, Role::Unopened | Role::ReadingXattr(_)) => return Ok(()),
            (cursor, Role::WritingXattr(draft)) => {
                return xattrs::store(turn, &cursor, draft).await;
            }
            (_, Role::Open(opening)) => opening,
        };
        let closed = turn.unless_flushed(turn.set_going(self.relay.clone().close(opening)));
        match self.relay.0.policy.writes {
            Writes::Behind => closed.await?,
            Writes::Through => {
                timeout(CLUNK_PATIENCE, closed).await.unwrap_or(Err(Errno::ETIMEDOUT))?
            }
        }
    }
}

/// Without the flags that only a trusted caller may give: `EXECUTE` would stand in for leave to read.
fn heeded(flags: OpenFlags) -> OpenFlags {
    let access = OpenFlags::WRITE_ONLY | OpenFlags::READ_WRITE;
    let known = access | OpenFlags::EXCLUSIVE | OpenFlags::TRUNCATE | APPEND | DATA_SYNC | SYNC;
    OpenFlags(flags.0 & known.0)
}

async fn append(turn: &Turn, file: &File, data: &[u8], set_id: SetId) -> Result<(), Error> {
    while file.writer().append(data, set_id, Piece::Last)?.is_none() {
        // Appending nothing gets the token, and waits for room.
        turn.unless_flushed(file.append(&[], set_id)).await??;
    }
    Ok(())
}
