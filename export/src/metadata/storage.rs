//! The tree as p9p's server sees it: sessions and locks on the shard, and all else on the workers.

use std::cell::Cell;
use std::rc::Rc;

use futures::future::ready;
use futures::{StreamExt, stream};
use penstock_p9p::message::{
    Change, Close, Create, Delete, List, Listen, Lookup, Make, Move, Open, Query, Relock, Reopen,
    Resume, SetLock, SetXattr, TestLock, Unlock, Withdraw, Wrote,
};
use penstock_p9p::{
    Attributes, Conflict, Credentials, Errno, Held, Inode, Listing, LockFamily, News, OpenFlags,
    OpenId, Opened, RequestId, SessionId, Space, Storage, Text,
};
use penstock_proxy::sessions::{Hold, require};
use penstock_runtime::now;

use super::{Export, Progress, WORKERS};
use crate::catalog::Catalog;

impl Storage for Export {
    async fn stat(&self, inode: Inode) -> Result<Attributes, Errno> {
        Ok(self.shown(self.run(move |catalog| catalog.stat(inode)).await?))
    }

    async fn measure(&self, inode: Inode) -> Result<Space, Errno> {
        self.run(move |catalog| catalog.measure(inode)).await
    }

    async fn lookup(&self, call: Lookup) -> Result<Attributes, Errno> {
        self.admit(&call.caller)?;
        Ok(self.shown(self.run(move |catalog| catalog.lookup(call.directory, &call.name)).await?))
    }

    async fn list(&self, call: List) -> Result<Listing, Errno> {
        self.admit(&call.caller)?;
        let listing = self.run(move |catalog| catalog.list(call.directory, call.after, call.limit));
        let mut listing = listing.await?;
        for entry in &mut listing.entries.0 {
            entry.attributes = self.shown(entry.attributes);
        }
        Ok(listing)
    }

    async fn query(&self, call: Query) -> Result<Vec<u8>, Errno> {
        self.admit(&call.caller)?;
        let layout = self.layout;
        self.run(move |catalog| catalog.query(call.inode, &call.question, layout)).await
    }

    /// The tree judges the way to a file at every call.
    async fn trace(&self, _: SessionId, user: Credentials, _: Inode) -> Result<(), Errno> {
        self.admit(&user)
    }

    /// A directory that cannot be searched cannot be listed either.
    async fn may_search(&self, _: &List) -> bool {
        true
    }

    async fn make(&self, call: Make) -> Result<Attributes, Errno> {
        self.admit(&call.caller)?;
        let make = move |catalog: &Catalog| catalog.make(call.directory, &call.name, &call.node);
        Ok(self.shown(self.answers.once(call.request, self.run(make)).await?))
    }

    async fn delete(&self, call: Delete) -> Result<(), Errno> {
        self.admit(&call.caller)?;
        let delete =
            move |catalog: &Catalog| catalog.delete(call.directory, &call.name, call.removal);
        self.answers.once(call.request, self.run(delete)).await
    }

    async fn rename(&self, call: Move) -> Result<(), Errno> {
        self.admit(&call.caller)?;
        self.answers.once(call.request, self.run(move |catalog| catalog.rename(&call))).await
    }

    async fn change(&self, session: SessionId, call: Change) -> Result<Attributes, Errno> {
        let Change { request, caller, inode, open, changes } = call;
        self.admit(&caller)?;
        self.sessions.hear(session)?;
        let hold = open.and_then(|open| self.sessions.holds.borrow().get(session, open));
        let is_writer = hold == Some(Hold { inode, writes: true });
        let change = self.run(move |catalog| catalog.change(inode, &changes, is_writer));
        if changes.size.is_none() {
            return Ok(self.shown(self.answers.once(request, change).await?));
        }
        self.answers.once(request, self.resize(session, inode, change)).await
    }

    async fn set_xattr(&self, call: SetXattr) -> Result<(), Errno> {
        self.admit(&call.caller)?;
        self.answers.once(call.request, self.run(move |catalog| catalog.set_xattr(&call))).await
    }

