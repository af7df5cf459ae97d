//! Telling a file from every other, including a later one with its inode number.

use std::io;
use std::os::fd::AsRawFd;

use borsh::{BorshDeserialize, BorshSerialize};
use rustix::fs::{StatxFlags, fstatfs};
use rustix::io::{Errno, Result};
use xxhash_rust::xxh3::xxh3_128;

use super::Node;

const MAX_HANDLE_BYTES: usize = libc::MAX_HANDLE_SZ as usize;
const FUSE_MAGIC: u32 = 0x6573_5546;

/// A hash, the same on every node that has the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Identity(pub u128);

#[derive(Clone, Copy)]
pub(super) enum Naming {
    /// By name_to_handle_at(2), which needs no privilege. A handle holds the inode's generation.
    Handle { flags: i32 },
    /// By the inode number and the time of birth, for a file system that gives no lasting handles.
    Birth,
}

/// A `struct file_handle`.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; MAX_HANDLE_BYTES],
}

impl Naming {
    pub fn choose(root: &Node) -> Result<Self> {
        // Its handles last only as long as the kernel caches the inode.
        if fstatfs(root)?.f_type as u32 == FUSE_MAGIC {
            return Ok(Self::Birth);
        }
        let mut handles = [0, libc::AT_HANDLE_FID].into_iter().map(|flags| Self::Handle { flags });
        Ok(handles.find(|naming| naming.identify(root).is_ok()).unwrap_or(Self::Birth))
    }

    pub fn identify(self, node: &Node) -> Result<Identity> {
        let hash = match self {
            Self::Handle { flags } => {
                let Handle { len, bytes, .. } = handle_of(node, flags)?;
                xxh3_128(bytes.get(..len as usize).ok_or(Errno::OVERFLOW)?)
            }
            Self::Birth => {
                let number = node.glimpse(StatxFlags::INO)?.stx_ino;
                let (seconds, nanoseconds) = node.birth()?.unwrap_or_default();
                let words = [number, seconds as u64, nanoseconds.into()];
                xxh3_128(words.map(u64::to_le_bytes).as_flattened())
            }
        };
        Ok(Identity(hash))
    }
}

#[expect(unsafe_code, reason = "neither rustix nor nix has this call")]
fn handle_of(node: &Node, flags: i32) -> Result<Handle> {
    let mut handle = Handle { len: MAX_HANDLE_BYTES as u32, kind: 0, bytes: [0; MAX_HANDLE_BYTES] };
    let (fd, flags, mut mount) = (node.0.as_raw_fd(), flags | libc::AT_EMPTY_PATH, 0);
    // SAFETY: `handle` has the kernel's layout, and as much room as its `len` says.
    let result = unsafe {
        libc::name_to_handle_at(fd, c"".as_ptr(), (&raw mut handle).cast(), &mut mount, flags)
    };
    match result {
        0 => Ok(handle),
        _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}
