//! An open file, for threads other than its shard's.

use penstock_p9p::{OpenFlags, SetId, Time};

use super::write_behind::Writer;
use super::{Backlog, File, Piece};
use crate::{Error, Remote};

/// Writes are copied into the pool by the thread that makes them. All else is done on the shard.
pub struct RemoteFile {
    file: Remote<File>,
    writer: Writer,
}

impl RemoteFile {
    /// Call it on the file's shard.
    pub fn new(file: File) -> Self {
        Self { writer: file.writer().for_any_thread(), file: Remote::new(file) }
    }

    pub fn on_shard(&self) -> &Remote<File> {
        &self.file
    }

    pub fn flags(&self) -> OpenFlags {
        self.writer.flags
    }

    /// Whether the file had a set-id bit when this client last heard of it.
    pub fn has_set_id(&self) -> bool {
        self.writer.has_set_id()
    }

    /// Fails if a write is known to have failed since the opening. It waits for none.
    pub fn check(&self) -> Result<(), Error> {
        self.writer.check()
    }

    /// Takes all of `data` without waiting. Keep that to [`MAX_WRITE_BYTES`](super::MAX_WRITE_BYTES),
    /// and heed the answer: nothing else bounds the client's memory.
    pub fn write(&self, offset: u64, data: &[u8], set_id: SetId) -> Result<Backlog, Error> {
        self.writer.write(offset, data, set_id)
    }

    /// As [`write`](Self::write), for a write that a program made at an earlier time.
    pub fn write_as_of(
        &self,
        at: Time,
        offset: u64,
        data: &[u8],
        set_id: SetId,
    ) -> Result<Backlog, Error> {
        self.writer.write_as_of(at, offset, data, set_id)
    }

    /// As [`write`](Self::write), at the end of the file, and says where that was. It takes nothing
    /// if the proxy must be asked first, which [`File::append`] does.
    pub fn try_append(
        &self,
        data: &[u8],
        set_id: SetId,
        piece: Piece,
    ) -> Result<Option<(u64, Backlog)>, Error> {
        self.writer.append(data, set_id, piece)
    }

    /// Whether any owner on this client has a record lock on the file.
    pub fn has_record_locks(&self) -> bool {
        self.writer.has_record_locks()
    }

    /// Waits, on any thread, until the backlog is within its limit.
    pub fn room(&self) -> impl Future<Output = ()> + Send + use<> {
        let writer = self.writer.clone();
        async move { writer.room().await }
    }

    /// As [`File::write_at`], on any thread.
    pub async fn write_at(&self, offset: u64, data: &[u8]) -> Result<(), Error> {
        self.writer.write_all(offset, data).await
    }
}
