//! The FUSE mount: the kernel's requests, passed to a [`penstock_client::Client`].
//!
//! A few threads take requests from the kernel. They copy written data into the client's pool and
//! hand all else to the client's shard, which replies, so none of them waits for the network. The
//! crate keeps no names and no data, and speaks to no daemon itself.

#![forbid(unsafe_code)]

mod attributes;
mod background;
mod bypass;
mod caller;
mod data;
mod dispatch;
mod error;
pub mod layout;
mod layout_text;
mod lock_flags;
mod locks;
mod mount;
mod mount_point;
mod open_files;
mod page_cache;
mod pipes;
mod reply;
mod server;
mod signals;
mod sparse;
mod writers;
mod xattr;

pub use background::Background;
pub use error::Error;
pub use mount::{Access, Mount, try_mounting};
pub use mount_point::{clear_dead, server_of, unmount};
