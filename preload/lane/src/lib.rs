//! What the preload library and the mount share: *lanes*, and the requests that govern them.
//!
//! A lane is memory that one process shares with the mount, for one descriptor. A *writing* lane
//! takes writes, which the mount sends on even if the process dies. A *reading* lane says only that
//! the OSDs have all that the mount knows of the file. The mount may *stop* a lane at any moment,
//! and the process must then have it renewed or go through the kernel.
//!
//! The mount trusts nothing that it finds in a lane. The process's side allocates nothing, takes no
//! lock and leaves `errno` alone, since it runs inside `write`.

mod lane;
mod memory;
mod request;

pub use lane::{Draft, Lane, MAX_WRITE_BYTES, Record, stamp_ns};
pub use request::{Facts, IOCTL, Purpose, Request};

/// An attribute of every file on a mount, and of no other. It counts the bytes that took each way.
pub const TRAFFIC_XATTR: &std::ffi::CStr = c"system.penstock.traffic";
