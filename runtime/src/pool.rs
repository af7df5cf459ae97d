//! The pinned buffer pool: page-aligned buffers from one mapping, handed out without a lock.
//!
//! One bit stands for each page. A buffer of up to 64 pages is a run of bits within one word,
//! sought from the top; a larger one is a run of whole words, sought from the bottom. Small,
//! long-lived buffers therefore stay out of the way of large ones.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::{fmt, io, slice};

use bytes::Bytes;
use event_listener::Event;

use crate::line::Line;
use crate::poison;
use crate::region::Region;

/// The alignment of every buffer, and the unit of all disk I/O.
pub const PAGE_BYTES: usize = 4096;
const WORD_PAGES: usize = 64;
const WORD_BYTES: usize = WORD_PAGES * PAGE_BYTES;

/// A pool, or a part of one. Clones share it, across threads too.
#[derive(Clone)]
pub struct Pool(Arc<Part>);

struct Part {
    region: Arc<Region>,
    offset: usize,
    taken: Box<[AtomicU64]>,
    freed: Event,
    line: Line,
    /// Those who wait for any part of the whole pool.
    wants: Arc<AtomicUsize>,
    /// The pages that this part was carved from, which stay taken there while it lives.
    _carved: Option<Buffer>,
}

impl Pool {
    /// Maps a pool of `bytes`, rounded up to 256 KiB.
    pub fn new(bytes: usize) -> io::Result<Self> {
        let words = bytes.div_ceil(WORD_BYTES).max(1);
        let region = Arc::new(Region::map(words * WORD_BYTES)?);
        Ok(Self::over(region, 0, words, None))
    }

    fn over(region: Arc<Region>, offset: usize, words: usize, carved: Option<Buffer>) -> Self {
        Self(Arc::new(Part {
            wants: carved.as_ref().map(|it| it.pool.0.wants.clone()).unwrap_or_default(),
            region,
            offset,
            taken: (0..words).map(|_| AtomicU64::new(0)).collect(),
            freed: Event::new(),
            line: Line::default(),
            _carved: carved,
        }))
    }

    /// Sets `bytes`, rounded down to 256 KiB, aside as a pool of its own. Work that holds buffers
    /// while it waits for other work must draw on another part than that work, or both can starve.
    ///
    /// # Panics
    /// If the room is not free: parts are carved at start-up.
    pub fn carve(&self, bytes: usize) -> Self {
        let words = (bytes / WORD_BYTES).max(1);
        let pages = self.claim_words(words).expect("the pool has room for its parts");
        let offset = self.0.offset + pages.start * PAGE_BYTES;
        let carved = Buffer { pool: self.clone(), pages, len: 0 };
        Self::over(self.0.region.clone(), offset, words, Some(carved))
    }

    pub fn bytes(&self) -> usize {
        self.0.taken.len() * WORD_BYTES
    }

    pub fn free_bytes(&self) -> usize {
        let free = self.0.taken.iter().map(|word| word.load(SeqCst).count_zeros() as usize);
        free.sum::<usize>() * PAGE_BYTES
    }

    /// What a buffer of `len` bytes takes up.
    pub fn footprint(len: usize) -> usize {
        match len.next_multiple_of(PAGE_BYTES) {
            bytes @ ..WORD_BYTES => bytes.max(PAGE_BYTES),
            bytes => bytes.next_multiple_of(WORD_BYTES),
        }
    }

    /// The pool's memory, its parts included, for registering with a device.
    pub fn addresses(&self) -> Range<*mut u8> {
        let start = self.0.region.start().wrapping_add(self.0.offset);
        start..start.wrapping_add(self.bytes())
    }

    pub fn contains(&self, data: &[u8]) -> bool {
        let (pool, data) = (self.addresses(), data.as_ptr_range());
        pool.start.cast_const() <= data.start && data.end <= pool.end.cast_const()
    }

    /// Waits for a buffer of `len` bytes. It holds whatever its last user left in it.
    ///
    /// # Panics
    /// If `len` exceeds the whole pool. Check a length that a peer chose before asking.
    pub async fn allocate(&self, len: usize) -> Buffer {
        self.wait_for(len, || self.try_allocate(len)).await
    }

    /// Like [`allocate`](Self::allocate), but first come, first served among its callers, so that
    /// small requests cannot starve a large one. They must hold no buffer of this pool meanwhile.
    pub async fn allocate_in_turn(&self, len: usize) -> Buffer {
        if let Some(buffer) = (!self.has_line()).then(|| self.try_allocate(len)).flatten() {
            return buffer;
        }
        let place = self.0.line.join(&self.0.freed);
        self.wait_for(len, || place.is_first().then(|| self.try_allocate(len))?).await
    }

    /// Whether anyone is waiting in [`allocate_in_turn`](Self::allocate_in_turn).
    pub fn has_line(&self) -> bool {
        !self.0.line.is_empty()
    }

    /// How many are waiting for room, in this or any other part of the whole pool.
    pub fn wants(&self) -> usize {
        self.0.wants.load(SeqCst)
    }

    /// For one who waits for room by other means than the pool's own.
    pub fn want(&self) -> Want {
        self.0.wants.fetch_add(1, SeqCst);
        Want(self.0.wants.clone())
    }

    async fn wait_for(&self, len: usize, attempt: impl Fn() -> Option<Buffer>) -> Buffer {
        assert!(len <= self.bytes(), "{len} bytes can never fit in {self:?}");
        loop {
            if let Some(buffer) = attempt() {
                return buffer;
            }
            let freed = self.0.freed.listen();
            if let Some(buffer) = attempt() {
                return buffer;
            }
            let _want = self.want();
            freed.await;
        }
    }

