//! The durable marks that say which clients may hold locks on a file.
//!
//! A client is marked before its first lock on a file, and unmarked at its last close, or when its
//! locks are taken from it. So while its mark stands, nobody has been given what it holds.
//!
//! Whoever is granted a lock must first wait until those changes are durable. They therefore save
//! the file's record too, which every grant reads.

use std::collections::BTreeSet;

use penstock_p9p::{Claims, ClientId, Errno, Inode, OpenId, SessionId};
use penstock_runtime::Defect;

use crate::database::Transaction;
use crate::namespace::schema::{self, File};
use crate::namespace::{Namespace, require};
use crate::sessions::FileLocks;

/// So that one transaction can remove all the marks of a file.
const MAX_LOCKERS: usize = 1 << 12;

const NO_LOCK_GRACE: Defect = Defect("no-lock-grace");

impl Namespace {
    /// The lockers of earlier terms that have not said what they hold.
    pub(super) fn absentees(
        &self,
        transaction: &mut Transaction,
        inode: Inode,
    ) -> Result<BTreeSet<ClientId>, Errno> {
        match self.locks.look(inode, |file| file.absent.clone()) {
            Some(absent) => Ok(absent),
            None => {
                let marks = transaction.keys(schema::lockers(inode), usize::MAX)?;
                Ok(marks.iter().map(schema::locker_id).collect())
            }
        }
    }

    /// `EBUSY` while one of them may yet come.
    pub(super) fn require_none_awaited(&self, absent: &BTreeSet<ClientId>) -> Result<(), Errno> {
        let is_awaited = |&client| !self.clients.borrow().is_settled(client);
        let is_patient = self.is_in_grace() && !NO_LOCK_GRACE.is_planted();
        require(!is_patient || !absent.iter().any(is_awaited), Errno::EBUSY)
    }

    /// Marks the session's client, and unmarks those that are not coming back.
    pub(super) async fn enrol(&self, session: SessionId, inode: Inode) -> Result<(), Errno> {
        let enrolling = self.database.transact_lazily(|transaction| {
            let client = self.holder(session, inode)?;
            let look =
                |file: &FileLocks| (file.present.contains_key(&client), file.absent.is_empty());
            if self.locks.look(inode, look) == Some((true, true)) {
                return Ok(());
            }
            let absent = self.absentees(transaction, inode)?;
            self.require_none_awaited(&absent)?;
            let others = |file: &FileLocks| file.present.keys().filter(|&&it| it != client).count();
            let others = self.locks.look(inode, others).unwrap_or(0);
            require(self.locks.room(inode, client) > 0 && others < MAX_LOCKERS, Errno::ENOLCK)?;
            for &absentee in &absent {
                transaction.remove(schema::locker(inode, absentee));
            }
            transaction.put(schema::locker(inode, client), &());
            let file = self.record(transaction, inode)?;
            transaction.save(&file);
            let locks = self.locks.clone();
            transaction.on_commit(move || {
                locks.load(inode, absent);
                locks.change(inode, client, |file| {
                    file.absent.clear();
                    file.present.entry(client).or_default();
                });
            });
            Ok(())
        });
        enrolling.await
    }

    /// Takes the client's word for what it holds, if it is still marked.
    pub(super) fn readmit(
        &self,
        transaction: &mut Transaction,
        client: ClientId,
        inode: Inode,
        claims: Claims,
    ) -> Result<(), Errno> {
        require(transaction.contains(&schema::locker(inode, client))?, Errno::ENOLCK)?;
        let (absent, locks) = (self.absentees(transaction, inode)?, self.locks.clone());
        transaction.on_commit(move || {
            locks.load(inode, absent);
            locks.change(inode, client, |file| {
                file.absent.remove(&client);
                file.present.insert(client, claims);
            });
        });
        Ok(())
    }

    /// Whether the session's client is marked on the file that it has open.
    pub(in crate::namespace) fn is_marked(&self, session: SessionId, open: OpenId) -> bool {
        let hold = self.holds.borrow().get(session, open);
        hold.zip(self.sessions.client_of(session)).is_some_and(|(hold, client)| {
            self.locks.look(hold.inode, |file| file.present.contains_key(&client)) == Some(true)
        })
    }

    /// Ends the locks of an opening that is being closed. A client that has lapsed loses all that
    /// it has on the file at once, since it might otherwise come back and claim them all.
    pub(in crate::namespace) fn close_locks(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        open: OpenId,
        file: &File,
    ) {
        let (inode, locks) = (file.inode(), self.locks.clone());
        let client = self.clients.borrow_mut().of(session).map(|it| (it.id, it.has_lapsed));
        let is_present = |client| locks.look(inode, |it| it.present.contains_key(&client));
        let Some((client, has_lapsed)) = client.filter(|it| is_present(it.0) == Some(true)) else {
            return;
        };
        let holds = self.holds.borrow();
        if !has_lapsed && holds.opens_of(session, inode).any(|other| other != open) {
            return transaction.on_commit(move || {
                locks.change(inode, client, |file| file.close(client, open));
            });
        }
        if has_lapsed {
            transaction.save(file);
            if holds.writers(inode).any(|(holder, _)| holder == session) {
                self.abandon_writes(transaction, inode);
            }
        }
        transaction.remove(schema::locker(inode, client));
        transaction.on_commit(move || {
            locks.change(inode, client, |file| file.evict(client));
        });
    }
}
