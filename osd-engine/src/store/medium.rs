//! The disk in pages. Once a transfer has failed or hung, no other is started.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use borsh::BorshSerialize;
use bytes::Bytes;
use futures::future::{Either, select};
use futures::{TryStreamExt, stream};
use penstock_runtime::disk::DiskFuture;
use penstock_runtime::{Buffer, Disk, PAGE_BYTES, Pool, Signal};

use super::error::{Error, Part, Result};
use super::watchdog::Watchdog;

pub const PAGE: u64 = PAGE_BYTES as u64;
/// The most transfers that one job has in flight.
pub const DEPTH: usize = 32;
/// No count of checkpoints, log pages or objects gets this far, so adding to one cannot overflow.
pub const MAX_COUNT: u64 = 1 << 62;
const CHUNK_BYTES: usize = 256 << 10;

/// Consecutive pages of the disk.
pub type Run = Range<u64>;

pub fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// Whether `pages` pages from `start` on all lie in `run`, and are some.
pub fn holds(run: &Run, start: u64, pages: u64) -> bool {
    run.contains(&start) && (1..=run.end - start).contains(&pages)
}

pub fn pages_for(bytes: usize) -> u64 {
    bytes.div_ceil(PAGE_BYTES) as u64
}

pub fn bytes_in(pages: u64) -> usize {
    pages as usize * PAGE_BYTES
}

pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

pub fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    // `borsh::to_vec` would take a kibibyte for the smallest value.
    let mut bytes = Vec::with_capacity(encoded_bytes(value));
    encode_onto(&mut bytes, value);
    bytes
}

pub fn encode_onto(bytes: &mut Vec<u8>, value: &impl BorshSerialize) {
    let written = value.serialize(bytes);
    written.expect("a vector takes any number of bytes");
}

pub fn encoded_bytes(value: &impl BorshSerialize) -> usize {
    borsh::object_length(value).expect("nothing stored is near 4 GiB")
}

pub fn damaged(part: Part, page: u64) -> Error {
    let offset = page * PAGE;
    Error::Damaged { part, offset }
}

/// Copies `bytes` to the start of `pages`, and zeroes the rest.
pub fn pad_into(pages: &mut [u8], bytes: &[u8]) {
    let (used, rest) = pages.split_at_mut(bytes.len());
    used.copy_from_slice(bytes);
    rest.fill(0);
}

/// Takes the first `pages` off a list of runs that has that many.
pub fn take_pages(runs: &mut VecDeque<Run>, mut pages: u64) -> Vec<Run> {
    let mut taken = Vec::new();
    while let Some(run) = runs.front_mut().filter(|_| pages > 0) {
        let count = pages.min(length(run));
        taken.push(run.start..run.start + count);
        run.start += count;
        pages -= count;
        if run.is_empty() {
            runs.pop_front();
        }
    }
    taken
}

pub struct Medium {
    disk: Rc<dyn Disk>,
    /// For single transfers. Nobody waits for anything but the disk while holding a buffer of it.
    scratch: Pool,
    failure: OnceCell<Error>,
    failed: Signal,
    watchdog: Watchdog,
}

impl Medium {
    pub fn new(disk: Rc<dyn Disk>, scratch: Pool) -> Self {
        Self {
            disk,
            scratch,
            failure: OnceCell::new(),
            failed: Signal::default(),
            watchdog: Watchdog::new(),
        }
    }

    pub fn pages(&self) -> u64 {
        self.disk.bytes() / PAGE
    }

    pub fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub fn poison(&self, error: Error) {
        if self.failure.set(error).is_ok() {
            self.failed.notify();
        }
    }

    pub async fn failed(&self) -> Error {
        self.failed.until_some(|| self.check().err()).await
    }

    /// Runs `work`, and drops it if the medium fails first.
    pub async fn unless_failed<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        match select(pin!(self.failed()), pin!(work)).await {
            Either::Left((error, _)) => Err(error),
            Either::Right((result, _)) => result,
        }
    }

    /// Runs `work`, and drops it if any transfer hangs. One caller at a time keeps this watch.
    pub async fn unless_hung<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        match select(pin!(work), pin!(self.watchdog.until_hung())).await {
            Either::Left((result, _)) => result,
            Either::Right(_) => Err(Error::Hung),
        }
    }

    pub async fn read_into(&self, page: u64, into: Buffer) -> Result<Buffer> {
        self.or_poison("read", self.disk.read(page * PAGE, into)).await
    }

    /// Reads at most 256 KiB into a buffer that the caller must drop before it waits again.
    pub async fn read(&self, run: Run) -> Result<Buffer> {
        let into = self.scratch.allocate(bytes_in(length(&run))).await;
        self.read_into(run.start, into).await
    }

    /// Reads any amount of metadata onto the heap.
    pub async fn load(&self, page: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let count = (len - bytes.len()).min(CHUNK_BYTES);
            let start = page + pages_for(bytes.len());
            bytes.extend_from_slice(&self.read(start..start + pages_for(count)).await?[..count]);
        }
        Ok(bytes)
    }

    /// Writes metadata from the heap, padded with zeroes.
    pub async fn save(&self, page: u64, bytes: &[u8]) -> Result<()> {
        for (index, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
            let start = page + pages_for(index * CHUNK_BYTES);
            self.write(start, vec![self.padded(chunk).await]).await?;
        }
        Ok(())
    }

    pub async fn padded(&self, bytes: &[u8]) -> Bytes {
        let mut pages = self.scratch.allocate(bytes_in(pages_for(bytes.len()))).await;
        pad_into(&mut pages, bytes);
        pages.freeze()
    }

    pub async fn write(&self, page: u64, segments: Vec<Bytes>) -> Result<()> {
        let write = self.disk.write(page * PAGE, segments);
        self.or_poison("write to", write).await
    }

    pub async fn write_durably(&self, page: u64, segments: Vec<Bytes>) -> Result<()> {
        let write = self.disk.write_durably(page * PAGE, segments);
        self.or_poison("write to", write).await
    }

    /// Lays the segments end to end over `runs`, which have as many pages.
    pub async fn scatter(&self, runs: &[Run], segments: Vec<Bytes>) -> Result<()> {
        let mut segments = VecDeque::from(segments);
        let writes = runs.iter().map(|run| {
            let (mut share, mut missing) = (Vec::new(), bytes_in(length(run)));
            while missing > 0 {
                let segment = &mut segments[0];
                let part = segment.split_to(missing.min(segment.len()));
                missing -= part.len();
                share.push(part);
                if segment.is_empty() {
                    segments.pop_front();
                }
            }
            Ok((run.start, share))
        });
        stream::iter(writes)
            .try_for_each_concurrent(DEPTH, |(page, share)| self.write(page, share))
            .await
    }

    pub async fn flush(&self) -> Result<()> {
        self.or_poison("flush", self.disk.flush()).await
    }

    /// The kernel reports a lost write to one caller only, so one failure discredits every
    /// transfer that ends after it.
    async fn or_poison<T: 'static>(
        &self,
        action: &'static str,
        transfer: DiskFuture<T>,
    ) -> Result<T> {
        self.check()?;
        let result = self.watchdog.watch(transfer).await;
        let result = result.map_err(|error| Error::Io { action, source: Arc::new(error) });
        if let Err(error) = &result {
            self.poison(error.clone());
        }
        self.check().and(result)
    }
}
