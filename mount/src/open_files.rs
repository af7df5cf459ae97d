//! The files that the kernel has open. The proxy's limit on open files bounds the table.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use event_listener::Event;
use fuser::FileHandle;
use penstock_client::Error;
use penstock_client::files::{File, RemoteFile};
use penstock_p9p::{Errno, Inode, Layout, OpenId};
use slab::Slab;

use crate::bypass::{Lanes, Traffic, Ways};
use crate::writers::{Anonymous, Writers};

pub struct OpenFile {
    pub id: OpenId,
    pub remote: RemoteFile,
    pub writers: Writers,
    pub inode: Inode,
    pub layout: Layout,
    pub lanes: Arc<Lanes>,
}

pub struct OpenFiles {
    /// `None` once the mount is ending.
    table: RwLock<Option<Table>>,
    closing: Event,
    pub traffic: Arc<Traffic>,
}

#[derive(Default)]
struct Table {
    files: Slab<Arc<OpenFile>>,
    inodes: BTreeMap<Inode, Shared>,
}

/// What the openings of one file have in common.
struct Shared {
    openings: usize,
    anonymous: Anonymous,
    lanes: Arc<Lanes>,
}

impl Default for OpenFiles {
    fn default() -> Self {
        let table = RwLock::new(Some(Table::default()));
        Self { table, closing: Event::new(), traffic: Arc::default() }
    }
}

impl OpenFiles {
    /// Call it on the file's shard.
    pub fn insert(&self, file: File) -> Result<FileHandle, Error> {
        let (id, inode, layout) = (file.id(), file.attributes_at_open().inode, file.layout());
        let mut guard = self.write();
        let table = guard.as_mut().ok_or(Errno::EIO)?;
        let shared = table.inodes.entry(inode).or_insert_with(|| Shared {
            openings: 0,
            anonymous: Anonymous::default(),
            lanes: Arc::new(Lanes::new(self.traffic.clone())),
        });
        shared.openings += 1;
        let (writers, lanes) = (Writers::new(shared.anonymous.clone()), shared.lanes.clone());
        let remote = RemoteFile::new(file);
        let open = Arc::new(OpenFile { id, remote, writers, inode, layout, lanes });
        let handle = FileHandle(table.files.insert(open.clone()) as u64);
        drop(guard);
        open.lanes.admit(open.remote.flags());
        Ok(handle)
    }

    pub fn lanes_of(&self, inode: Inode) -> Option<Arc<Lanes>> {
        Some(self.read().as_ref()?.inodes.get(&inode)?.lanes.clone())
    }

    pub fn get(&self, handle: FileHandle) -> Result<Arc<OpenFile>, Error> {
        let table = self.read();
        let file = table.as_ref().ok_or(Errno::EIO)?.files.get(handle.0 as usize);
        Ok(file.ok_or(Errno::EBADF)?.clone())
    }

    pub fn end_lanes(&self, handle: FileHandle) {
        if let Ok(open) = self.get(handle) {
            open.lanes.end(&open);
        }
    }

    pub fn remove(&self, handle: FileHandle) {
        if let Ok(open) = self.get(handle) {
            open.lanes.dismiss(&open);
        }
        if let Some(table) = &mut *self.write()
            && let Some(open) = table.files.try_remove(handle.0 as usize)
            && let Some(shared) = table.inodes.get_mut(&open.inode)
        {
            shared.openings -= 1;
            if shared.openings == 0 {
                table.inodes.remove(&open.inode);
            }
        }
    }

    /// Drops every file, and takes no more.
    pub fn close(&self) {
        let table = self.write().take();
        for shared in table.iter().flat_map(|table| table.inodes.values()) {
            shared.lanes.narrow(Ways::None);
        }
        drop(table);
        self.closing.notify(usize::MAX);
    }

    pub async fn closed(&self) {
        let closing = self.closing.listen();
        if self.read().is_some() {
            closing.await;
        }
    }

    fn read(&self) -> RwLockReadGuard<'_, Option<Table>> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Option<Table>> {
        self.table.write().unwrap_or_else(PoisonError::into_inner)
    }
}