    /// The data servers have left it to this to make the writes durable.
    async fn wrote(&self, session: SessionId, call: Wrote) -> Result<Attributes, Errno> {
        let (inode, end) = (call.inode, call.end);
        let progress = self.progress_of(inode).ok_or(Errno::ESTALE)?;
        let (attributes, file) = self.run(move |catalog| catalog.note_writes(&call)).await?;
        let flushed = progress.flusher.flush(&file.0).await;
        self.workers.discard(file);
        flushed?;
        progress.reported_bytes.update(|bytes| bytes.max(end.min(attributes.size)));
        let attributes = self.shown(attributes);
        let is_another = |appender| Some(appender) != self.sessions.client_of(session);
        if end >= attributes.size && self.sessions.appender(inode).is_some_and(is_another) {
            self.sessions.recall_appender(session, inode).await;
        }
        Ok(attributes)
    }

    async fn grow(&self, session: SessionId, call: Wrote) -> Result<Attributes, Errno> {
        let (inode, end, revision) = (call.inode, call.end, call.revision);
        self.run(move |catalog| catalog.grow(inode, end, revision)).await?;
        self.wrote(session, call).await
    }

    async fn create(&self, session: SessionId, call: Create) -> Result<Opened, Errno> {
        let Create { request, caller, directory, name, permissions, flags, open } = call;
        self.admit(&caller)?;
        let create = self.run(move |catalog| catalog.create(directory, &name, permissions, flags));
        match self.open_once(session, request, (open, flags), create).await {
            // The client then looks the name up, and opens what it finds.
            Err(Errno::EEXIST) if !flags.contains(OpenFlags::EXCLUSIVE) => Err(Errno::EREMOTE),
            outcome => outcome,
        }
    }

    async fn open(&self, session: SessionId, call: Open) -> Result<Opened, Errno> {
        let Open { request, caller, inode, flags, open } = call;
        self.admit(&caller)?;
        let opening = self.run(move |catalog| catalog.open(inode, flags));
        if flags.contains(OpenFlags::TRUNCATE) {
            let truncating = self.resize(session, inode, opening);
            return self.open_once(session, request, (open, flags), truncating).await;
        }
        self.open_once(session, RequestId::NONE, (open, flags), opening).await
    }

    async fn reopen(&self, session: SessionId, call: Reopen) -> Result<Vec<OpenId>, Errno> {
        let lost =
            async |held: &Held| self.hold_again(session, *held).await.err().map(|_| held.open);
        let outcomes = stream::iter(call.files.iter()).map(lost).buffered(WORKERS);
        Ok(outcomes.filter_map(ready).collect().await)
    }

    async fn close(&self, session: SessionId, call: Close) -> Result<(), Errno> {
        self.let_go(session, call.open).await;
        Ok(())
    }

    fn end_session(&self, session: SessionId) {
        self.sessions.lose_connection(session);
    }

    fn resume(&self, session: SessionId, call: Resume) -> Result<(), Errno> {
        self.sessions.resume(session, call)
    }

    async fn relock(&self, session: SessionId, call: Relock) -> Result<(), Errno> {
        self.sessions.readmit(session, call)
    }

    fn settle(&self, session: SessionId) -> Result<(), Errno> {
        self.sessions.settle(session)
    }

    async fn listen(&self, session: SessionId, call: Listen) -> Result<News, Errno> {
        self.sessions.await_news(session, call, ready(Ok(()))).await
    }

    async fn set_lock(&self, session: SessionId, call: SetLock) -> Result<Attributes, Errno> {
        let SetLock { inode, claim, ticket } = call;
        require(now() >= self.grace_end, Errno::EBUSY)?;
        self.sessions.enrol(session, inode)?;
        self.sessions.take_lock(session, inode, claim, ticket)?;
        if claim.lock.owner.family != LockFamily::Append {
            return self.stat(inode).await;
        }
        self.note_size(inode, u64::MAX);
        self.stat(inode).await.inspect(|attributes| self.note_size(inode, attributes.size))
    }

    fn unlock(&self, session: SessionId, call: Unlock) -> Result<(), Errno> {
        self.sessions.release_lock(session, call)
    }

