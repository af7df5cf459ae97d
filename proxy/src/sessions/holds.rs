//! Which sessions have which files open. This is kept in memory only.

use std::collections::{BTreeMap, VecDeque};

use penstock_p9p::{Errno, Inode, MAX_OPENS, OpenId, Party, Portion, Quota, SessionId};
use penstock_runtime::Instant;

use super::require;

/// Of all sessions together, those that have ended within the grace period included.
const MAX_HOLDS: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Hold {
    pub inode: Inode,
    pub writes: bool,
}

pub struct Holds {
    quota: Quota,
    by_session: BTreeMap<SessionId, Opens>,
    /// Whether each is for writing.
    by_file: BTreeMap<(Inode, SessionId, OpenId), bool>,
    /// The sessions that have ended, and when each one's grace does.
    ended: VecDeque<(SessionId, Instant)>,
}

/// Those of one session.
struct Opens {
    holds: BTreeMap<OpenId, Hold>,
    portion: Portion,
}

impl Default for Holds {
    fn default() -> Self {
        let (by_session, by_file, ended) = Default::default();
        Self { quota: Quota::new(MAX_HOLDS), by_session, by_file, ended }
    }
}

impl Holds {
    pub fn get(&self, session: SessionId, open: OpenId) -> Option<Hold> {
        self.by_session.get(&session)?.holds.get(&open).copied()
    }

    /// Adding the same hold again does nothing.
    pub fn add(&mut self, session: SessionId, open: OpenId, hold: Hold) -> Result<(), Errno> {
        self.permit(session, open, hold).map(|()| self.insert(session, open, hold))
    }

    pub fn permit(&self, session: SessionId, open: OpenId, hold: Hold) -> Result<(), Errno> {
        if let Some(held) = self.get(session, open) {
            return require(held == hold, Errno::EBADF);
        }
        let count = self.by_session.get(&session).map_or(0, |opens| opens.holds.len());
        require(count < MAX_OPENS && self.quota.room(session.1) > 0, Errno::EMFILE)
    }

    /// For a hold that has been permitted.
    pub fn insert(&mut self, session: SessionId, open: OpenId, hold: Hold) {
        self.remove(session, open);
        let none = || Opens { holds: BTreeMap::new(), portion: self.quota.charge(session.1, 0) };
        let Opens { holds, portion } = self.by_session.entry(session).or_insert_with(none);
        holds.insert(open, hold);
        portion.resize(holds.len());
        self.by_file.insert((hold.inode, session, open), hold.writes);
    }

    pub fn remove(&mut self, session: SessionId, open: OpenId) {
        let Some(Opens { holds, portion }) = self.by_session.get_mut(&session) else { return };
        if let Some(hold) = holds.remove(&open) {
            self.by_file.remove(&(hold.inode, session, open));
        }
        portion.resize(holds.len());
        if holds.is_empty() {
            self.by_session.remove(&session);
        }
    }

    pub fn hand_over(&mut self, from: SessionId, to: SessionId) {
        for (open, hold) in self.by_session.remove(&from).into_iter().flat_map(|it| it.holds) {
            self.by_file.remove(&(hold.inode, from, open));
            self.insert(to, open, hold);
        }
    }

    pub fn has_any(&self, session: SessionId) -> bool {
        self.by_session.contains_key(&session)
    }

    pub fn all_of(&self, session: SessionId) -> Vec<OpenId> {
        self.by_session.get(&session).into_iter().flat_map(|it| it.holds.keys()).copied().collect()
    }

    pub fn opens_of(&self, session: SessionId, inode: Inode) -> impl Iterator<Item = OpenId> {
        let opens = (inode, session, OpenId(0))..=(inode, session, OpenId(u64::MAX));
        self.by_file.range(opens).map(|(&(_, _, open), _)| open)
    }

    pub fn is_held(&self, inode: Inode) -> bool {
        self.on(inode).next().is_some()
    }

    /// Their sessions may have ended, within the grace period.
    pub fn writers(&self, inode: Inode) -> impl Iterator<Item = (SessionId, OpenId)> {
        self.on(inode).filter_map(|(session, open, writes)| writes.then_some((session, open)))
    }

    fn on(&self, inode: Inode) -> impl Iterator<Item = (SessionId, OpenId, bool)> {
        let holds = self.by_file.range((inode, SessionId(0, Party::TRUSTED), OpenId(0))..);
        holds.map_while(move |(&(file, session, open), &writes)| {
            (file == inode).then_some((session, open, writes))
        })
    }

    /// What the session left open stays so until `grace_end`.
    pub fn end_session(&mut self, session: SessionId, grace_end: Instant) {
        if self.has_any(session) {
            self.ended.push_back((session, grace_end));
        }
    }

    pub fn next_ended(&mut self) -> Option<(SessionId, Instant)> {
        self.ended.pop_front()
    }
}
