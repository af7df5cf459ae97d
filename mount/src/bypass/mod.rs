//! The mount's side of the preload library, whose reads and writes do not pass through the kernel.
//!
//! Whatever the kernel does ask about a file first takes in the writes that wait in the file's
//! [`Lanes`], and stops those lanes that it would make wrong. So the library need not know what
//! else its program does.

mod kernel;
mod lanes;
mod requests;
mod traffic;

pub use lanes::{Lanes, Stop, Ways};
pub use traffic::{Traffic, Way};
