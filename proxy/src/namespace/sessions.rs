//! A client's life on a district: it resumes, listens, and ends by falling silent.

use std::convert::Infallible;

use futures::future::join_all;
use penstock_p9p::message::{Close, Listen, Resume};
use penstock_p9p::{ClientId, Closing, Errno, GRACE, LISTEN_LIMIT, News, SessionId};
use penstock_runtime::{now, sleep, timeout};

use super::clients::TICK;
use super::{Namespace, require};
use crate::database::Transaction;

impl Namespace {
    pub(super) fn resume_client(&self, session: SessionId, call: Resume) -> Result<(), Errno> {
        let is_fresh = self.client_of(session).is_some() || !self.holds.borrow().has_any(session);
        require(is_fresh, Errno::EINVAL)?;
        let last = self.clients.borrow_mut().resume(session, call.client, call.connection)?;
        if let Some(last) = last {
            self.holds.borrow_mut().hand_over(last, session);
            self.locks.dismiss_waiters(call.client);
        }
        self.client_came.notify();
        Ok(())
    }

    pub(super) fn client_of(&self, session: SessionId) -> Option<ClientId> {
        self.clients.borrow_mut().of(session).map(|client| client.id)
    }

    /// For the calls that need a session's open files, whether or not it has a client.
    pub(super) fn hear(&self, session: SessionId) -> Result<(), Errno> {
        match self.client_of(session) {
            Some(_) => self.clients.borrow_mut().hear(session).map(drop),
            None => Ok(()),
        }
    }

    pub(super) async fn await_news(&self, session: SessionId, call: Listen) -> Result<News, Errno> {
        let news = self.clients.borrow_mut().hear(session)?.news.clone();
        let deadline = now() + LISTEN_LIMIT;
        // A successor counts its grace from after any moment at which this succeeds.
        let confirmation = self.database.transact(|_| Ok::<_, Errno>(()));
        let is_renewed = call.renew && timeout(LISTEN_LIMIT, confirmation).await == Ok(Ok(()));
        let look = || match self.clients.borrow_mut().in_good_standing(session) {
            Ok(client) => Some(client.take_notices()).filter(|it| !it.is_empty()).map(Ok),
            Err(errno) => Some(Err(errno)),
        };
        let notices = timeout(deadline - now(), news.until_some(look)).await;
        Ok(News { is_renewed, notices: notices.unwrap_or(Ok(Vec::new()))?.into() })
    }

    /// A client may be relying on its lease still, so all that it holds waits for its silence.
    pub(super) fn lose_connection(&self, session: SessionId) {
        let client = self.clients.borrow_mut().of(session).map(|client| {
            client.is_connected = false;
            client.id
        });
        match client {
            Some(client) => self.locks.dismiss_waiters(client),
            None => {
                self.holds.borrow_mut().end_session(session, now() + GRACE);
                self.holds_changed.notify();
            }
        }
    }

    pub(super) async fn watch_clients(&self) -> Infallible {
        loop {
            self.client_came.until(|| !self.clients.borrow().is_empty()).await;
            sleep(TICK).await;
            self.locks.tick();
            let holds_files = |session| self.holds.borrow().has_any(session);
            let lapsed = self.clients.borrow_mut().tick(holds_files);
            join_all(lapsed.into_iter().map(|session| self.close_all_of(session))).await;
        }
    }

    /// Closes what each ended session with no client left open, once its grace is over.
    pub(super) async fn expire_holds(&self) -> Infallible {
        loop {
            let ended = self.holds_changed.until_some(|| self.holds.borrow_mut().next_ended());
            let (session, grace_end) = ended.await;
            self.reopens.outlast(grace_end).await;
            self.close_all_of(session).await;
        }
    }

    async fn close_all_of(&self, session: SessionId) {
        let opens = self.holds.borrow().all_of(session);
        for open in opens {
            let close = Close { open, closing: Closing::WritesFailed };
            let record =
                |transaction: &mut Transaction| self.record_close(transaction, session, &close);
            let Err(errno) = self.database.transact_lazily(record).await else { continue };
            tracing::warn!("cannot record that a client left a file open: {errno}");
            // While its mark stands, a client could come back and claim its locks. So it keeps
            // them until a later tick succeeds.
            if !self.is_marked(session, open) {
                self.let_go(session, open);
            }
        }
    }
}
