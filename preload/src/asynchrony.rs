//! Whether the program uses libaio or io_uring.
//!
//! The kernel ends such a read at the size that it knows, without asking the mount. Neither has a
//! function that must be called, so the signs are sought in `/proc`.

use std::ffi::CStr;
use std::mem::MaybeUninit;

use rustix::fs::{self, Mode, OFlags, RawDir};
use rustix::io::{self, Result};

const RING_LINK: &[u8] = b"anon_inode:[io_uring]";
const CONTEXT_MAPPING: &[u8] = b"/[aio]";
const BUFFER_BYTES: usize = 2048;

/// If in doubt, it does.
pub fn is_in_use() -> bool {
    has_ring().unwrap_or(true) || has_context().unwrap_or(true)
}

fn has_ring() -> Result<bool> {
    let folder = fs::open(c"/proc/thread-self/fd", OFlags::CLOEXEC, Mode::empty())?;
    let (mut buffer, mut link) = ([MaybeUninit::uninit(); BUFFER_BYTES], [0; RING_LINK.len()]);
    let mut entries = RawDir::new(&folder, &mut buffer);
    while let Some(entry) = entries.next() {
        let bytes = fs::readlinkat_raw(&folder, entry?.file_name(), &mut link[..]);
        if bytes.is_ok_and(|bytes| link[..bytes] == *RING_LINK) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn has_context() -> Result<bool> {
    // No process on the node has one, as a rule, and a long list of mappings is slow to read.
    if !contains(c"/proc/sys/fs/aio-nr", |text| text != b"0\n")? {
        return Ok(false);
    }
    let has_mapping =
        |text: &[u8]| text.windows(CONTEXT_MAPPING.len()).any(|it| it == CONTEXT_MAPPING);
    contains(c"/proc/self/maps", has_mapping)
}

/// Whether `is_found` holds for any piece of the file. Each begins with the end of the one before.
fn contains(path: &CStr, is_found: impl Fn(&[u8]) -> bool) -> Result<bool> {
    let file = fs::open(path, OFlags::CLOEXEC, Mode::empty())?;
    let (mut buffer, mut kept_bytes) = ([0; BUFFER_BYTES], 0);
    loop {
        let end = kept_bytes + io::read(&file, &mut buffer[kept_bytes..])?;
        if end == kept_bytes || is_found(&buffer[..end]) {
            return Ok(end > kept_bytes);
        }
        kept_bytes = end.min(CONTEXT_MAPPING.len());
        buffer.copy_within(end - kept_bytes..end, 0);
    }
}
