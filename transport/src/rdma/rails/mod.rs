//! Using several ports for one connection.
//!
//! Every call and reply is a SEND on the connection's first link, so their order, the credits and
//! the session are as with one port. A rail is a further link that carries only RDMA READs and
//! WRITEs: the caller lends a call's memory on one rail, and names it in the call.
//!
//! A server that is not trusted with the caller's pool gets one confined rail, and no others.
//!
//! The server opens `doors` on its other ports. The caller finds `paths` to them and keeps a
//! `bundle` of rails, which meet again in the server's `junction`.

mod bundle;
mod doors;
mod junction;
mod paths;

pub use bundle::{Booking, Bundle};
pub use doors::Doors;
pub use junction::Junction;

/// The most links of one connection, its first included.
pub const MAX_RAILS: usize = 8;
/// The number by which a call names the first link.
const FIRST_RAIL: u16 = 0;