    async fn test_lock(
        &self,
        session: SessionId,
        call: TestLock,
    ) -> Result<Option<Conflict>, Errno> {
        require(!call.lock.range().is_empty(), Errno::EINVAL)?;
        let client = self.sessions.holder(session, call.inode)?;
        Ok(self.sessions.conflict(client, call.inode, call.lock))
    }

    fn withdraw(&self, session: SessionId, call: Withdraw) -> Result<(), Errno> {
        self.sessions.leave_queue(session, call)
    }
}

impl Export {
    /// The tree sees only this process's user, so anybody else would get that user's rights.
    fn admit(&self, caller: &Credentials) -> Result<(), Errno> {
        require(caller.uid == self.uid || caller.is_root(), Errno::EACCES)
    }

    fn progress_of(&self, inode: Inode) -> Option<Rc<Progress>> {
        self.progress.borrow().get(&inode).cloned()
    }

    fn note_size(&self, inode: Inode, size: u64) {
        self.progress_of(inode).inspect(|progress| progress.reported_bytes.set(size));
    }

    fn shown(&self, mut attributes: Attributes) -> Attributes {
        let inode = attributes.inode;
        if let Some(progress) = self.sessions.appender(inode).and_then(|_| self.progress_of(inode))
        {
            attributes.size = attributes.size.min(progress.reported_bytes.get());
        }
        attributes
    }

    /// Runs `change` while no other client is appending from an old idea of the size.
    async fn resize(
        &self,
        session: SessionId,
        inode: Inode,
        change: impl Future<Output = Result<Attributes, Errno>>,
    ) -> Result<Attributes, Errno> {
        let _alone = self.sessions.recall_appender(session, inode).await;
        change.await.inspect(|attributes| self.note_size(inode, attributes.size))
    }

    /// `opening` opens the file in the catalog. It is not run for a request that has been answered.
    async fn open_once(
        &self,
        session: SessionId,
        request: RequestId,
        (open, flags): (OpenId, OpenFlags),
        opening: impl Future<Output = Result<Attributes, Errno>>,
    ) -> Result<Opened, Errno> {
        self.sessions.hear(session)?;
        let is_new = Cell::new(false);
        let attributes =
            self.answers.once(request, async { opening.await.inspect(|_| is_new.set(true)) });
        let attributes = attributes.await?;
        let held = Held { open, inode: attributes.inode, flags };
        match is_new.get() {
            true => self.hold(session, held).await?,
            false => self.hold_again(session, held).await?,
        }
        let (attributes, capability) = (self.shown(attributes), Text::default());
        Ok(Opened { attributes, layout: self.layout, capability })
    }

    /// Gives the session an opening of the catalog's, or closes that if it is not needed.
    async fn hold(&self, session: SessionId, held: Held) -> Result<(), Errno> {
        let Held { open, inode, flags } = held;
        let is_repeat = self.sessions.holds.borrow().get(session, open).is_some();
        let hold = Hold { inode, writes: flags.writes() };
        let added = self.sessions.holds.borrow_mut().add(session, open, hold);
        if is_repeat || added.is_err() {
            self.close_in_catalog(inode).await;
        } else {
            self.progress.borrow_mut().entry(inode).or_default();
        }
        added
    }

    async fn hold_again(&self, session: SessionId, held: Held) -> Result<(), Errno> {
        let known = self.sessions.holds.borrow().get(session, held.open);
        if known.is_some_and(|hold| hold.inode == held.inode) {
            return Ok(());
        }
        self.run(move |catalog| catalog.reopen(held.inode, held.flags)).await?;
        self.hold(session, held).await
    }

    pub(super) async fn let_go(&self, session: SessionId, open: OpenId) {
        let Some(Hold { inode, .. }) = self.sessions.close(session, open) else { return };
        if !self.sessions.holds.borrow().is_held(inode) {
            self.progress.borrow_mut().remove(&inode);
        }
        self.close_in_catalog(inode).await;
    }

    async fn close_in_catalog(&self, inode: Inode) {
        let close = move |catalog: &Catalog| {
            catalog.close(inode);
            Ok(())
        };
        let _ = self.run(close).await;
    }
}
