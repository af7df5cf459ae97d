//! p9p, the protocol of the namespace: 9P2000.L, and a dialect of it with handles.
//!
//! [`message`] declares every call. A [`Client`] makes them over one connection, and a [`Server`]
//! answers them from a [`server::FidService`] and a [`Storage`]. [`Layout`] says which objects hold
//! a file's bytes. The crate stores nothing and never talks to an OSD. `docs/p9p.md` is the
//! specification.

#![forbid(unsafe_code)]

mod attributes;
mod client;
mod district;
mod fields;
mod layout;
mod locks;
pub mod message;
mod passes;
pub mod plain;
mod quota;
mod request_id;
pub mod server;
mod storage;
mod striping;

pub use attributes::{Attributes, Credentials, FileKind, Handle, Inode, Mode, Revision, Time};
pub use client::{Client, Error, join};
pub use district::{District, FilesystemId, Fragments, MAX_DISTRICTS};
pub use fields::{
    Changes, Closing, Cookie, Entry, Held, Listing, Located, NewLayout, NewTime, Node, OpenFlags,
    OpenId, Opened, Origin, Question, Removal, RenameMode, SetId, Space, TracedLayout, XattrMode,
};
pub use layout::{Extent, Layout};
pub use locks::{
    Claim, Claims, Conflict, FileLock, GRACE, LAPSED, LEASE, LISTEN_LIMIT, LockFamily, LockMode,
    LockOwner, MAX_CLAIMS, News, Notice, Ticket,
};
pub use passes::{Pass, Passes, WithPasses};
pub use penstock_transport::wire::{Errno, Short, Text};
pub use quota::{Party, Portion, Quota};
pub use request_id::{ClientId, MAX_SLOTS, RequestId, RequestIds, Slot};
pub use server::Server;
pub use storage::{SessionId, Storage};
pub use striping::{Striping, StripingChoice, StripingError};

/// The largest `msize`: a mebibyte of data, and the 24 bytes that 9P sets aside around it.
pub const MAX_MESSAGE_BYTES: u32 = (1 << 20) + plain::IO_HEADER_BYTES;
pub const MAX_NAME_BYTES: usize = 255;
/// The longest target of a symbolic link.
pub const MAX_TARGET_BYTES: usize = 4095;
/// The longest value of an extended attribute, and the longest list of their names.
pub const MAX_XATTR_BYTES: usize = 64 << 10;
/// Files that one session may have open.
pub const MAX_OPENS: usize = 1 << 16;
