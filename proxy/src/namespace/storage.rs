//! The namespace as p9p's server sees it: which transaction answers each call.

use penstock_liop::PoolId;
use penstock_p9p::message::{
    Change, Close, Create, Delete, List, Listen, Lookup, Make, Move, Open, Query, Relock, Reopen,
    Resume, SetLock, SetXattr, TestLock, Unlock, Withdraw, Wrote,
};
use penstock_p9p::{
    Attributes, Conflict, Credentials, Errno, Inode, Listing, MAX_NAME_BYTES, NewLayout, News,
    Node, OpenFlags, OpenId, Opened, RequestId, SessionId, Space, Storage,
};

use super::Namespace;

/// `V9FS_MAGIC`.
const MAGIC: u32 = 0x0102_1997;
const BLOCK_BYTES: u32 = 4096;

impl Storage for Namespace {
    async fn stat(&self, inode: Inode) -> Result<Attributes, Errno> {
        self.require_home(inode)?;
        self.completed(self.load(inode).await?.attributes).await
    }

    async fn measure(&self, inode: Inode) -> Result<Space, Errno> {
        let pool = PoolId(self.layout_of(inode).await?.pool);
        let status = self.objects.monitors().status().await.map_err(|_| Errno::EIO)?;
        let space = status.space.get(&pool).ok_or(Errno::ENODEV)?;
        let free_blocks = space.free_bytes / u64::from(BLOCK_BYTES);
        Ok(Space {
            magic: MAGIC,
            block_bytes: BLOCK_BYTES,
            blocks: space.total_bytes / u64::from(BLOCK_BYTES),
            free_blocks,
            available_blocks: free_blocks,
            // Zero is how statfs(2) says that there is no fixed number of inodes.
            files: 0,
            free_files: 0,
            id: self.term.filesystem.root().0,
            max_name_bytes: MAX_NAME_BYTES as u32,
        })
    }

    async fn lookup(&self, call: Lookup) -> Result<Attributes, Errno> {
        self.look_up(&call).await
    }

    async fn list(&self, call: List) -> Result<Listing, Errno> {
        self.list_entries(&call).await
    }

    async fn query(&self, call: Query) -> Result<Vec<u8>, Errno> {
        self.require_home(call.inode)?;
        self.transact(|transaction| self.answer_query(transaction, &call)).await
    }

    async fn trace(
        &self,
        session: SessionId,
        user: Credentials,
        inode: Inode,
    ) -> Result<(), Errno> {
        self.trace_to_root(session, &user, inode).await
    }

    async fn may_search(&self, call: &List) -> bool {
        self.permit_search(call).await.is_ok()
    }

    async fn make(&self, call: Make) -> Result<Attributes, Errno> {
        let is_directory = matches!(call.node, Node::Directory { .. });
        let turn = self.directory_turn.get();
        self.directory_turn.set(turn + u64::from(is_directory));
        let made = self.transact_once(call.request, |transaction| {
            Ok(self.make_node(transaction, &call, turn)?.attributes)
        });
        let attributes = made.await?;
        if is_directory || self.is_home(attributes.inode) {
            return Ok(attributes);
        }
        // A link to a file of another district, which may be half truncated. If it has gone since,
        // the link was made all the same.
        Ok(self.peers.stat(attributes.inode).await.unwrap_or(attributes))
    }

    async fn delete(&self, call: Delete) -> Result<(), Errno> {
        self.transact_once(call.request, |transaction| self.delete_name(transaction, &call)).await
    }

    async fn rename(&self, call: Move) -> Result<(), Errno> {
        self.transact_once(call.request, |transaction| self.move_name(transaction, &call)).await
    }

