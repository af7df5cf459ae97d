//! What the lock calls do to the tables.

use std::collections::BTreeSet;

use penstock_p9p::message::{Relock, Unlock, Withdraw};
use penstock_p9p::{
    Claim, Claims, ClientId, Conflict, Errno, FileLock, Inode, LockFamily, MAX_CLAIMS, OpenId,
    SessionId, Ticket,
};

use super::file_locks::{FileLocks, Stake};
use super::{Hold, Sessions, require};

impl Sessions {
    /// The session's client, which must have the file open.
    pub fn holder(&self, session: SessionId, inode: Inode) -> Result<ClientId, Errno> {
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

    /// For all that a client says it has on a file.
    pub(crate) fn check_claims(
        &self,
        session: SessionId,
        inode: Inode,
        claims: &Claims,
    ) -> Result<(), Errno> {
        let client = self.holder(session, inode)?;
        let known = |file: &FileLocks| Some(file.present.get(&client)?.all().len());
        let room =
            self.locks.room(inode, client) + self.locks.look(inode, known).flatten().unwrap_or(0);
        require(claims.all().len() <= MAX_CLAIMS.min(room), Errno::ENOLCK)?;
        claims.all().iter().try_for_each(|claim| self.check_claim(session, inode, claim))
    }

    /// For a client that has been enrolled as a locker of the file.
    pub fn take_lock(
        &self,
        session: SessionId,
        inode: Inode,
        claim: Claim,
        ticket: Option<Ticket>,
    ) -> Result<(), Errno> {
        let client = self.holder(session, inode)?;
        let room = self.locks.room(inode, client);
        self.check_claim(session, inode, &claim)?;
        let set = self.locks.change(inode, client, |file| file.set(client, claim, ticket, room));
        set.unwrap_or(Err(Errno::ENOLCK))
    }

    /// The client may have closed the file.
    pub fn release_lock(&self, session: SessionId, call: Unlock) -> Result<(), Errno> {
        let (client, range) = (self.clients.borrow_mut().hear(session)?.id, call.start..call.end);
        require(!range.is_empty(), Errno::EINVAL)?;
        let room = self.locks.room(call.inode, client);
        let unlock = |file: &mut FileLocks| file.unlock(client, call.owner, &range, room);
        self.locks.change(call.inode, client, unlock).unwrap_or(Ok(()))
    }

    pub fn leave_queue(&self, session: SessionId, call: Withdraw) -> Result<(), Errno> {
        let client = self.clients.borrow_mut().hear(session)?.id;
        self.locks.change(call.inode, client, |file| file.withdraw(client, call.ticket));
        Ok(())
    }

    pub fn conflict(&self, client: ClientId, inode: Inode, lock: FileLock) -> Option<Conflict> {
        let obstacle = self.locks.look(inode, |file| file.obstacle(&Stake { client, lock }))??;
        Some(Conflict { lock: obstacle.lock, is_local: obstacle.client == client })
    }

    pub fn appender(&self, inode: Inode) -> Option<ClientId> {
        self.locks.appender(inode)
    }
}

/// For a storage that keeps no record of its lockers, whose locks therefore end with its process.
impl Sessions {
    pub fn enrol(&self, session: SessionId, inode: Inode) -> Result<(), Errno> {
        let client = self.holder(session, inode)?;
        if !self.is_enrolled(client, inode) {
            require(self.locks.room(inode, client) > 0, Errno::ENOLCK)?;
            self.locks.load(inode, BTreeSet::new());
            self.locks.change(inode, client, |file| file.present.insert(client, Claims::default()));
        }
        Ok(())
    }

    fn is_enrolled(&self, client: ClientId, inode: Inode) -> bool {
        self.locks.look(inode, |file| file.present.contains_key(&client)) == Some(true)
    }

    /// Takes the client's word for what it holds, unless its locks have been given away.
    pub fn readmit(
        &self,
        session: SessionId,
        Relock { inode, claims }: Relock,
    ) -> Result<(), Errno> {
        let client = self.holder(session, inode)?;
        self.check_claims(session, inode, &claims)?;
        require(self.is_enrolled(client, inode), Errno::ENOLCK)?;
        self.locks.change(inode, client, |file| file.present.insert(client, claims));
        Ok(())
    }

    /// Ends a hold and its locks. A client that has lapsed loses all that it has on the file.
    pub fn close(&self, session: SessionId, open: OpenId) -> Option<Hold> {
        let hold = self.holds.borrow().get(session, open)?;
        self.holds.borrow_mut().remove(session, open);
        let is_last = self.holds.borrow().opens_of(session, hold.inode).next().is_none();
        let client = self.clients.borrow_mut().of(session).map(|it| (it.id, it.has_lapsed));
        if let Some((client, has_lapsed)) = client {
            self.locks.change(hold.inode, client, |file| match is_last || has_lapsed {
                true => file.evict(client),
                false => file.close(client, open),
            });
        }
        Some(hold)
    }

    /// Waits until no other client has the append token. None gets it until the answer is dropped.
    pub async fn recall_appender(&self, session: SessionId, inode: Inode) -> impl Sized {
        self.locks.load(inode, BTreeSet::new());
        self.locks.recall_token(inode, self.client_of(session)).await
    }
}
