//! An open device, its limits, and a protection domain on it.

use std::ffi::CStr;
use std::ptr::NonNull;
use std::{io, mem};

use borsh::{BorshDeserialize, BorshSerialize};
use rdma_sys as sys;

use super::{check, created};

/// A device as librdmacm opened it, for all threads and for the life of the process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Context(pub(super) NonNull<sys::ibv_context>);

impl Context {
    pub fn name(self) -> String {
        // SAFETY: an open context keeps its device, whose name is a C string.
        let name = unsafe { CStr::from_ptr((*self.0.as_ref().device).name.as_ptr()) };
        name.to_string_lossy().into_owned()
    }
}

/// A packet size as verbs number them: 1 for 256 bytes, up to 5 for 4096.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Mtu(pub(super) u8);

impl Mtu {
    pub fn bytes(self) -> usize {
        128 << self.0.min(5)
    }
}

pub struct Domain {
    pub(super) raw: NonNull<sys::ibv_pd>,
    pub(super) context: Context,
    pub(super) limits: sys::ibv_device_attr,
}

impl Domain {
    pub fn new(context: Context) -> io::Result<Self> {
        // SAFETY: the context is open, and zeroes are valid for the attributes, which are numbers.
        unsafe {
            let mut limits = mem::zeroed();
            check(sys::ibv_query_device(context.0.as_ptr(), &mut limits))?;
            Ok(Self { raw: created(sys::ibv_alloc_pd(context.0.as_ptr()))?, context, limits })
        }
    }

    pub fn context(&self) -> Context {
        self.context
    }

    /// RDMA READs that one connection may have on the wire, at either end.
    pub fn read_depth(&self) -> u8 {
        let limits = &self.limits;
        limits.max_qp_rd_atom.min(limits.max_qp_init_rd_atom).clamp(1, 16) as u8
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // SAFETY: all that was made in the domain held it, and so is gone.
        unsafe { sys::ibv_dealloc_pd(self.raw.as_ptr()) };
    }
}
