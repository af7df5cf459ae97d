//! Opening, reading and writing files.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures::executor::block_on;
use penstock_p9p::{Attributes, Errno, SetId};

use super::filling::{fill, read_to_copy};
use super::{Client, OpenOptions};
use crate::files::{self, Backlog, MAX_WRITE_BYTES, Piece, RemoteFile};
use crate::{Error, Remote};

/// An open file, for any number of threads.
///
/// Dropping it flushes it, but can only log a failure. Call [`close`](Self::close) to hear of one.
pub struct File {
    remote: RemoteFile,
    /// Requests that have been submitted, and how many of them are known to have begun.
    pub(super) submitted: Arc<AtomicU64>,
    begun: AtomicU64,
    /// After `remote`: the client's drop waits for its files to be gone.
    client: Client,
}

impl Client {
    /// With [`OpenOptions::create`], a dangling symbolic link has its target made.
    pub fn open(&self, path: impl AsRef<Path>, options: OpenOptions) -> Result<File, Error> {
        let path = path.as_ref().as_os_str().as_bytes().to_vec();
        let OpenOptions { flags, permissions } = options;
        let remote = self.call(move |filesystem, caller| async move {
            let file = if let Some(permissions) = permissions {
                filesystem.create_by_path(&caller, &path, permissions, flags).await?
            } else {
                let inode = filesystem.resolve(&caller, &path).await?.inode;
                filesystem.open_file(&caller, inode, flags).await?
            };
            Ok(RemoteFile::new(file))
        })?;
        let client = self.clone();
        Ok(File { remote, submitted: Arc::default(), begun: AtomicU64::new(0), client })
    }

    /// Opens an empty file for reading and writing, with permissions 0644 if it is new.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<File, Error> {
        self.open(path, OpenOptions::read_write().create(0o644).truncate())
    }
}

impl File {
    /// Fills `buffer` from `offset` on, and returns how much it read: less only at the end of the file.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize, Error> {
        let file = self.remote.on_shard();
        block_on(fill(buffer, offset, async |offset, bytes| {
            file.run(move |file| async move { read_to_copy(&file, offset, bytes).await }).await?
        }))
    }

    /// Writes all of `data`, and returns once it is in the client's buffers. It waits only while
    /// those are full, and fails if an earlier write has.
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<(), Error> {
        self.follow_requests()?;
        block_on(self.remote.write_at(offset, data))
    }

    /// Puts `data` at the end of the file, whole, whoever else is appending, and returns where that
    /// was. It is buffered like a write. More than a mebibyte is `EMSGSIZE`.
    pub fn append(&self, data: &[u8]) -> Result<u64, Error> {
        if data.len() > MAX_WRITE_BYTES {
            return Err(Errno::EMSGSIZE.into());
        }
        self.follow_requests()?;
        let Some((offset, backlog)) = self.remote.try_append(data, SetId::Keep, Piece::Last)?
        else {
            let data = data.to_vec();
            return self
                .on_shard()
                .wait(|file| async move { file.append(&data, SetId::Keep).await });
        };
        if backlog == Backlog::OverLimit {
            block_on(self.remote.room());
        }
        Ok(offset)
    }

    /// Makes this client's writes to the file durable, and visible to whoever opens it next. It
    /// fails if any of them has failed since the file was opened.
    pub fn sync(&self) -> Result<(), Error> {
        let file = self.remote.on_shard();
        file.wait(|file| async move { file.sync().await })
    }

    /// As [`sync`](Self::sync), if the file is open for writing. Its locks are released either way.
    pub fn close(self) -> Result<(), Error> {
        self.flush()
    }

    pub fn stat(&self) -> Result<Attributes, Error> {
        let file = self.remote.on_shard();
        file.wait(|file| async move { file.stat().await })
    }

    /// Cuts the file short, or extends it with zeroes.
    pub fn set_size(&self, size: u64) -> Result<(), Error> {
        let (file, caller) = (self.remote.on_shard(), self.client.credentials().clone());
        file.wait(move |file| async move { file.set_size(&caller, size).await.map(drop) })
    }

    pub(super) fn on_shard(&self) -> &Remote<files::File> {
        self.remote.on_shard()
    }

    pub(super) fn client(&self) -> &Client {
        &self.client
    }

    /// A write is staged by its caller, and would overtake requests on their way to the shard.
    fn follow_requests(&self) -> Result<(), Error> {
        let submitted = self.submitted.load(SeqCst);
        if self.begun.load(SeqCst) < submitted {
            block_on(self.on_shard().run(|file| async move { file.lent_writes_begun().await }))?;
            self.begun.fetch_max(submitted, SeqCst);
        }
        Ok(())
    }

    fn flush(&self) -> Result<(), Error> {
        self.on_shard().wait(|file| async move { file.finish().await })
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // The shard logs a failure when it closes the file.
        let _ = self.flush();
    }
}
