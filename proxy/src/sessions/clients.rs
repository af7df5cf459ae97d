//! The clients that have said who they are, and how long each has been silent.
//!
//! Silence is counted in ticks, so that the time for which this proxy stands still is held against
//! nobody.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use penstock_p9p::{ClientId, Errno, GRACE, LAPSED, Notice, Party, Portion, Quota, SessionId};
use penstock_runtime::Signal;

use super::require;

pub const TICK: Duration = Duration::from_secs(1);
const GRACE_TICKS: u64 = GRACE.as_secs() / TICK.as_secs();
/// Those that have gone within the grace period included.
const MAX_CLIENTS: usize = 1 << 16;
/// A client that leaves more unread has lapsed.
const MAX_NOTICES: usize = 1 << 17;
/// So many fit in a small reply.
const NOTICES_AT_ONCE: usize = 256;

pub struct Clients {
    quota: Quota,
    by_id: BTreeMap<ClientId, Client>,
    by_session: BTreeMap<SessionId, ClientId>,
}

pub struct Client {
    pub id: ClientId,
    session: SessionId,
    connection: u64,
    pub is_connected: bool,
    /// Whether it has said what locks it has.
    pub is_settled: bool,
    /// Whether what it holds is being taken from it. Only a new session ends that.
    pub has_lapsed: bool,
    silent_ticks: u64,
    notices: BTreeSet<Notice>,
    pub news: Rc<Signal>,
    _portion: Portion,
}

impl Client {
    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::iter::from_fn(|| self.notices.pop_first()).take(NOTICES_AT_ONCE).collect()
    }
}

impl Default for Clients {
    fn default() -> Self {
        Self { quota: Quota::new(MAX_CLIENTS), by_id: BTreeMap::new(), by_session: BTreeMap::new() }
    }
}

impl Clients {
    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Gives the client to `session`, and returns the one that it had. The same call again only
    /// shows that it is alive.
    pub fn resume(
        &mut self,
        session: SessionId,
        id: ClientId,
        connection: u64,
    ) -> Result<Option<SessionId>, Errno> {
        if let Some(client) = self.of(session) {
            require((client.id, client.connection) == (id, connection), Errno::EINVAL)?;
            return self.hear(session).map(|_| None);
        }
        match self.by_id.get(&id) {
            Some(known) => require(known.connection < connection, LAPSED),
            None => require(self.quota.room(session.1) > 0, Errno::EMFILE),
        }?;
        let client = Client {
            id,
            session,
            connection,
            is_connected: true,
            is_settled: false,
            has_lapsed: false,
            silent_ticks: 0,
            notices: BTreeSet::new(),
            news: Rc::default(),
            _portion: self.quota.charge(session.1, 1),
        };
        self.by_session.insert(session, id);
        Ok(self.by_id.insert(id, client).map(|last| {
            self.by_session.remove(&last.session);
            last.news.notify();
            last.session
        }))
    }

    pub fn of(&mut self, session: SessionId) -> Option<&mut Client> {
        self.by_id.get_mut(self.by_session.get(&session)?)
    }

    pub fn in_good_standing(&mut self, session: SessionId) -> Result<&mut Client, Errno> {
        self.of(session).filter(|client| !client.has_lapsed).ok_or(LAPSED)
    }

    /// Ends its silence.
    pub fn hear(&mut self, session: SessionId) -> Result<&mut Client, Errno> {
        let client = self.in_good_standing(session)?;
        client.silent_ticks = 0;
        Ok(client)
    }

    pub fn party_of(&self, id: ClientId) -> Party {
        self.by_id.get(&id).map_or(Party::TRUSTED, |client| client.session.1)
    }

    pub fn is_settled(&self, id: ClientId) -> bool {
        self.by_id.get(&id).is_some_and(|client| client.is_settled)
    }

    pub fn tell(&mut self, id: ClientId, notice: Notice) {
        if let Some(client) = self.by_id.get_mut(&id) {
            client.has_lapsed |= client.notices.len() >= MAX_NOTICES;
            if !client.has_lapsed && client.notices.insert(notice) {
                client.news.notify();
            }
        }
    }

    /// Returns the sessions that have lapsed and still hold files. A client that holds nothing may
    /// be silent for as long as it is connected.
    pub fn tick(&mut self, holds_files: impl Fn(SessionId) -> bool) -> Vec<SessionId> {
        let mut lapsed = Vec::new();
        self.by_id.retain(|_, client| {
            client.silent_ticks += 1;
            if client.silent_ticks <= GRACE_TICKS && !client.has_lapsed {
                return true;
            }
            if holds_files(client.session) {
                client.has_lapsed = true;
                lapsed.push(client.session);
            } else if !client.is_connected {
                self.by_session.remove(&client.session);
                return false;
            }
            true
        });
        lapsed
    }
}
