//! One file, open for reading or for writing, and the transfers on it.
//!
//! Reads are widened to whole pages, so that all are direct. A write is direct as far as it covers
//! whole pages. The rest goes through the page cache, where the kernel merges it with its neighbours.

use std::cell::Cell;
use std::ops::Range;
use std::sync::{Arc, Once};

use bytes::Bytes;
use penstock_p9p::Errno;
use penstock_runtime::{Counter, PAGE_BYTES, Pool, file};
use rustix::fs::{FallocateFlags, OFlags, fallocate};

use crate::error::errno;
use crate::flusher::Flusher;
use crate::locating::{Access, Located};
use crate::tree::Node;
use crate::workers::Workers;

/// Less than this is not worth a copy and a transfer of its own.
const MIN_REALIGNED_BYTES: usize = 256 << 10;

const READ_DIRECTLY: Counter = Counter("direct_bytes_read");
const READ_BUFFERED: Counter = Counter("buffered_bytes_read");
const WRITTEN_DIRECTLY: Counter = Counter("direct_bytes_written");
const WRITTEN_BUFFERED: Counter = Counter("buffered_bytes_written");

/// What the workers open.
pub struct Files {
    buffered: Node,
    /// Unless its file system refuses `O_DIRECT`.
    direct: Option<Node>,
}

pub struct Descriptor {
    /// Until it is dropped.
    files: Option<Files>,
    /// Where the file was when it was opened.
    pub located: Arc<Located>,
    /// Some file systems take `O_DIRECT`, and then refuse its transfers.
    was_refused: Cell<bool>,
    /// Whether the proxy's `fdatasync` reaches this node's page cache.
    shares_cache: bool,
    flusher: Flusher,
    workers: Workers,
}

/// Where a change lies, short of stable storage.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Landed {
    InFileSystem,
    InPageCache,
}

impl Files {
    pub fn open(node: &Node, access: Access) -> rustix::io::Result<Self> {
        let flags = if access == Access::Write { OFlags::WRONLY } else { OFlags::RDONLY };
        let direct = match node.open(flags | OFlags::DIRECT) {
            Err(rustix::io::Errno::INVAL) => None,
            opened => Some(opened?),
        };
        Ok(Self { buffered: node.open(flags)?, direct })
    }
}

impl Descriptor {
    pub fn new(files: Files, located: Arc<Located>, shares_cache: bool, workers: Workers) -> Self {
        if files.direct.is_none() {
            note_refusal();
        }
        let (was_refused, flusher) = Default::default();
        Self { files: Some(files), located, was_refused, shares_cache, flusher, workers }
    }

    fn files(&self) -> &Files {
        self.files.as_ref().expect("only the drop takes them")
    }

    fn direct(&self) -> Option<&Node> {
        self.files().direct.as_ref().filter(|_| !self.was_refused.get())
    }

