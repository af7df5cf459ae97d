//! What a session holds of a storage.

use std::rc::Rc;

use futures::future::LocalBoxFuture;

use crate::message::{List, Reply, Request};
use crate::plain::HandleQid;
use crate::{Credentials, Errno, Inode, SessionId, Storage};

/// A [`Session`], whatever its storage.
pub trait ByNumber {
    fn answer(&self, request: Request) -> LocalBoxFuture<'_, Result<Reply<HandleQid>, Errno>>;
    fn trace(&self, user: Credentials, inode: Inode) -> LocalBoxFuture<'_, Result<(), Errno>>;
    fn may_search<'a>(&'a self, call: &'a List) -> LocalBoxFuture<'a, bool>;
}

pub struct Session<S: Storage> {
    pub id: SessionId,
    storage: Rc<S>,
    io_bytes: u32,
}

impl<S: Storage> Session<S> {
    pub fn new(storage: Rc<S>, id: SessionId, io_bytes: u32) -> Self {
        Self { id, storage, io_bytes }
    }

    pub fn storage(&self) -> &S {
        &self.storage
    }

    /// The most data that one message carries.
    pub fn io_bytes(&self) -> u32 {
        self.io_bytes
    }
}

impl<S: Storage> ByNumber for Session<S> {
    fn answer(&self, request: Request) -> LocalBoxFuture<'_, Result<Reply<HandleQid>, Errno>> {
        Box::pin(self.answer_by_number(request))
    }

    fn trace(&self, user: Credentials, inode: Inode) -> LocalBoxFuture<'_, Result<(), Errno>> {
        Box::pin(self.storage.trace(self.id, user, inode))
    }

    fn may_search<'a>(&'a self, call: &'a List) -> LocalBoxFuture<'a, bool> {
        Box::pin(self.storage.may_search(call))
    }
}

impl<S: Storage> Drop for Session<S> {
    fn drop(&mut self) {
        self.storage.end_session(self.id);
    }
}
