//! Reading directories. A cookie is the tree's own offset, moved up to leave room for the dots.

use std::mem::MaybeUninit;

use penstock_p9p::{Cookie, Entry, Inode, Listing};
use rustix::fs::{OFlags, RawDir, SeekFrom, seek};
use rustix::io::{Errno, Result};

use super::{Catalog, Found};
use crate::tree::require;

const MAX_ENTRIES: u16 = 1024;
const BUFFER_BYTES: usize = 16 << 10;
/// It stands for the highest offsets, one of which is how ext4 marks the end.
const LAST: Cookie = Cookie(Cookie::END.0 - 1);

impl Catalog {
    pub fn list(&self, directory: Inode, after: Cookie, limit: u16) -> Result<Listing> {
        let directory = self.reach(directory)?;
        let reading = directory.node.open(OFlags::RDONLY | OFlags::DIRECTORY)?;
        let limit = usize::from(limit.clamp(1, MAX_ENTRIES));
        let entry = |cookie, name: &[u8], file: &Found| {
            Ok::<_, Errno>(Entry { cookie, attributes: self.describe(file)?, name: name.into() })
        };
        let mut entries = Vec::new();
        if after < Cookie::DOT {
            entries.push(entry(Cookie::DOT, b".", &directory)?);
        }
        if after < Cookie::DOT_DOT && entries.len() < limit {
            entries.push(entry(Cookie::DOT_DOT, b"..", &self.parent(&directory)?)?);
        }

        let mut is_last = after >= LAST;
        if !is_last {
            seek(&reading, SeekFrom::Start(after.0.saturating_sub(Cookie::DOT_DOT.0)))?;
        }
        let mut buffer = [MaybeUninit::uninit(); BUFFER_BYTES];
        let mut names = RawDir::new(&reading, &mut buffer);
        while !is_last && entries.len() < limit {
            let Some(next) = names.next().transpose()? else {
                is_last = true;
                break;
            };
            let (name, offset) = (next.file_name().to_bytes(), next.next_entry_cookie());
            require(offset < Cookie::END.0, Errno::OVERFLOW)?;
            if matches!(name, b"." | b"..") {
                continue;
            }
            let cookie = LAST.min(Cookie(offset + Cookie::DOT_DOT.0));
            match self.find(&directory, name).and_then(|file| entry(cookie, name, &file)) {
                // It has gone since, or is an orphan or a mount point.
                Err(Errno::NOENT | Errno::STALE | Errno::XDEV) => {}
                found => entries.push(found?),
            }
        }
        Ok(Listing { entries: entries.into(), is_last })
    }
}
