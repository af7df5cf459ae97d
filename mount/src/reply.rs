//! Answers to the kernel, and how long it may keep them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    Generation, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};
use penstock_client::Error;
use penstock_p9p::{Attributes, Errno, Listing, Space};

use crate::attributes::Numbering;

/// For attributes. A name is looked up each time it is used: one that another node had renamed or
/// removed would send writes to the wrong file.
pub const CACHE: Duration = Duration::from_secs(1);
/// Inode numbers are never reused.
pub const GENERATION: Generation = Generation(0);

/// Attributes, and how long the kernel may keep them.
pub struct Cached {
    pub attributes: Attributes,
    pub life: Duration,
}

pub trait Refuse: Send + Sized + 'static {
    fn refuse(self, error: Error);
}

/// A reply that can be made from a `T`.
pub trait Reply<T>: Refuse {
    fn accept(self, answer: T, numbering: Numbering);

    fn send(self, outcome: Result<T, Error>, numbering: Numbering) {
        match outcome {
            Ok(answer) => self.accept(answer, numbering),
            Err(error) => self.refuse(error),
        }
    }
}

macro_rules! refusable {
    ($($reply:ty),*) => {$(
        impl Refuse for $reply {
            fn refuse(self, error: Error) {
                self.error(errno(&error));
            }
        }
    )*};
}

refusable!(
    ReplyAttr,
    ReplyCreate,
    ReplyData,
    ReplyDirectory,
    ReplyEmpty,
    ReplyEntry,
    ReplyIoctl,
    ReplyLock,
    ReplyLseek,
    ReplyOpen,
    ReplyStatfs,
    ReplyWrite,
    ReplyXattr
);

fn errno(error: &Error) -> fuser::Errno {
    if !matches!(error, Error::Refused(_)) {
        tracing::warn!("{error}");
    }
    // The kernel discards a reply with a number from 512 up, and its caller would wait for ever.
    let number = Some(error.errno()).filter(|errno| (1..512).contains(&errno.0));
    fuser::Errno::from_i32(number.unwrap_or(Errno::EIO).0 as i32)
}

impl Reply<()> for ReplyEmpty {
    fn accept(self, (): (), _: Numbering) {
        self.ok();
    }
}

impl Reply<u32> for ReplyWrite {
    fn accept(self, bytes: u32, _: Numbering) {
        self.written(bytes);
    }
}

impl Reply<u64> for ReplyLseek {
    fn accept(self, offset: u64, _: Numbering) {
        self.offset(offset as i64);
    }
}

impl<T: AsRef<[u8]>> Reply<T> for ReplyData {
    fn accept(self, data: T, _: Numbering) {
        self.data(data.as_ref());
    }
}

impl Reply<Cached> for ReplyAttr {
    fn accept(self, Cached { attributes, life }: Cached, numbering: Numbering) {
        self.attr(&life, &numbering.describe(&attributes));
    }
}

impl Reply<Cached> for ReplyEntry {
    fn accept(self, Cached { attributes, life }: Cached, numbering: Numbering) {
        let described = numbering.describe(&attributes);
        self.entry_with_ttls(&life, &Duration::ZERO, &described, GENERATION);
    }
}

impl Reply<Listing> for ReplyDirectory {
    fn accept(mut self, listing: Listing, numbering: Numbering) {
        for entry in listing.entries.iter() {
            let described = numbering.describe(&entry.attributes);
            let name = OsStr::from_bytes(&entry.name);
            if self.add(described.ino, entry.cookie.0, described.kind, name) {
                break;
            }
        }
        self.ok();
    }
}

impl Reply<Space> for ReplyStatfs {
    fn accept(self, space: Space, _: Numbering) {
        self.statfs(
            space.blocks,
            space.free_blocks,
            space.available_blocks,
            space.files,
            space.free_files,
            space.block_bytes,
            space.max_name_bytes,
            space.block_bytes,
        );
    }
}

/// The value, and the room that the caller has for it. With no room, it asks for the length.
impl Reply<(Vec<u8>, u32)> for ReplyXattr {
    fn accept(self, (value, room_bytes): (Vec<u8>, u32), _: Numbering) {
        match room_bytes as usize {
            0 => self.size(value.len() as u32),
            room_bytes if value.len() <= room_bytes => self.data(&value),
            _ => self.refuse(Errno::ERANGE.into()),
        }
    }
}
