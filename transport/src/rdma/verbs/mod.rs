//! Safe wrappers over libibverbs and librdmacm. All of the crate's `unsafe` is here.
//!
//! Two rules make them safe. Each object holds an `Rc` of those it was made from, and Rust runs a
//! destructor before it drops the fields, so the order of destruction is always queue pair, then
//! receive and completion queues, then regions, then the domain. And a queue owns the memory of
//! each request posted to it, until the completion comes or the queue has been destroyed.

mod cm;
mod completion;
mod domain;
mod loan;
mod queue_pair;
mod receive_queue;
mod region;

use std::io;
use std::ptr::{self, NonNull};

pub use cm::{CmId, Event, Offer};
pub use completion::{Completion, CompletionQueue};
pub use domain::{Context, Domain, Mtu};
pub use loan::Lent;
pub use queue_pair::{QueuePair, Role, SEND_QUEUE_DEPTH, Work};
pub use receive_queue::ReceiveQueue;
pub use region::{Extent, Region, Room, Span};

/// Says why this node cannot use RDMA, if it cannot.
pub fn probe() -> Result<(), &'static str> {
    // Without a library, each of its functions fails with this error.
    let is_unloaded = |error: &io::Error| error.raw_os_error() == Some(libc::EOPNOTSUPP);
    match has_devices() {
        Ok(true) => {}
        Err(error) if is_unloaded(&error) => {
            return Err("libibverbs is not installed; RDMA needs the rdma-core libraries");
        }
        _ => {
            return Err(
                "this node has no RDMA device; load its driver and rdma-core's provider, until `ibv_devices` lists it",
            );
        }
    }
    match CmId::new() {
        Ok(_) => Ok(()),
        Err(error) if is_unloaded(&error) => {
            Err("librdmacm is not installed; RDMA needs the rdma-core libraries")
        }
        Err(_) => Err("cannot open /dev/infiniband/rdma_cm; load the rdma_ucm kernel module"),
    }
}

fn has_devices() -> io::Result<bool> {
    // SAFETY: the count is optional. The list ends with a null, and is freed once, after use.
    unsafe {
        let list = created(rdma_sys::ibv_get_device_list(ptr::null_mut()))?;
        let found = !list.read().is_null();
        rdma_sys::ibv_free_device_list(list.as_ptr());
        Ok(found)
    }
}

fn created<T>(object: *mut T) -> io::Result<NonNull<T>> {
    NonNull::new(object).ok_or_else(io::Error::last_os_error)
}

/// libibverbs returns the error number itself. librdmacm returns -1 and sets `errno`.
fn check(status: i32) -> io::Result<()> {
    match status {
        0 => Ok(()),
        1.. => Err(io::Error::from_raw_os_error(status)),
        _ => Err(io::Error::last_os_error()),
    }
}
