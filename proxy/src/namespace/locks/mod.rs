//! Locks. They are kept in memory, at their file's home, and their clients state them again on
//! each new connection. After a fail-over, a file's `marks` say whom it must wait for.

mod marks;

use std::time::Duration;

use penstock_p9p::message::{Relock, SetLock, TestLock};
use penstock_p9p::{Attributes, ClientId, Conflict, Errno, Inode, LockFamily, SessionId};
use penstock_runtime::sleep;

use super::{Namespace, require};
use crate::database::Transaction;

/// How often a change of size looks whether the lockers of the last term have come.
const ABSENTEE_POLL: Duration = Duration::from_millis(50);

impl Namespace {
    /// The session's client, which must have the file open.
    fn holder(&self, session: SessionId, inode: Inode) -> Result<ClientId, Errno> {
        self.require_home(inode)?;
        self.sessions.holder(session, inode)
    }

    pub(super) async fn grant_lock(
        &self,
        session: SessionId,
        SetLock { inode, claim, ticket }: SetLock,
    ) -> Result<Attributes, Errno> {
        self.enrol(session, inode).await?;
        // A record that cannot be read must fail the call before the lock is set, not after.
        self.database.transact_lazily(|it| self.record(it, inode).map(drop)).await?;
        self.sessions.take_lock(session, inode, claim, ticket)?;
        // Loading the record also waits for the marks to be durable, and confirms the term.
        let attributes = self.load(inode).await?.attributes;
        match claim.lock.owner.family {
            LockFamily::Append => Ok(self.recovered_regardless(attributes).await),
            _ => Ok(self.recovered(attributes).await),
        }
    }

    pub(super) async fn find_conflict(
        &self,
        session: SessionId,
        TestLock { inode, lock }: TestLock,
    ) -> Result<Option<Conflict>, Errno> {
        require(!lock.range().is_empty(), Errno::EINVAL)?;
        let looking = self.database.transact(|transaction| {
            let client = self.holder(session, inode)?;
            self.require_none_awaited(&self.absentees(transaction, inode)?)?;
            Ok(self.sessions.conflict(client, inode, lock))
        });
        looking.await
    }

    /// Claims are not checked against each other: one whose release went unanswered may conflict
    /// with another's, until its client sends that release again.
    pub(super) async fn restore_locks(
        &self,
        session: SessionId,
        Relock { inode, claims }: Relock,
    ) -> Result<(), Errno> {
        let _reopening = self.reopens.begin();
        let restoring = self.database.transact(|transaction| {
            let client = self.holder(session, inode)?;
            self.sessions.check_claims(session, inode, &claims)?;
            self.readmit(transaction, client, inode, claims.clone())
        });
        restoring.await
    }

    /// Whether a client other than the session's has the file's append token, or had locks on the
    /// file in an earlier term and may yet come back with it.
    pub(super) fn may_have_other_appender(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        inode: Inode,
    ) -> Result<bool, Errno> {
        let appender = self.locks.appender(inode);
        Ok(appender.is_some_and(|appender| Some(appender) != self.sessions.client_of(session))
            || self.is_in_grace()
                && self.require_none_awaited(&self.absentees(transaction, inode)?).is_err())
    }

    /// Waits until no other client has the append token, and with it an old idea of the size.
    /// None gets it until the answer is dropped.
    pub(super) async fn recall_appender(
        &self,
        session: SessionId,
        inode: Inode,
    ) -> Result<impl Sized, Errno> {
        let load = |transaction: &mut Transaction| {
            self.require_known(transaction, inode)?;
            let (absent, locks) = (self.absentees(transaction, inode)?, self.locks.clone());
            self.require_none_awaited(&absent)?;
            transaction.on_commit(move || locks.load(inode, absent));
            Ok(())
        };
        loop {
            match self.database.transact_lazily(load).await {
                Err(Errno::EBUSY) => sleep(ABSENTEE_POLL).await,
                loaded => break loaded?,
            }
        }
        Ok(self.locks.recall_token(inode, self.sessions.client_of(session)).await)
    }

    /// For a client whose writes have reached the end of the file.
    pub(super) async fn inform_appender(
        &self,
        session: SessionId,
        inode: Inode,
    ) -> Result<(), Errno> {
        let mut must_recall = false;
        let look = self.database.transact_lazily(|transaction| {
            must_recall = self.may_have_other_appender(transaction, session, inode)?;
            Ok(())
        });
        look.await?;
        if must_recall {
            self.recall_appender(session, inode).await?;
        }
        Ok(())
    }
}
