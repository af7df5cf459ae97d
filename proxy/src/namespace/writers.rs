//! The durable mark that says who may have written to a file without reporting it.
//!
//! It names its writers where it can, so that a later proxy can tell a writer that has come back
//! from one that has gone. Only the second calls for [recovery](super::recovery).

use std::collections::BTreeSet;

use penstock_p9p::{ClientId, Errno, Inode, OpenId, SessionId};

use super::Namespace;
use super::schema::{self, Writing};
use crate::database::Transaction;

/// The mark is rewritten for each, so it stays short.
const MAX_NAMED_WRITERS: usize = 256;

impl Namespace {
    /// The mark of a file that these sessions are writing, and nobody else.
    pub(super) fn writing_by(&self, sessions: impl IntoIterator<Item = SessionId>) -> Writing {
        let clients: Option<BTreeSet<_>> =
            sessions.into_iter().map(|session| self.sessions.client_of(session)).collect();
        match clients {
            Some(clients) if clients.len() <= MAX_NAMED_WRITERS => Writing::By(clients),
            _ => Writing::InTerm(self.term.since),
        }
    }

    /// Whether each writer of the mark still has the file open, and so will report what it writes.
    pub(super) fn is_accounted_for(&self, inode: Inode, writing: &Writing) -> bool {
        match writing {
            Writing::By(clients) => clients.is_subset(&self.writing_clients(inode)),
            Writing::InTerm(since) => *since == self.term.since,
            Writing::Abandoned => false,
        }
    }

    fn writing_clients(&self, inode: Inode) -> BTreeSet<ClientId> {
        let holds = self.holds.borrow();
        holds.writers(inode).filter_map(|(session, _)| self.sessions.client_of(session)).collect()
    }

    pub(super) fn add_writer(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        inode: Inode,
    ) -> Result<(), Errno> {
        let key = schema::writing(inode);
        let writing = match (transaction.get(&key)?, self.sessions.client_of(session)) {
            (None, _) => self.writing_by([session]),
            (Some(Writing::InTerm(_) | Writing::Abandoned), _) => return Ok(()),
            (Some(Writing::By(clients)), Some(client)) if clients.contains(&client) => {
                return Ok(());
            }
            (Some(Writing::By(mut clients)), Some(client)) if clients.len() < MAX_NAMED_WRITERS => {
                clients.insert(client);
                Writing::By(clients)
            }
            (Some(named), _) if self.is_accounted_for(inode, &named) => {
                Writing::InTerm(self.term.since)
            }
            (Some(_), _) => Writing::Abandoned,
        };
        transaction.put(key, &writing);
        Ok(())
    }

    /// For an opening that is being closed with all its writes reported.
    pub(super) fn remove_writer(
        &self,
        transaction: &mut Transaction,
        (session, open): (SessionId, OpenId),
        inode: Inode,
    ) -> Result<(), Errno> {
        let (key, holds) = (schema::writing(inode), self.holds.borrow());
        let mut others = holds.writers(inode).filter(|&other| other != (session, open));
        match transaction.get(&key)? {
            Some(Writing::By(mut clients)) if others.all(|(other, _)| other != session) => {
                self.sessions.client_of(session).map(|client| clients.remove(&client));
                if clients.is_empty() {
                    transaction.remove(key);
                } else {
                    transaction.put(key, &Writing::By(clients));
                }
            }
            Some(Writing::InTerm(since)) if since == self.term.since && others.next().is_none() => {
                transaction.remove(key);
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn abandon_writes(&self, transaction: &mut Transaction, inode: Inode) {
        transaction.put(schema::writing(inode), &Writing::Abandoned);
        let abandonments = self.abandonments.clone();
        transaction.on_commit(move || abandonments.update(|count| count + 1));
    }
}
