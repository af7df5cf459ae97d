//! Bounded tables that many share, and that none of them can use up.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use penstock_transport::Peer;

use crate::SessionId;

/// One part in so many of a table is kept for modest parties.
const KEPT_PART: usize = 4;
/// A party is modest while it has no more than one part in so many.
const MODEST_PART: usize = 64;

/// Whom the use of a shared table is counted against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Party(u64);

impl Party {
    /// Daemons and administrators, and everybody where there are no keys. They may fill a table.
    pub const TRUSTED: Self = Self(0);

    /// The peer's principal, with all its keys and connections.
    pub fn of(peer: &Peer) -> Self {
        let user = peer.ticket().filter(|ticket| ticket.rights.grants().is_some());
        user.map_or(Self::TRUSTED, |ticket| Self(ticket.own_id(0, 0)))
    }

    /// For a table whose users have no keys to tell them apart.
    pub fn alone(session: SessionId) -> Self {
        Self(session.0 + 1)
    }
}

/// The bound on one table. Clones share it.
#[derive(Clone)]
pub struct Quota(Rc<RefCell<Ledger>>);

struct Ledger {
    total: usize,
    used: usize,
    /// Only those that have something.
    by_party: BTreeMap<Party, usize>,
}

/// Units of a [`Quota`], given back on drop.
pub struct Portion {
    quota: Quota,
    party: Party,
    units: usize,
}

impl Quota {
    pub fn new(total: usize) -> Self {
        Self(Rc::new(RefCell::new(Ledger { total, used: 0, by_party: BTreeMap::new() })))
    }

    /// How many more units the party may take.
    pub fn room(&self, party: Party) -> usize {
        let Ledger { total, used, by_party } = &*self.0.borrow();
        let free = total.saturating_sub(*used);
        if party == Party::TRUSTED {
            return free;
        }
        let held = by_party.get(&party).copied().unwrap_or(0);
        let while_modest = (total / MODEST_PART).saturating_sub(held).min(free);
        free.saturating_sub(total / KEPT_PART).max(while_modest)
    }

    pub fn take(&self, party: Party, units: usize) -> Option<Portion> {
        (units <= self.room(party)).then(|| self.charge(party, units))
    }

    /// For what has been allowed already: it takes the units whether or not there is room.
    pub fn charge(&self, party: Party, units: usize) -> Portion {
        let mut portion = Portion { quota: self.clone(), party, units: 0 };
        portion.resize(units);
        portion
    }
}

impl Portion {
    /// As [`Quota::charge`], it does not ask for room.
    pub fn resize(&mut self, units: usize) {
        let mut ledger = self.quota.0.borrow_mut();
        ledger.used = ledger.used - self.units + units;
        let held = ledger.by_party.entry(self.party).or_default();
        *held = *held - self.units + units;
        if *held == 0 {
            ledger.by_party.remove(&self.party);
        }
        self.units = units;
    }
}

impl Drop for Portion {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_quarter_is_for_those_that_have_little() {
        let quota = Quota::new(6400);
        let greedy = quota.take(Party(1), 4800).unwrap();
        assert!(quota.take(Party(1), 1).is_none());
        assert_eq!([Party(2), Party::TRUSTED].map(|party| quota.room(party)), [100, 1600]);

        let modest = Vec::from_iter((2..18).map(|id| quota.take(Party(id), 100).unwrap()));
        assert_eq!([Party(18), Party::TRUSTED].map(|party| quota.room(party)), [0, 0]);
        drop(greedy);
        assert_eq!(quota.room(Party(2)), 3200);
        drop(modest);
        assert!(quota.0.borrow().used == 0 && quota.0.borrow().by_party.is_empty());
    }
}
