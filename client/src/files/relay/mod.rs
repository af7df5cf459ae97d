//! 9P's fids, on top of [`FileSystem`]: what a gateway serves, and a proxy to those that use fids.
//!
//! The relay is one client of the cluster for all its sessions. So their fids, opens and locks reach
//! every district and outlast any proxy. `docs/plain-9p.md` says what they are promised.

mod contents;
mod fids;
mod locks;
mod names;
mod room;
mod session;
mod users;
mod walks;
mod xattrs;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use penstock_cluster::{ClusterMap, Filesystem};
use penstock_p9p::message::{Reply, Request};
use penstock_p9p::plain::Dialect;
use penstock_p9p::server::{FidService, Turn};
use penstock_p9p::{Errno, FilesystemId, SessionId};

use self::fids::Opening;
use self::room::Room;
pub use self::session::Session;
pub use self::users::{Account, Root, User, UserDatabase};
use super::{Buffers, FileSystem};
use crate::{Error, Objects};

/// When a `Twrite` is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writes {
    /// Once it is durable. Linux needs this: its close(2) does not report a failed `Tclunk`, and
    /// sends none while another descriptor shares the file.
    Through,
    /// Once it is in the relay's buffers. `Tfsync` and `Tclunk` wait, and report failures.
    Behind,
}

#[derive(Clone)]
pub struct Policy {
    pub root: Root,
    pub writes: Writes,
    /// Without one, users have no groups but those that their calls name.
    pub users: Option<Rc<dyn UserDatabase>>,
}

/// Clones share it.
#[derive(Clone)]
pub struct Relay(Rc<Shared>);

struct Shared {
    objects: Objects,
    buffers: Buffers,
    policy: Policy,
    /// Each is opened by the first attach to it. The cluster map bounds them.
    filesystems: RefCell<BTreeMap<FilesystemId, FileSystem>>,
    failed_closes: Cell<u64>,
    room: Rc<Room>,
}

impl Relay {
    /// Each file system that is attached may take all of `buffers`.
    pub fn new(objects: Objects, buffers: Buffers, policy: Policy) -> Self {
        let (filesystems, failed_closes, room) = Default::default();
        Self(Rc::new(Shared { objects, buffers, policy, filesystems, failed_closes, room }))
    }

    /// Waits until every session's files have been flushed and closed.
    pub async fn all_closed(&self) {
        let filesystems: Vec<_> = self.0.filesystems.borrow().values().cloned().collect();
        for filesystem in filesystems {
            filesystem.all_closed().await;
        }
    }

    /// How many files could not be flushed when they were clunked, or their session ended. The
    /// client may have gone before it could hear of that.
    pub fn failed_closes(&self) -> u64 {
        self.0.failed_closes.get()
    }

    /// The file stays open until a failure has been counted.
    async fn close(self, opening: Rc<Opening>) -> Result<(), Error> {
        let outcome = opening.file.finish().await;
        if outcome.is_err() && opening.flags.writes() {
            self.0.failed_closes.update(|count| count + 1);
        }
        outcome
    }

    /// The one that an `aname` stands for.
    async fn filesystem(&self, tree: &[u8]) -> Result<FileSystem, Error> {
        let Shared { objects, buffers, filesystems, .. } = &*self.0;
        let mut map = objects.monitors().map();
        if find(&map, tree).is_none() {
            map = objects.monitors().refresh().await?;
        }
        let Filesystem { id, name, .. } = find(&map, tree).ok_or(Errno::ENOENT)?;
        filesystems.borrow_mut().retain(|id, _| !map.has_removed(*id));
        if let Some(open) = filesystems.borrow().get(id) {
            return Ok(open.clone());
        }
        let opened = FileSystem::open_with(objects.clone(), name, buffers.clone()).await;
        let opened = opened.inspect_err(|error| tracing::warn!("cannot attach: {error}"))?;
        let id = opened.root().filesystem();
        Ok(filesystems.borrow_mut().entry(id).or_insert(opened).clone())
    }
}

fn find<'a>(map: &'a ClusterMap, tree: &[u8]) -> Option<&'a Filesystem> {
    let name = tree.strip_prefix(b"/").unwrap_or(tree);
    map.filesystems.iter().find(|it| name.is_empty() || it.name.as_bytes() == name)
}

impl FidService for Relay {
    type Session = Session;

    fn begin(&self, id: SessionId, io_bytes: u32) -> Session {
        Session::new(self.clone(), id, io_bytes)
    }

    async fn answer<Q: Dialect>(
        session: &Session,
        turn: &Turn,
        request: Request,
    ) -> Result<Reply<Q>, Errno> {
        session.answer(turn, request).await.map_err(|error| error.errno())
    }
}
