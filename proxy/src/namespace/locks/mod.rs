//! Locks. They are kept in memory, at their file's home, and their clients state them again on
//! each new connection. After a fail-over, a file's `marks` say whom it must wait for.

mod file;
mod marks;
mod table;

use std::time::Duration;

use penstock_p9p::message::{Relock, SetLock, TestLock, Unlock, Withdraw};
use penstock_p9p::{
    Attributes, Claim, ClientId, Conflict, Errno, Inode, LockFamily, MAX_CLAIMS, SessionId,
};
use penstock_runtime::sleep;

use self::file::{FileLocks, Stake};
pub use self::table::LockTable;
use super::{Namespace, require};
use crate::database::Transaction;

/// How often a change of size looks whether the lockers of the last term have come.
const ABSENTEE_POLL: Duration = Duration::from_millis(50);

impl Namespace {
    /// The session's client, which must have the file open.
    fn holder(&self, session: SessionId, inode: Inode) -> Result<ClientId, Errno> {
        self.require_home(inode)?;
        let client = self.clients.borrow_mut().hear(session)?.id;
        require(self.holds.borrow().opens_of(session, inode).next().is_some(), Errno::EBADF)?;
        Ok(client)
    }

    fn check_claim(&self, session: SessionId, inode: Inode, claim: &Claim) -> Result<(), Errno> {
        require(!claim.lock.range().is_empty(), Errno::EINVAL)?;
        let hold = self.holds.borrow().get(session, claim.open).filter(|it| it.inode == inode);
        let is_token = claim.lock.owner.family == LockFamily::Append;
        require(hold.is_some_and(|hold| hold.writes || !is_token), Errno::EBADF)
    }

    pub(super) async fn grant_lock(
        &self,
        session: SessionId,
        SetLock { inode, claim, ticket }: SetLock,
    ) -> Result<Attributes, Errno> {
        self.enrol(session, inode).await?;
        // A record that cannot be read must fail the call before the lock is set, not after.
        self.database.transact_lazily(|it| self.record(it, inode).map(drop)).await?;
        let (client, room) = (self.holder(session, inode)?, self.locks.room());
        self.check_claim(session, inode, &claim)?;
        let set = self.locks.change(inode, |file| file.set(client, claim, ticket, room));
        set.unwrap_or(Err(Errno::ENOLCK))?;
        // Loading the record also waits for the marks to be durable, and confirms the term.
        let attributes = self.load(inode).await?.attributes;
        match claim.lock.owner.family {
            LockFamily::Append => Ok(self.recovered_regardless(attributes).await),
            _ => Ok(self.recovered(attributes).await),
        }
    }

    pub(super) fn release_lock(&self, session: SessionId, call: Unlock) -> Result<(), Errno> {
        let (client, range) = (self.unlocker(session, call.inode)?, call.start..call.end);
        require(!range.is_empty(), Errno::EINVAL)?;
        let room = self.locks.room();
        let unlock = |file: &mut FileLocks| file.unlock(client, call.owner, &range, room);
        self.locks.change(call.inode, unlock).unwrap_or(Ok(()))
    }

    pub(super) fn leave_queue(&self, session: SessionId, call: Withdraw) -> Result<(), Errno> {
        let client = self.unlocker(session, call.inode)?;
        self.locks.change(call.inode, |file| file.withdraw(client, call.ticket));
        Ok(())
    }

    /// The session's client, which may have closed the file.
    fn unlocker(&self, session: SessionId, inode: Inode) -> Result<ClientId, Errno> {
        self.require_home(inode)?;
        Ok(self.clients.borrow_mut().hear(session)?.id)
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
            let obstacle = self.locks.look(inode, |file| file.obstacle(&Stake { client, lock }));
            Ok(obstacle
                .flatten()
                .map(|it| Conflict { lock: it.lock, is_local: it.client == client }))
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
            let known = |file: &FileLocks| Some(file.present.get(&client)?.all().len());
            let room = self.locks.room() + self.locks.look(inode, known).flatten().unwrap_or(0);
            require(claims.all().len() <= MAX_CLAIMS.min(room), Errno::ENOLCK)?;
            claims.all().iter().try_for_each(|claim| self.check_claim(session, inode, claim))?;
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
        Ok(appender.is_some_and(|appender| Some(appender) != self.client_of(session))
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
        Ok(self.locks.recall_token(inode, self.client_of(session)).await)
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
