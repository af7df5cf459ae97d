//! Write-behind: where written bytes wait, and how they become operations.
//!
//! The thread that writes copies its bytes into the file's [`Stage`], which is their only copy. The
//! shard takes them out a [`Batch`] at a time. A [`Budget`] bounds them across all files.

mod batch;
mod budget;
mod stage;
mod stretch;

pub(super) use batch::{Batch, Run, Written};
pub use budget::Backlog;
pub(super) use budget::Budget;
pub(super) use stage::{Stage, Writer};
pub(super) use stretch::Stretches;
