//! Registered memory, and the pieces of it that requests and peers are given.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use penstock_runtime::{Buffer, Pool};
use rdma_sys::{self as sys, ibv_access_flags as Access};

use super::{Domain, created};

/// A pool, pinned. Its key works only through a queue pair that grants remote access.
pub struct Region {
    raw: NonNull<sys::ibv_mr>,
    local_key: u32,
    remote_key: u32,
    pool: Pool,
    _domain: Rc<Domain>,
}

/// Memory as a peer names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Extent {
    pub address: u64,
    pub bytes: u32,
    pub key: u32,
}

/// Registered bytes for the device to read.
#[derive(Clone)]
pub struct Span {
    data: Bytes,
    region: Rc<Region>,
}

/// A registered buffer for the device to fill. Only its sole owner can get at the bytes.
pub struct Room {
    buffer: Buffer,
    /// Taken once, so that no reference to the bytes is made while the device writes them.
    addresses: Range<*mut u8>,
    region: Rc<Region>,
}

impl Region {
    pub fn register(domain: &Rc<Domain>, pool: Pool) -> io::Result<Rc<Self>> {
        let access = Access::IBV_ACCESS_LOCAL_WRITE
            | Access::IBV_ACCESS_REMOTE_READ
            | Access::IBV_ACCESS_REMOTE_WRITE;
        let start = pool.addresses().start.cast();
        // SAFETY: the region keeps the pool mapped for as long as it is registered.
        let (raw, keys) = unsafe {
            let raw = sys::ibv_reg_mr(domain.raw.as_ptr(), start, pool.bytes(), access.0 as i32);
            let raw = created(raw)?;
            (raw, raw.as_ref())
        };
        Ok(Rc::new(Self {
            raw,
            local_key: keys.lkey,
            remote_key: keys.rkey,
            pool,
            _domain: domain.clone(),
        }))
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// `None` if the data lies outside the region.
    pub fn span(self: &Rc<Self>, data: &Bytes) -> Option<Span> {
        self.pool.contains(data).then(|| Span { data: data.clone(), region: self.clone() })
    }

    /// `None` if the buffer lies outside the region.
    pub fn room(self: &Rc<Self>, mut buffer: Buffer) -> Option<Room> {
        self.pool.contains(&buffer).then(|| Room {
            addresses: buffer.as_mut_ptr_range(),
            buffer,
            region: self.clone(),
        })
    }

    fn entry(&self, start: *const u8, len: usize) -> sys::ibv_sge {
        sys::ibv_sge {
            addr: start.expose_provenance() as u64,
            length: len as u32,
            lkey: self.local_key,
        }
    }

    fn extent(&self, entry: sys::ibv_sge) -> Extent {
        Extent { address: entry.addr, bytes: entry.length, key: self.remote_key }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: each posted request holds the regions that it names, so none names this one.
        unsafe { sys::ibv_dereg_mr(self.raw.as_ptr()) };
    }
}

impl Span {
    pub fn len(&self) -> usize {
        self.data.len()
    }

    /// Takes the first `len` bytes off the span.
    pub fn split_to(&mut self, len: usize) -> Self {
        Self { data: self.data.split_to(len), region: self.region.clone() }
    }

    /// Lends the bytes to a peer. Keep the span until it has answered or its queue pair is gone.
    pub fn lend(&self) -> Extent {
        self.region.extent(self.entry())
    }

    pub(super) fn entry(&self) -> sys::ibv_sge {
        self.region.entry(self.data.as_ptr(), self.len())
    }
}

impl Room {
    pub fn len(&self) -> usize {
        self.addresses.end.addr() - self.addresses.start.addr()
    }

    /// Lends the room to a peer. Keep it until the peer has answered or its queue pair is gone.
    pub fn lend(&self) -> Extent {
        self.region.extent(self.entry(0..self.len()))
    }

    /// The first eight bytes, which a peer may be writing.
    pub fn peek(&self) -> u64 {
        assert!(self.len() >= size_of::<u64>());
        // SAFETY: the bytes are the room's and start on a page, and any value is a valid number.
        unsafe { self.addresses.start.cast::<u64>().read_volatile() }
    }

    pub fn truncate(&mut self, len: usize) {
        self.buffer.truncate(len);
        self.addresses = self.buffer.as_mut_ptr_range();
    }

    pub(super) fn wipe(&mut self) {
        self.buffer.fill(0);
        self.addresses = self.buffer.as_mut_ptr_range();
    }

    pub fn into_buffer(self) -> Buffer {
        self.buffer
    }

    /// Has the processor fill the room, for the device to read.
    pub fn fill(mut self, write: impl FnOnce(&mut [u8])) -> Span {
        write(&mut self.buffer);
        Span { data: self.buffer.freeze(), region: self.region }
    }

    pub(super) fn entry(&self, part: Range<usize>) -> sys::ibv_sge {
        assert!(part.start < part.end && part.end <= self.len());
        let start = self.addresses.start.wrapping_add(part.start);
        self.region.entry(start, part.len())
    }
}
