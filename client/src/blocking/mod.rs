//! The blocking API: a shard on a thread of its own, and calls that wait for it.

mod buffer;
mod client;
mod file;
mod filling;
mod layouts;
mod locks;
mod names;
mod object;
mod options;
mod queue;

pub use buffer::Buffer;
pub use client::Client;
pub use file::File;
pub use locks::LockTarget;
pub use names::{DirEntry, ReadDir};
pub use object::Object;
pub use options::OpenOptions;
pub use queue::{Completion, Queue, Request, Target};
