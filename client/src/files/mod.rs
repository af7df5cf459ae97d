//! Files, for the tasks of one shard. [`Client`](crate::Client) offers the same to plain threads.
//!
//! Names and attributes come from the file system's proxies, and data moves straight to and from the
//! OSDs. `docs/consistency.md` says what is guaranteed.

mod append;
mod capabilities;
mod contents;
mod encryption;
mod fetch;
mod file;
mod filesystem;
mod holdings;
mod layouts;
mod lending;
mod line;
mod link;
mod locks;
mod namespace;
mod path;
mod proxies;
mod read_ahead;
pub mod relay;
mod remote_file;
mod sparse;
mod write_behind;

use std::ops::Range;

pub use append::Piece;
pub use encryption::{DATASET_KEY_VARIABLE, Keyring, key_file};
pub use file::File;
pub use filesystem::{Buffers, FileSystem};
pub use layouts::NamedLayout;
#[doc(hidden)]
pub use line::{Connection, Line};
pub use namespace::Name;
pub use remote_file::RemoteFile;
pub use sparse::{Allocation, Sought};
pub use write_behind::Backlog;

/// The most that a writer hands over before it heeds back-pressure.
pub const MAX_WRITE_BYTES: usize = 1 << 20;
/// The most that one read returns.
pub const MAX_READ_BYTES: usize = penstock_transport::MAX_PAYLOAD_BYTES;

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}
