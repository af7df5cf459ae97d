//! The registered memory that one shard uses on one device.
//!
//! Calls and replies must not wait for the pool: what holds it may be waiting for them. So when
//! it is full, annexes are mapped and pinned, and let go of once idle. Like TCP's use of the heap,
//! they are bounded by what the calls in flight have asked for.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use penstock_runtime::{Buffer, Counter, Pool, locked_memory_limit, now, sleep};

use super::verbs::{Domain, Region, Room, Span};
use crate::{MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, STALL_LIMIT};

const MAX_SLOTS_BYTES: usize = 32 << 20;
const MIN_ANNEX_BYTES: usize = 1 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub struct Pools {
    /// All that messages may live in.
    whole: Pool,
    own: Pool,
    /// Receive buffers. They may sit idle for ever, so among the others they could keep a long
    /// message from ever finding room.
    slots: Pool,
    slot_bytes: usize,
}

impl Pools {
    pub fn new(whole: &Pool, own: Pool, slot_bytes: usize) -> Result<Self, String> {
        let slots_bytes = (own.bytes() / 4).min(MAX_SLOTS_BYTES);
        let needed_bytes = slots_bytes + MAX_HEAD_BYTES + MAX_PAYLOAD_BYTES;
        if !own.try_allocate(needed_bytes).is_some_and(|room| whole.contains(&room)) {
            return Err(format!(
                "RDMA needs {} free in the buffer pool; configure a larger one",
                size(needed_bytes as u64)
            ));
        }
        Ok(Self { whole: whole.clone(), slots: own.carve(slots_bytes), own, slot_bytes })
    }
}

pub struct Memory {
    pools: Pools,
    region: Rc<Region>,
    annexes: RefCell<Vec<Rc<Region>>>,
    domain: Rc<Domain>,
}

impl Memory {
    pub fn register(domain: &Rc<Domain>, pools: Pools) -> io::Result<Self> {
        Ok(Self {
            region: pin(domain, pools.whole.clone())?,
            pools,
            annexes: RefCell::default(),
            domain: domain.clone(),
        })
    }

    pub fn own(&self) -> &Pool {
        &self.pools.own
    }

    pub fn is_in_pool(&self, data: &[u8]) -> bool {
        self.pools.whole.contains(data)
    }

    pub fn adopt(&self, buffer: Buffer) -> io::Result<Room> {
        let outside = || io::Error::other("a session's pool is not part of the registered one");
        self.region.room(buffer).ok_or_else(outside)
    }

    /// Whether receive buffers can go to connections beyond their due.
    pub fn has_slots_to_spare(&self) -> bool {
        self.pools.slots.free_bytes() > self.pools.slots.bytes() / 2
    }

    pub fn has_a_free_slot(&self) -> bool {
        self.pools.slots.free_bytes() >= self.pools.slot_bytes
    }

    /// A receive buffer, or other small room that may be held for long.
    pub fn slot(&self) -> io::Result<Room> {
        match self.pools.slots.try_allocate(self.pools.slot_bytes) {
            Some(buffer) => self.adopt(buffer),
            None => self.annexed(self.pools.slot_bytes),
        }
    }

    /// Room for the length of a call.
    pub async fn room(&self, len: usize) -> io::Result<Room> {
        patiently(|| {
            let in_a_slot = || {
                let Pools { slots, slot_bytes, .. } = &self.pools;
                let mut slot = (len <= *slot_bytes).then(|| slots.try_allocate(*slot_bytes))??;
                slot.truncate(len);
                Some(slot)
            };
            match self.pools.own.try_allocate(len).or_else(in_a_slot) {
                Some(buffer) => self.adopt(buffer),
                None => self.annexed(len),
            }
        })
        .await
    }

    /// Bytes that are not payload, where the device can read them.
    pub async fn span(&self, data: &Bytes) -> io::Result<Span> {
        match self.region.span(data) {
            Some(span) => Ok(span),
            None => Ok(self.room(data.len()).await?.fill(|room| room.copy_from_slice(data))),
        }
    }

    /// A payload in at most `max_spans` pieces. Segments from outside the pool are copied into it,
    /// and so are all of them if they are too many.
    pub async fn gather(&self, segments: &[Bytes], max_spans: usize) -> io::Result<Vec<Span>> {
        if segments.len() > max_spans {
            return Ok(vec![self.stage(segments.iter()).await?]);
        }
        let mut outside = segments.iter().filter(|segment| !self.is_in_pool(segment)).peekable();
        let mut staged = match outside.peek() {
            Some(_) => Some(self.stage(outside).await?),
            None => None,
        };
        let spans = segments.iter().filter_map(|segment| {
            let copy = || Some(staged.as_mut()?.split_to(segment.len()));
            self.region.span(segment).or_else(copy)
        });
        Ok(spans.collect())
    }

    async fn stage(&self, segments: impl Iterator<Item = &Bytes> + Clone) -> io::Result<Span> {
        let len = segments.clone().map(Bytes::len).sum();
        Counter::PAYLOAD_BYTES_COPIED.add(len);
        Ok(self.room(len).await?.fill(|mut room| {
            for segment in segments {
                let (front, rest) = room.split_at_mut(segment.len());
                front.copy_from_slice(segment);
                room = rest;
            }
        }))
    }

    fn annexed(&self, len: usize) -> io::Result<Room> {
        let take = |annex: &Rc<Region>| annex.room(annex.pool().try_allocate(len)?);
        let mut annexes = self.annexes.borrow_mut();
        if let Some(room) = annexes.iter().rev().find_map(take) {
            return Ok(room);
        }
        annexes.retain(|annex| Rc::strong_count(annex) > 1);
        let annex = pin(&self.domain, Pool::new(len.max(MIN_ANNEX_BYTES))?)?;
        let room = take(&annex).expect("a new annex holds what it was sized for");
        annexes.push(annex);
        Ok(room)
    }

    pub fn has_annexes(&self) -> bool {
        !self.annexes.borrow().is_empty()
    }

    pub fn release_idle_annexes(&self) {
        self.annexes.borrow_mut().retain(|annex| Rc::strong_count(annex) > 1);
    }
}

/// Repeats an attempt to get memory, which fails only when no more can be pinned, in the hope that
/// other calls end. The last error stands if they do not.
pub async fn patiently<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let mut first_failure = None;
    loop {
        match attempt() {
            Err(_) if first_failure.get_or_insert_with(now).elapsed() < STALL_LIMIT => {
                sleep(RETRY_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}

fn pin(domain: &Rc<Domain>, pool: Pool) -> io::Result<Rc<Region>> {
    let bytes = pool.bytes();
    Region::register(domain, pool).map_err(|error| cannot_pin(bytes, &error))
}

pub fn cannot_pin(bytes: usize, error: &io::Error) -> io::Error {
    let over_limit = matches!(error.raw_os_error(), Some(libc::ENOMEM | libc::EPERM));
    let cause = match locked_memory_limit().filter(|_| over_limit) {
        Some(limit) => format!(
            "the locked-memory limit is {}; raise it with \"ulimit -l unlimited\" \
             (memlock in /etc/security/limits.conf) or pass --transport tcp",
            size(limit)
        ),
        None => error.to_string(),
    };
    io::Error::other(format!("cannot pin {} for RDMA: {cause}", size(bytes as u64)))
}

fn size(bytes: u64) -> String {
    match bytes {
        ..0x10_0000 => format!("{} KiB", bytes.div_ceil(1 << 10)),
        _ => format!("{} MiB", bytes.div_ceil(1 << 20)),
    }
}
