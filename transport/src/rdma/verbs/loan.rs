//! Memory that a peer may reach.

use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::{io, process};

use rdma_sys::{self as sys, ibv_access_flags as Access};

use super::{Domain, Extent, Room, Span, check, created};

/// Keep it until the peer has answered or its queue pair is gone.
pub struct Lent<T> {
    /// Before the memory, so that it is closed before that returns to the pool.
    window: Option<Window>,
    extent: Extent,
    memory: T,
}

/// A registration of the lent bytes and no others.
struct Window {
    raw: NonNull<sys::ibv_mr>,
    _domain: Rc<Domain>,
}

impl<T> Lent<T> {
    pub fn extent(&self) -> Extent {
        self.extent
    }

    pub fn memory(&self) -> &T {
        &self.memory
    }

    /// If the memory was confined, the peer can no longer reach it.
    pub fn take_back(self) -> T {
        drop(self.window);
        self.memory
    }

    fn open_window(&mut self, domain: &Rc<Domain>, access: Access) -> io::Result<()> {
        let Extent { address, bytes, .. } = self.extent;
        let start = ptr::with_exposed_provenance_mut(address as usize);
        // SAFETY: the bytes are those of `memory`, which outlives the window. The peer may write
        // only to a room, of whose bytes no reference is made until it has been taken back.
        let (raw, key) = unsafe {
            let raw = sys::ibv_reg_mr(domain.raw.as_ptr(), start, bytes as usize, access.0 as i32);
            let raw = created(raw)?;
            (raw, raw.as_ref().rkey)
        };
        self.window = Some(Window { raw, _domain: domain.clone() });
        self.extent.key = key;
        Ok(())
    }
}

impl Lent<Span> {
    /// Under the key of its whole region.
    pub fn span(span: Span) -> Self {
        Self { window: None, extent: span.lend(), memory: span }
    }

    /// Lends it instead under a key of its own, for reading through the queue pairs of `domain`.
    pub fn confine(&mut self, domain: &Rc<Domain>) -> io::Result<()> {
        self.open_window(domain, Access::IBV_ACCESS_REMOTE_READ)
    }
}

impl Lent<Room> {
    /// Under the key of its whole region.
    pub fn room(room: Room) -> Self {
        Self { window: None, extent: room.lend(), memory: room }
    }

    /// Wipes it, and lends it instead under a key of its own, to the queue pairs of `domain`.
    pub fn confine(&mut self, domain: &Rc<Domain>) -> io::Result<()> {
        self.memory.wipe();
        let access = Access::IBV_ACCESS_LOCAL_WRITE
            | Access::IBV_ACCESS_REMOTE_READ
            | Access::IBV_ACCESS_REMOTE_WRITE;
        self.open_window(domain, access)
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: no request of ours names the window, and a peer's that does fails from now on.
        if let Err(error) = check(unsafe { sys::ibv_dereg_mr(self.raw.as_ptr()) }) {
            // The memory is about to be read and used again, and the peer can still reach it.
            tracing::error!("cannot take back memory that was lent over RDMA: {error}");
            process::abort();
        }
    }
}
