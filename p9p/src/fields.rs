//! The compound fields of the calls that name files by number.

use std::ops::BitOr;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Attributes, Errno, Handle, Inode, Layout, Mode, Pass, Short, Text, Time};

/// The flags of open(2), in Linux's generic numbering. Those not named here are ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct OpenFlags(pub u32);

impl OpenFlags {
    pub const READ_ONLY: Self = Self(0);
    pub const WRITE_ONLY: Self = Self(1);
    pub const READ_WRITE: Self = Self(2);
    /// The kernel's `FMODE_EXEC`: it needs leave to execute, in place of leave to read.
    pub const EXECUTE: Self = Self(0o40);
    pub const EXCLUSIVE: Self = Self(0o200);
    pub const TRUNCATE: Self = Self(0o1000);

    pub fn reads(self) -> bool {
        self.0 & 3 != Self::WRITE_ONLY.0
    }

    pub fn writes(self) -> bool {
        self.0 & 3 != Self::READ_ONLY.0
    }

    pub fn contains(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }
}

impl BitOr for OpenFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Names one opening of a file within a session. The client chooses it, below 2⁶³.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct OpenId(pub u64);

/// All that a client needs to read and write a file on the OSDs.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Opened {
    /// The handle is [`Attributes::handle`].
    pub attributes: Attributes,
    pub layout: Layout,
    /// Opaque, to be shown to the OSDs. It is empty for a key that needs none.
    pub capability: Text,
}

/// The answer to HWALK.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Located {
    pub handle: Handle,
    pub layout: Layout,
}

/// A file that was open when the last connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Held {
    pub open: OpenId,
    pub inode: Inode,
    pub flags: OpenFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Closing {
    /// Every write has landed and been reported.
    Clean,
    /// The objects may hold bytes beyond the size that was reported.
    WritesFailed,
}

/// What writes do to their file's set-user-id and set-group-id bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum SetId {
    Keep,
    /// They were made without the privilege to keep them.
    Clear,
}

/// What a new name is to stand for.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Node {
    Directory {
        permissions: u32,
    },
    Symlink {
        target: Text,
    },
    /// As mknod(2): a regular file, device, FIFO or socket.
    Special {
        mode: Mode,
        device: u64,
    },
    /// A hard link.
    Link {
        inode: Inode,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Removal {
    /// unlink(2).
    NonDirectory,
    /// rmdir(2).
    Directory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum NewTime {
    /// By the server's clock.
    Now,
    At(Time),
}

/// The attributes to set, all or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// Finish and report this session's writes to the file first.
    pub size: Option<u64>,
    pub accessed: Option<NewTime>,
    pub modified: Option<NewTime>,
    /// Of a directory only: for the files that are made in and below it from now on.
    pub layout: Option<NewLayout>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum NewLayout {
    /// That of the nearest ancestor with one of its own, now and as that changes.
    Inherited,
    Own(Layout),
}

/// Where a layout comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Origin {
    /// It is no directory, and has had the layout since it was made.
    File,
    /// It was set on this directory.
    Directory,
    /// It was set on the directory this many levels up. The parent is one.
    Ancestor { levels: u16 },
    /// No directory above has one, so it is the file system's.
    Default,
}

/// The answer to [`Question::Layout`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct TracedLayout {
    pub layout: Layout,
    pub origin: Origin,
}

impl TracedLayout {
    pub fn encode(&self) -> Vec<u8> {
        borsh::to_vec(self).expect("its fields have fixed sizes")
    }

    pub fn decode(answer: &[u8]) -> Result<Self, Errno> {
        borsh::from_slice(answer).map_err(|_| Errno::EPROTO)
    }
}

/// A place in a directory, below 2⁶³. It holds whatever else is added or removed, and on any proxy.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Cookie(pub u64);

impl Cookie {
    pub const START: Self = Self(0);
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Entry {
    /// Where to go on from, after this entry.
    pub cookie: Cookie,
    pub attributes: Attributes,
    pub name: Text,
}

impl Entry {
    /// The most that one takes on the wire, with its pass.
    pub(crate) const MAX_BYTES: usize = 8 + 105 + 2 + crate::MAX_NAME_BYTES + Pass::BYTES;
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Listing {
    pub entries: Short<Entry>,
    /// Whether the directory ends with these.
    pub is_last: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Question {
    /// readlink(2).
    Target,
    Xattr {
        name: Text,
    },
    /// The names of the extended attributes, each ended by a zero byte.
    XattrNames,
    /// A [`TracedLayout`]. That of a directory is the one that a new file in it would get.
    Layout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum XattrMode {
    Either,
    Create,
    Replace,
}

/// statfs(2), laid out as `Rstatfs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Space {
    pub magic: u32,
    pub block_bytes: u32,
    pub blocks: u64,
    pub free_blocks: u64,
    pub available_blocks: u64,
    pub files: u64,
    pub free_files: u64,
    pub id: u64,
    pub max_name_bytes: u32,
}
