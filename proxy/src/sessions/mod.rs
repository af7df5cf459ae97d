//! Who has what open and locked, whatever keeps the files. It is all in memory.
//!
//! A client resumes, listens, and ends by falling silent.

mod clients;
mod file_locks;
mod holds;
mod lock_table;
mod locking;

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;

use futures::future::{join, join_all};
use penstock_p9p::message::{Listen, Resume};
use penstock_p9p::{ClientId, Errno, GRACE, LISTEN_LIMIT, News, OpenId, SessionId};
use penstock_runtime::{Instant, Signal, now, sleep, timeout};

pub(crate) use self::clients::Clients;
use self::clients::TICK;
pub(crate) use self::file_locks::FileLocks;
pub use self::holds::{Hold, Holds};
pub(crate) use self::lock_table::LockTable;

pub struct Sessions {
    pub holds: Rc<RefCell<Holds>>,
    pub(crate) clients: Rc<RefCell<Clients>>,
    pub(crate) locks: Rc<LockTable>,
    /// Notified when a session leaves holds behind.
    holds_changed: Signal,
    client_came: Signal,
}

pub fn require(holds: bool, otherwise: Errno) -> Result<(), Errno> {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl Default for Sessions {
    fn default() -> Self {
        let (holds, clients, holds_changed, client_came) = Default::default();
        let locks = Rc::new(LockTable::new(Rc::clone(&clients)));
        Self { holds, clients, locks, holds_changed, client_came }
    }
}

impl Sessions {
    pub fn resume(&self, session: SessionId, call: Resume) -> Result<(), Errno> {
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

    pub fn client_of(&self, session: SessionId) -> Option<ClientId> {
        self.clients.borrow_mut().of(session).map(|client| client.id)
    }

    /// For the calls that need a session's open files, whether or not it has a client.
    pub fn hear(&self, session: SessionId) -> Result<(), Errno> {
        match self.client_of(session) {
            Some(_) => self.clients.borrow_mut().hear(session).map(drop),
            None => Ok(()),
        }
    }

    pub fn settle(&self, session: SessionId) -> Result<(), Errno> {
        self.clients.borrow_mut().hear(session).map(|client| client.is_settled = true)
    }

    /// The lease is renewed only once `confirmation` has shown that this proxy is still in charge.
    pub async fn await_news(
        &self,
        session: SessionId,
        call: Listen,
        confirmation: impl Future<Output = Result<(), Errno>>,
    ) -> Result<News, Errno> {
        let news = self.clients.borrow_mut().hear(session)?.news.clone();
        let deadline = now() + LISTEN_LIMIT;
        let is_renewed = call.renew && timeout(LISTEN_LIMIT, confirmation).await == Ok(Ok(()));
        let look = || match self.clients.borrow_mut().in_good_standing(session) {
            Ok(client) => Some(client.take_notices()).filter(|it| !it.is_empty()).map(Ok),
            Err(errno) => Some(Err(errno)),
        };
        let notices = timeout(deadline - now(), news.until_some(look)).await;
        Ok(News { is_renewed, notices: notices.unwrap_or(Ok(Vec::new()))?.into() })
    }

    /// A client may be relying on its lease still, so all that it holds waits for its silence.
    pub fn lose_connection(&self, session: SessionId) {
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

    /// Has what is abandoned closed. `outlast` waits for the end of a grace. If `close` leaves a
    /// lapsed client its hold, it is called again at the next tick.
    pub async fn watch(
        &self,
        outlast: impl AsyncFn(Instant),
        close: impl AsyncFn(SessionId, OpenId),
    ) -> Infallible {
        let close_all = async |session| {
            let opens = self.holds.borrow().all_of(session);
            for open in opens {
                close(session, open).await;
            }
        };
        join(self.watch_clients(&close_all), self.expire_holds(outlast, &close_all)).await.0
    }

    async fn watch_clients(&self, close_all: &impl AsyncFn(SessionId)) -> Infallible {
        loop {
            self.client_came.until(|| !self.clients.borrow().is_empty()).await;
            sleep(TICK).await;
            self.locks.tick();
            let holds_files = |session| self.holds.borrow().has_any(session);
            let lapsed = self.clients.borrow_mut().tick(holds_files);
            join_all(lapsed.into_iter().map(|session| close_all(session))).await;
        }
    }

    /// For each ended session with no client, once its grace is over.
    async fn expire_holds(
        &self,
        outlast: impl AsyncFn(Instant),
        close_all: &impl AsyncFn(SessionId),
    ) -> Infallible {
        loop {
            let ended = self.holds_changed.until_some(|| self.holds.borrow_mut().next_ended());
            let (session, grace_end) = ended.await;
            outlast(grace_end).await;
            close_all(session).await;
        }
    }
}