    /// `None` if the transfer must be made again through the page cache.
    fn unless_refused<T>(&self, outcome: std::io::Result<T>) -> Result<Option<T>, Errno> {
        match outcome.map_err(errno) {
            Err(Errno::EINVAL) => {
                note_refusal();
                self.was_refused.set(true);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Short only at the end of the file. Holes read as zeroes.
    pub async fn read(&self, offset: u64, len: usize, pool: &Pool) -> Result<Bytes, Errno> {
        if let Some(direct) = self.direct() {
            let lead = (offset % page_bytes() as u64) as usize;
            let room = pool.allocate_in_turn((lead + len).next_multiple_of(page_bytes())).await;
            let reading = file::read_at(&direct.0, offset - lead as u64, room);
            if let Some(pages) = self.unless_refused(reading.await)? {
                let wanted = lead.min(pages.len())..(lead + len).min(pages.len());
                READ_DIRECTLY.add(wanted.len());
                return Ok(pages.freeze().slice(wanted));
            }
        }
        let room = pool.allocate_in_turn(len).await;
        let data = file::read_at(&self.files().buffered.0, offset, room).await.map_err(errno)?;
        READ_BUFFERED.add(data.len());
        Ok(data.freeze())
    }

    /// Whole pages that lie askew in memory are copied to `spare`, if it has room at once.
    pub async fn write(&self, offset: u64, data: Bytes, spare: &Pool) -> Result<Landed, Errno> {
        let lead = data.len().min((offset.next_multiple_of(page_bytes() as u64) - offset) as usize);
        let end = data.len() - (data.len() - lead) % page_bytes();
        if let Some(direct) = self.direct().filter(|_| lead < end)
            && let Some(pages) = aligned(data.slice(lead..end), spare)
            && let writing = file::write_at(&direct.0, offset + lead as u64, pages)
            && self.unless_refused(writing.await)?.is_some()
        {
            WRITTEN_DIRECTLY.add(end - lead);
            let first = self.write_buffered(offset, data.slice(..lead)).await?;
            let last = self.write_buffered(offset + end as u64, data.slice(end..)).await?;
            return Ok(first.max(last));
        }
        self.write_buffered(offset, data).await
    }

    async fn write_buffered(&self, offset: u64, data: Bytes) -> Result<Landed, Errno> {
        if data.is_empty() {
            return Ok(Landed::InFileSystem);
        }
        WRITTEN_BUFFERED.add(data.len());
        file::write_at(&self.files().buffered.0, offset, data).await.map_err(errno)?;
        Ok(Landed::InPageCache)
    }

    pub async fn punch(&self, range: Range<u64>) -> Result<Landed, Errno> {
        if !range.is_empty() {
            let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            self.run(move |file| fallocate(file, mode, range.start, range.end - range.start))
                .await?;
        }
        Ok(Landed::InPageCache)
    }

    /// Brings changes within reach of the proxy's `fdatasync`.
    pub async fn hand_over(&self, landed: Landed) -> Result<(), Errno> {
        if landed == Landed::InPageCache && !self.shares_cache {
            self.flush().await
        } else {
            Ok(())
        }
    }

    pub async fn flush(&self) -> Result<(), Errno> {
        self.flusher.flush(&self.files().buffered.0).await
    }

    /// For the calls that the ring does not make.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Node) -> rustix::io::Result<T> + Send + 'static,
    ) -> Result<T, Errno> {
        let file = self.files().buffered.clone();
        self.workers.run(move || job(&file)).await
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.workers.discard(self.files.take());
    }
}

/// It never waits, since the write's permit would grow old.
fn aligned(pages: Bytes, spare: &Pool) -> Option<Bytes> {
    if pages.as_ptr().addr().is_multiple_of(PAGE_BYTES) {
        return Some(pages);
    }
    if pages.len() < MIN_REALIGNED_BYTES || spare.has_line() {
        return None;
    }
    let mut copy = spare.try_allocate(pages.len())?;
    copy.copy_from_slice(&pages);
    Some(copy.freeze())
}

/// The kernel's, which may be larger than the pool's. A page is never shared by both kinds of write.
fn page_bytes() -> usize {
    rustix::param::page_size().max(PAGE_BYTES)
}

fn note_refusal() {
    static NOTICE: Once = Once::new();
    NOTICE.call_once(|| {
        tracing::warn!("the tree refuses O_DIRECT; using buffered I/O, which is as durable");
    });
}

#[cfg(test)]
mod tests {
    use penstock_p9p::{Handle, Inode};
    use penstock_runtime::{Shard, ShardOptions};

    use super::*;
    use crate::tree::{Identity, Tree};

    /// Of a write that is ragged or not, by a server that shares the proxy's cache or not.
    fn flushes(bytes: usize, shares_cache: bool) -> u64 {
        // The build folder is likelier to take `O_DIRECT` than the temporary one.
        let program = std::env::current_exe().unwrap();
        let folder = program.parent().unwrap();
        let node = Node::from(tempfile::tempfile_in(folder).unwrap());
        let files = Files::open(&node, Access::Write).unwrap();
        let located = Arc::new(Located {
            handle: Handle { inode: Inode(0), generation: 0 },
            path: Vec::new(),
            identity: Identity(0),
            vantage: Tree::open(folder).unwrap().vantage,
        });
        let descriptor = Descriptor::new(files, located, shares_cache, Workers::start(1).unwrap());
        Shard::new(ShardOptions::default()).unwrap().block_on(async {
            let pool = Pool::new(bytes).unwrap();
            let data = pool.allocate(bytes).await.freeze();
            descriptor.hand_over(descriptor.write(0, data, &pool).await.unwrap()).await.unwrap();
            assert_eq!(node.status().unwrap().stx_size, bytes as u64);
            Counter("data_flushes").get()
        })
    }

    #[test]
    fn only_a_buffered_write_that_the_proxy_cannot_reach_is_flushed_here() {
        let whole = 2 * page_bytes();
        assert_eq!([flushes(whole, true), flushes(whole, false)], [0, 0]);
        assert_eq!([flushes(whole + 1, true), flushes(whole + 1, false)], [0, 1]);
    }
}
