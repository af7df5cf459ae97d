//! Penstock's client: objects and files, striped, pipelined and retried.
//!
//! Data goes straight to the OSDs, and only names and attributes go through a proxy.

#![forbid(unsafe_code)]

mod blocking;
mod error;
pub mod files;
mod objects;
mod remote;

pub use blocking::{
    Buffer, Client, Completion, DirEntry, File, LockTarget, Object, OpenOptions, Queue, ReadDir,
    Request, Target,
};
pub use error::{Error, Loss, LostWrite};
pub use files::NamedLayout;
pub use objects::Objects;
pub use penstock_cluster::Config;
pub use penstock_p9p::{
    Attributes, Conflict, Errno, FileKind, LockMode, Origin, Striping, StripingChoice,
    StripingError,
};
pub use remote::Remote;

/// Has the manual's examples compiled.
#[cfg(doctest)]
#[doc = include_str!("../../docs/c-api.md")]
#[doc = include_str!("../../docs/files.md")]
#[doc = include_str!("../../docs/layouts.md")]
#[doc = include_str!("../../docs/locks.md")]
struct Manual;
