//! A data server: it serves any range of any file over LIOP, and keeps only open `descriptors`.
//!
//! The object numbered `n` of a file is its stretch from `n` times the object size on.
//!
//! A write is answered once the proxy's `fdatasync`, at the client's flush, is sure to make it
//! durable whatever becomes of this process. That is so of a direct write, which has left this
//! node, and of a buffered one if the proxy shares this page cache. Any other is flushed here first.

mod descriptor;
mod descriptors;
mod holes;
mod lease;
mod locator;
mod process;
mod server;
mod standing;
mod v1;

use penstock_liop::Fid;
use penstock_p9p::{Handle, Inode, Striping};

pub use self::process::run_data_server;

fn object_bytes() -> u64 {
    Striping::default().object_size.into()
}

/// Where the object begins in its file.
fn start_of(fid: Fid) -> u64 {
    u64::from(fid.object) * object_bytes()
}

fn handle_of(fid: Fid) -> Handle {
    Handle { inode: Inode(fid.file), generation: fid.generation }
}
