//! What a server needs of a file system.

use crate::message::{
    Change, Close, Create, Delete, List, Listen, Lookup, Make, Move, Open, Query, Relock, Reopen,
    Resume, SetLock, SetXattr, TestLock, Unlock, Withdraw, Wrote,
};
use crate::{
    Attributes, Conflict, Credentials, Errno, Inode, Listing, News, OpenId, Opened, Party, Space,
};

/// Tells apart the sessions of one [`Server`](crate::Server), and says whose each is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionId(pub u64, pub Party);

/// A file system, addressed by inode number.
///
/// An implementation checks every field and permission, holds sessions to
/// [`MAX_OPENS`](crate::MAX_OPENS), honours request ids, and answers only with what is durable.
#[expect(async_fn_in_trait, reason = "its futures never leave their shard")]
pub trait Storage: 'static {
    async fn stat(&self, inode: Inode) -> Result<Attributes, Errno>;
    async fn measure(&self, inode: Inode) -> Result<Space, Errno>;
    async fn lookup(&self, call: Lookup) -> Result<Attributes, Errno>;
    async fn list(&self, call: List) -> Result<Listing, Errno>;
    async fn query(&self, call: Query) -> Result<Vec<u8>, Errno>;

    /// For a file that is named without a [`Pass`](crate::Pass). It fails unless the session has the
    /// file open, or `user` could find it by listing directories from the root down.
    async fn trace(&self, session: SessionId, user: Credentials, inode: Inode)
    -> Result<(), Errno>;
    /// Whether the caller could also look up the names that it lists.
    async fn may_search(&self, call: &List) -> bool;

    async fn make(&self, call: Make) -> Result<Attributes, Errno>;
    async fn delete(&self, call: Delete) -> Result<(), Errno>;
    async fn rename(&self, call: Move) -> Result<(), Errno>;
    async fn change(&self, session: SessionId, call: Change) -> Result<Attributes, Errno>;
    async fn set_xattr(&self, call: SetXattr) -> Result<(), Errno>;
    async fn wrote(&self, session: SessionId, call: Wrote) -> Result<Attributes, Errno>;
    async fn grow(&self, session: SessionId, call: Wrote) -> Result<Attributes, Errno>;

    async fn create(&self, session: SessionId, call: Create) -> Result<Opened, Errno>;
    async fn open(&self, session: SessionId, call: Open) -> Result<Opened, Errno>;
    async fn reopen(&self, session: SessionId, call: Reopen) -> Result<Vec<OpenId>, Errno>;
    async fn close(&self, session: SessionId, call: Close) -> Result<(), Errno>;
    /// The session is over, none of its calls is in progress, and it may have left files open.
    fn end_session(&self, session: SessionId);

    fn resume(&self, session: SessionId, call: Resume) -> Result<(), Errno>;
    async fn relock(&self, session: SessionId, call: Relock) -> Result<(), Errno>;
    fn settle(&self, session: SessionId) -> Result<(), Errno>;
    async fn listen(&self, session: SessionId, call: Listen) -> Result<News, Errno>;
    async fn set_lock(&self, session: SessionId, call: SetLock) -> Result<Attributes, Errno>;
    fn unlock(&self, session: SessionId, call: Unlock) -> Result<(), Errno>;
    async fn test_lock(
        &self,
        session: SessionId,
        call: TestLock,
    ) -> Result<Option<Conflict>, Errno>;
    fn withdraw(&self, session: SessionId, call: Withdraw) -> Result<(), Errno>;
}
