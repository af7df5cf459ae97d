//! What the kernel's requests must do about lanes before they are served.

use std::time::Duration;

use fuser::{FileHandle, LockOwner};
use penstock_client::Error;
use penstock_client::files::FileSystem;
use penstock_p9p::{Attributes, Inode};

use super::lanes::Change;
use super::{Lanes, Stop, Way, Ways};
use crate::data::Write;
use crate::reply::{CACHE, Cached};
use crate::server::Server;

impl Server {
    pub fn with_lanes(&self, handle: FileHandle, work: impl FnOnce(&Lanes)) {
        if let Ok(open) = self.files.get(handle) {
            work(&open.lanes);
        }
    }

    /// A read in nobody's name fills the page cache.
    pub fn before_read(&self, handle: FileHandle, reader: Option<LockOwner>, bytes: u32) {
        self.files.traffic.count(Way::KernelRead, bytes.into());
        self.with_lanes(handle, |lanes| match reader {
            Some(_) => lanes.settle(Stop::None),
            None => lanes.narrow(Ways::None),
        });
    }

    /// Keep the result until the data has been staged.
    pub fn before_write(&self, write: &Write) -> Option<Change> {
        self.files.traffic.count(Way::KernelWrite, write.data.len() as u64);
        let open = self.files.get(write.handle).ok()?;
        match write.writer {
            Some(writer) if write.flags & libc::O_APPEND == 0 => {
                if !open.writers.may_include(writer) {
                    // No other process is the opening's sole writer any more.
                    open.writers.add(Some(writer));
                    open.lanes.settle(Stop::Writers);
                }
            }
            _ => open.lanes.narrow(Ways::None),
        }
        Some(open.lanes.begin_change())
    }

    pub fn before_stat(&self, inode: Inode) {
        if let Some(lanes) = self.files.lanes_of(inode) {
            lanes.settle(Stop::None);
        }
    }

    /// For attributes that were fetched after [`before_stat`](Self::before_stat).
    pub fn cached(&self, attributes: Attributes) -> Cached {
        let Some(lanes) = self.files.lanes_of(attributes.inode) else {
            return Cached { attributes, life: CACHE };
        };
        lanes.notice(&attributes);
        Cached { attributes, life: if lanes.has_had_writers() { Duration::ZERO } else { CACHE } }
    }

    /// For attributes that came with the first word of which file they belong to.
    pub async fn found(&self, fs: &FileSystem, attributes: Attributes) -> Result<Cached, Error> {
        let inode = attributes.inode;
        if !self.files.lanes_of(inode).is_some_and(|lanes| lanes.has_had_writers()) {
            return Ok(self.cached(attributes));
        }
        self.before_stat(inode);
        Ok(self.cached(fs.stat(inode).await?))
    }
}