    pub fn try_allocate(&self, len: usize) -> Option<Buffer> {
        if len > self.bytes() {
            return None;
        }
        let count = Self::footprint(len) / PAGE_BYTES;
        let pages = if count < WORD_PAGES {
            self.claim_pages(count)
        } else {
            self.claim_words(count / WORD_PAGES)
        }?;
        let mut buffer = Buffer { pool: self.clone(), pages, len };
        poison::apply(buffer.whole_pages());
        Some(buffer)
    }

    /// Extends `data` to the end of its last page without copying, as direct I/O needs. That adds
    /// more of its buffer, and then zeroes. `None` unless it starts on a page of this pool.
    pub fn whole_pages(&self, data: &Bytes) -> Option<Bytes> {
        if data.is_empty()
            || !self.contains(data)
            || !data.as_ptr().addr().is_multiple_of(PAGE_BYTES)
        {
            None
        } else if data.len().is_multiple_of(PAGE_BYTES) {
            Some(data.clone())
        } else {
            Some(Bytes::from_owner(WholePages { pool: self.clone(), data: data.clone() }))
        }
    }

    fn claim_pages(&self, count: usize) -> Option<Range<usize>> {
        self.0.taken.iter().enumerate().rev().find_map(|(index, word)| {
            let mut first = 0;
            let claim = |taken: u64| {
                first = free_run(taken, count)?;
                Some(taken | mask(first, count))
            };
            word.fetch_update(SeqCst, SeqCst, claim).ok()?;
            let start = index * WORD_PAGES + first;
            Some(start..start + count)
        })
    }

    fn claim_words(&self, count: usize) -> Option<Range<usize>> {
        let mut first = 0;
        while let Some(run) = self.0.taken.get(first..first + count) {
            if let Some(busy) = run.iter().rposition(|word| word.load(SeqCst) != 0) {
                first += busy + 1;
                continue;
            }
            let claim =
                |word: &&AtomicU64| word.compare_exchange(0, u64::MAX, SeqCst, SeqCst).is_ok();
            let claimed = run.iter().take_while(claim).count();
            let pages = first * WORD_PAGES..(first + claimed) * WORD_PAGES;
            if claimed == count {
                return Some(pages);
            }
            // Another thread got into the run first.
            self.release(pages);
        }
        None
    }

    fn release(&self, pages: Range<usize>) {
        let kept = !mask(pages.start % WORD_PAGES, pages.len().clamp(1, WORD_PAGES));
        for page in pages.step_by(WORD_PAGES) {
            self.0.taken[page / WORD_PAGES].fetch_and(kept, SeqCst);
        }
        self.0.freed.notify(usize::MAX);
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a pool of {} bytes", self.bytes())
    }
}

fn mask(first: usize, count: usize) -> u64 {
    (u64::MAX >> (WORD_PAGES - count)) << first
}

/// The lowest bit that starts `count` clear bits.
fn free_run(taken: u64, count: usize) -> Option<usize> {
    let (mut starts, mut covered) = (!taken, 1);
    while covered < count && starts != 0 {
        let step = covered.min(count - covered);
        starts &= starts >> step;
        covered += step;
    }
    (starts != 0).then(|| starts.trailing_zeros() as usize)
}

/// Counts among the [`Pool::wants`] while it lives.
pub struct Want(Arc<AtomicUsize>);

impl Drop for Want {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

/// Pool memory with one owner. It starts on a page, and its address never changes.
pub struct Buffer {
    pool: Pool,
    pages: Range<usize>,
    len: usize,
}

impl Buffer {
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Shares the buffer. It returns to the pool with the last handle.
    pub fn freeze(self) -> Bytes {
        self.freeze_with(())
    }

    /// Like [`freeze`](Self::freeze). `kept` is dropped once the buffer has returned.
    pub fn freeze_with(mut self, kept: impl Send + 'static) -> Bytes {
        // The rest of the last page may go to a drive, which must not get a former user's bytes.
        let len = self.len;
        self.whole_pages()[len..].fill(0);
        Bytes::from_owner(Frozen { buffer: self, _kept: kept })
    }

    fn whole_pages(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref_mut`, since a buffer owns all of its last page.
        unsafe { slice::from_raw_parts_mut(self.start(), self.len.next_multiple_of(PAGE_BYTES)) }
    }

    fn start(&self) -> *mut u8 {
        self.pool.addresses().start.wrapping_add(self.pages.start * PAGE_BYTES)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the pages are claimed for this buffer alone, and mapped memory is initialised.
        unsafe { slice::from_raw_parts(self.start(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.start(), self.len) }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes)", self.len)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.release(self.pages.clone());
    }
}

struct Frozen<T> {
    buffer: Buffer,
    _kept: T,
}

impl<T> AsRef<[u8]> for Frozen<T> {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

struct WholePages {
    pool: Pool,
    data: Bytes,
}

impl AsRef<[u8]> for WholePages {
    fn as_ref(&self) -> &[u8] {
        let start = self.pool.addresses().start.with_addr(self.data.as_ptr().addr());
        // SAFETY: buffers own whole pages, so the rest of the last page belongs to the frozen
        // buffer that `data` keeps alive, and nothing writes to it.
        unsafe { slice::from_raw_parts(start, self.data.len().next_multiple_of(PAGE_BYTES)) }
    }
}
