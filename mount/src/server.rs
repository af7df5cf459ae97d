//! What the kernel's requests share, and their way to the client's shard.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;
use std::sync::OnceLock;

use fuser::{INodeNo, Notifier, Request};
use penstock_client::files::{FileSystem, Name};
use penstock_client::{Client, Error, Objects, Remote};
use penstock_cluster::ClusterId;
use penstock_p9p::Credentials;

use crate::attributes::Numbering;
use crate::caller;
use crate::lock_flags::LockFlags;
use crate::open_files::OpenFiles;
use crate::page_cache::PageCache;
use crate::pipes::Pipes;
use crate::reply::Reply;

pub struct Server {
    pub filesystem: Remote<FileSystem>,
    pub cluster: ClusterId,
    pub numbering: Numbering,
    pub files: OpenFiles,
    pub notifier: OnceLock<Notifier>,
    pub page_cache: OnceLock<PageCache>,
    pub pipes: Pipes,
    pub lock_flags: LockFlags,
    /// Whether the kernel can map a file shared although its reads and writes bypass the page cache.
    pub maps_direct_files: OnceLock<bool>,
    mounter: Credentials,
}

impl Server {
    pub fn new(client: &Client, lock_flags: LockFlags) -> Result<Self, Error> {
        let filesystem = client.filesystem()?;
        let root = filesystem.wait(async |filesystem: Rc<FileSystem>| Ok(filesystem.root()))?;
        Ok(Self {
            filesystem,
            cluster: client.with_objects(async |objects: Objects| objects.monitors().map().id)?,
            numbering: Numbering { root },
            files: OpenFiles::default(),
            notifier: OnceLock::new(),
            page_cache: OnceLock::new(),
            pipes: Pipes::default(),
            lock_flags,
            maps_direct_files: OnceLock::new(),
            mounter: client.credentials().clone(),
        })
    }

    pub fn caller(&self, request: &Request) -> Credentials {
        caller::credentials(request, &self.mounter)
    }

    pub fn name(&self, directory: INodeNo, name: &OsStr) -> Result<Name, Error> {
        Name::new(self.numbering.inode(directory), name.as_bytes())
    }

    /// Returns at once. The shard does `work`, and replies with its outcome.
    pub fn answer<T>(
        &self,
        reply: impl Reply<T>,
        work: impl AsyncFnOnce(&FileSystem) -> Result<T, Error> + Send + 'static,
    ) {
        let numbering = self.numbering;
        self.filesystem.spawn(move |filesystem| async move {
            reply.send(work(&filesystem).await, numbering);
        });
    }

    /// Waits until whatever has been written is safe.
    pub fn close_all(&self) -> Result<(), Error> {
        self.files.close();
        self.filesystem.wait(async |filesystem: Rc<FileSystem>| {
            filesystem.all_closed().await;
            Ok(())
        })
    }
}
