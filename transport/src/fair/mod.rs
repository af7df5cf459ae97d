//! What keeps one client from starving the others, on TCP and RDMA alike.
//!
//! A listener's `hall` bounds its connections. Each is a `patron`, which gets room in the pool by
//! `shares`, and must keep up a `pace` while others wait for room.

mod hall;
mod pace;
mod patron;
mod shares;

pub use hall::{Hall, Seat};
pub use pace::{PACE_STEP_BYTES, Pace};
pub use patron::{Commons, Order, Patron};
pub(crate) use shares::Waits;
pub use shares::{Account, Share, Shares};
