//! The namespace as key-value pairs: every key, and the record under it.
//!
//! ```text
//! subject   tag  then                 value
//! inode     a                         File
//!           e    cookie[8] name       Inode        a directory's entries
//!           k    client[8]                          a client that may hold locks on it
//!           l                         Layout       of a directory that was given one
//!           t                         target       of a symbolic link
//!           w                         Writing      if objects may reach past File::reach_bytes
//!           x    name                 value        extended attributes
//! header    A    client[8] slot[1]    Answer       the last in each slot
//!           C                         Common       the same in every district
//!           N    district[1]          Inode        the last that was made here, for that district
//!           R    inode[8]                          files with no name, to be reclaimed
//!           S    inode[8]                          directories to be spread
//!           T    inode[8]                          files whose objects are yet to be cut
//! ```
//!
//! A file's keys are in its home district, but for the `a` and `e` of a directory's other fragments.
//! Numbers in keys are big-endian. Values are `borsh`.

use std::ops::Range;

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_liop::Epoch;
use penstock_p9p::{
    Attributes, ClientId, Cookie, District, FilesystemId, Inode, Layout, RequestId, Revision, Time,
};

use crate::database::Key;

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct File {
    pub attributes: Attributes,
    /// Of a regular file's data, or of the files that are made in a directory.
    pub layout: Layout,
    /// A directory's `layout` is right only while this is the current one.
    pub layout_as_of: LayoutVersion,
    pub entries: Entries,
    /// A directory in which it has a name. It is its own if it is the root, or has lost one of
    /// several names.
    pub parent: Inode,
    /// The furthest that any write has been reported to reach, or that a writer that was given up on
    /// could. Truncation does not lower it.
    pub reach_bytes: u64,
    /// When the modification time was last set outright.
    pub modified_set_at: Time,
    /// While this is set, nobody may see the file, or once it has failed, add to it.
    pub pending_cut: Option<Cut>,
    /// Writes that were made under an earlier one may have been lost to a cut that came late.
    pub oldest_sound_revision: Revision,
    /// Of a directory: the levels of directories that may lie below it.
    pub headroom: u16,
}

/// Of a directory. Each of its fragments has its own.
#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub struct Entries {
    /// It means nothing once the directory is spread.
    pub count: u32,
    /// Entries from this cookie on are still at home. A copy may have an earlier one than the
    /// home has, but never one that disowns its own entries.
    pub moved_below: Cookie,
    /// In a copy: the subdirectories that were made in its fragment, less those removed.
    pub added_links: i32,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Common {
    pub districts: u8,
    pub layouts: LayoutVersion,
}

/// It grows whenever a directory may have come to inherit another layout.
#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct LayoutVersion(pub u64);

/// An intent to take out of a file's objects all that lies past `kept_bytes`.
#[derive(Clone, Copy, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Cut {
    pub kept_bytes: u64,
    /// No object lies past this, if that is known.
    pub reach_bytes: Option<u64>,
    pub has_failed: bool,
}

#[derive(Clone, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Writing {
    /// These clients have it open for writing.
    By(BTreeSet<ClientId>),
    /// Opened for writing in this term, by too many to name or by one that gave no name. Seen from
    /// a later term, it is as good as abandoned.
    InTerm(Epoch),
    /// A writer went away without reporting all that it wrote.
    Abandoned,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Answer {
    pub sequence: u64,
    pub given_at: Time,
    pub encoded: Vec<u8>,
}

fn key(inode: Inode, tag: u8, then: &[u8]) -> Key {
    Key { district: inode.home(), subject: inode.0, rest: [&[tag], then].concat() }
}

fn tagged(inode: Inode, tag: u8) -> Range<Key> {
    key(inode, tag, &[])..key(inode, tag + 1, &[])
}

/// The number that follows a key's tag, and what follows that.
fn split_number(key: &Key) -> (u64, &[u8]) {
    let split = after_tag(key).split_first_chunk();
    split.map_or((0, &[]), |(number, rest)| (u64::from_be_bytes(*number), rest))
}

fn after_tag(key: &Key) -> &[u8] {
    key.rest.get(1..).unwrap_or_default()
}

pub fn file(inode: Inode) -> Key {
    key(inode, b'a', &[])
}

/// The record of a file or, away from its home, the copy of a directory's.
pub fn file_in(district: District, inode: Inode) -> Key {
    Key { district, ..file(inode) }
}

pub fn entry(district: District, directory: Inode, name: &[u8]) -> Key {
    let then = [&Cookie::of(name).0.to_be_bytes(), name].concat();
    Key { district, ..key(directory, b'e', &then) }
}

pub fn entries(district: District, directory: Inode, cookies: Range<Cookie>) -> Range<Key> {
    let first = |cookie: Cookie| Key { district, ..key(directory, b'e', &cookie.0.to_be_bytes()) };
    first(cookies.start)..first(cookies.end)
}

pub fn cookie_and_name(entry: &Key) -> (Cookie, &[u8]) {
    let (cookie, name) = split_number(entry);
    (Cookie(cookie), name)
}

pub fn locker(inode: Inode, client: ClientId) -> Key {
    key(inode, b'k', &client.0.to_be_bytes())
}

pub fn lockers(inode: Inode) -> Range<Key> {
    tagged(inode, b'k')
}

pub fn locker_id(locker: &Key) -> ClientId {
    ClientId(split_number(locker).0)
}

pub fn layout(directory: Inode) -> Key {
    key(directory, b'l', &[])
}

pub fn target(inode: Inode) -> Key {
    key(inode, b't', &[])
}

pub fn writing(inode: Inode) -> Key {
    key(inode, b'w', &[])
}

pub fn xattr(inode: Inode, name: &[u8]) -> Key {
    key(inode, b'x', name)
}

pub fn xattrs(inode: Inode) -> Range<Key> {
    tagged(inode, b'x')
}

pub fn xattr_name(xattr: &Key) -> &[u8] {
    after_tag(xattr)
}

/// The subject of a district's own keys: the number before that of its first file.
#[derive(Clone, Copy)]
pub struct Header(Inode);

/// A durable set of files that need work.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Queue {
    Reclaim = b'R',
    Spread = b'S',
    Cut = b'T',
}

impl Header {
    pub fn of(filesystem: FilesystemId, district: District) -> Self {
        Self(Inode::before_first(filesystem, district, district))
    }

    pub fn common(self) -> Key {
        key(self.0, b'C', &[])
    }

    pub fn last_inode(self, home: District) -> Key {
        key(self.0, b'N', &[home.0])
    }

    pub fn answer(self, request: RequestId) -> Key {
        key(self.0, b'A', &[&request.client.0.to_be_bytes()[..], &[request.slot]].concat())
    }

    pub fn answers(self) -> Range<Key> {
        tagged(self.0, b'A')
    }

    pub fn queue(self, queue: Queue) -> Range<Key> {
        tagged(self.0, queue as u8)
    }
}

/// In the queue of the file's home.
pub fn queued(queue: Queue, inode: Inode) -> Key {
    key(Header::of(inode.filesystem(), inode.home()).0, queue as u8, &inode.0.to_be_bytes())
}

pub fn queued_inode(queued: &Key) -> Inode {
    Inode(split_number(queued).0)
}