    async fn change(&self, session: SessionId, call: Change) -> Result<Attributes, Errno> {
        self.require_home(call.inode)?;
        if let Some(NewLayout::Own(layout)) = call.changes.layout {
            self.look_for_pool(layout).await;
        }
        self.sessions.hear(session)?;
        let _alone = match call.changes.size {
            Some(_) => Some(self.recall_appender(session, call.inode).await?),
            None => None,
        };
        let changed = self.transact_once(call.request, |transaction| {
            Ok(self.change_file(transaction, session, &call)?.attributes)
        });
        let attributes = changed.await?;
        if call.changes.size.is_some() {
            return self.after_cut(attributes).await;
        }
        self.completed(attributes).await
    }

    async fn set_xattr(&self, call: SetXattr) -> Result<(), Errno> {
        self.require_home(call.inode)?;
        self.transact_once(call.request, |transaction| self.store_xattr(transaction, &call)).await
    }

    async fn wrote(&self, session: SessionId, call: Wrote) -> Result<Attributes, Errno> {
        self.require_home(call.inode)?;
        let end = call.end;
        let attributes = self.record_writes(call).await?;
        if end >= attributes.size {
            self.inform_appender(session, attributes.inode).await?;
        }
        Ok(attributes)
    }

    /// The size is the record's, and what no object holds reads as zeroes.
    async fn grow(&self, session: SessionId, call: Wrote) -> Result<Attributes, Errno> {
        self.wrote(session, call).await
    }

    async fn create(&self, session: SessionId, call: Create) -> Result<Opened, Errno> {
        let opened = self.transact_once(call.request, |transaction| {
            self.create_file(transaction, session, &call)
        });
        self.finish_opening(session, call.open, call.flags, opened.await?).await
    }

    async fn open(&self, session: SessionId, call: Open) -> Result<Opened, Errno> {
        self.require_home(call.inode)?;
        // Any other open is safe to repeat, and need not wait for its answer to be journaled.
        let truncates = call.flags.contains(OpenFlags::TRUNCATE);
        let request = if truncates { call.request } else { RequestId::NONE };
        let _alone =
            if truncates { Some(self.recall_appender(session, call.inode).await?) } else { None };
        let opened =
            self.transact_once(request, |transaction| self.open_file(transaction, session, &call));
        self.finish_opening(session, call.open, call.flags, opened.await?).await
    }

    async fn reopen(&self, session: SessionId, call: Reopen) -> Result<Vec<OpenId>, Errno> {
        Ok(self.reopen_files(session, call.files.0).await)
    }

    async fn close(&self, session: SessionId, call: Close) -> Result<(), Errno> {
        self.close_file(session, call).await
    }

    fn end_session(&self, session: SessionId) {
        self.sessions.lose_connection(session);
    }

    fn resume(&self, session: SessionId, call: Resume) -> Result<(), Errno> {
        self.sessions.resume(session, call)
    }

    async fn relock(&self, session: SessionId, call: Relock) -> Result<(), Errno> {
        self.restore_locks(session, call).await
    }

    fn settle(&self, session: SessionId) -> Result<(), Errno> {
        self.sessions.settle(session)
    }

    async fn listen(&self, session: SessionId, call: Listen) -> Result<News, Errno> {
        // A successor counts its grace from after any moment at which this succeeds.
        let confirmation = self.database.transact(|_| Ok(()));
        self.sessions.await_news(session, call, confirmation).await
    }

    async fn set_lock(&self, session: SessionId, call: SetLock) -> Result<Attributes, Errno> {
        self.grant_lock(session, call).await
    }

    fn unlock(&self, session: SessionId, call: Unlock) -> Result<(), Errno> {
        self.require_home(call.inode)?;
        self.sessions.release_lock(session, call)
    }

    async fn test_lock(
        &self,
        session: SessionId,
        call: TestLock,
    ) -> Result<Option<Conflict>, Errno> {
        self.find_conflict(session, call).await
    }

    fn withdraw(&self, session: SessionId, call: Withdraw) -> Result<(), Errno> {
        self.require_home(call.inode)?;
        self.sessions.leave_queue(session, call)
    }
}
