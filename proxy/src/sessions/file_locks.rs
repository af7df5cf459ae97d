//! The locks on one file, and the queue for them.
//!
//! A waiter is *called* when it may go, and from then on obstructs others as if it held its lock.
//! It also lets earlier waiters that it would obstruct go first, so that readers starve no writer.
//! That could close a cycle of waits which the locks alone would not, so it does so only for a while.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use penstock_p9p::{
    Claim, Claims, ClientId, Errno, FileLock, LockFamily, LockOwner, MAX_CLAIMS, OpenId, Portion,
    Ticket,
};

use super::require;

const MAX_WAITERS: usize = 1 << 13;
const DEFERENCE_TICKS: u32 = 5;

#[derive(Default)]
pub struct FileLocks {
    /// The clients that are marked as lockers of the file, and whose locks are known.
    pub present: BTreeMap<ClientId, Claims>,
    /// Those that were marked in an earlier term, and have yet to say what they hold.
    pub absent: BTreeSet<ClientId>,
    /// The changes to the size that are under way. Nobody gets the append token meanwhile.
    pub resizers: usize,
    queue: Vec<Waiter>,
    /// What each client's entries take of the district's bound.
    portions: BTreeMap<ClientId, Portion>,
}

/// A lock that a client has or wants.
#[derive(Clone, Copy)]
pub struct Stake {
    pub client: ClientId,
    pub lock: FileLock,
}

struct Waiter {
    stake: Stake,
    open: OpenId,
    ticket: Ticket,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Obstructed,
    Deferring { ticks: u32 },
    Called,
}

impl Stake {
    fn owner(&self) -> (ClientId, LockOwner) {
        (self.client, self.lock.owner)
    }

    fn obstructs(&self, other: &Self) -> bool {
        self.owner() != other.owner() && self.lock.excludes(&other.lock)
    }
}

impl FileLocks {
    /// Its locks, its waiters, and the clients that may lock it.
    pub fn entries(&self) -> usize {
        let claims = self.present.values().map(|claims| 1 + claims.all().len());
        claims.sum::<usize>() + self.absent.len() + self.queue.len()
    }

    /// After a change to the client's entries. `empty` makes its portion, if it has none.
    pub fn recount(&mut self, client: ClientId, empty: impl FnOnce() -> Portion) {
        let claims = self.present.get(&client).map_or(0, |claims| 1 + claims.all().len());
        let waits = self.queue.iter().filter(|waiter| waiter.stake.client == client).count();
        match claims + waits {
            0 => drop(self.portions.remove(&client)),
            entries => self.portions.entry(client).or_insert_with(empty).resize(entries),
        }
    }

    pub fn is_contended(&self) -> bool {
        !self.queue.is_empty() || self.resizers > 0
    }

    pub fn appender(&self) -> Option<ClientId> {
        let has_token = |(&client, claims): (_, &Claims)| claims.append_token().map(|_| client);
        self.present.iter().find_map(has_token)
    }

    pub fn is_token_wanted(&self) -> bool {
        let wants_token = |waiter: &Waiter| waiter.stake.lock.owner.family == LockFamily::Append;
        self.resizers > 0 || self.queue.iter().any(wants_token)
    }

    fn held(&self) -> impl Iterator<Item = Stake> {
        self.present.iter().flat_map(|(&client, claims)| {
            claims.all().iter().map(move |claim| Stake { client, lock: claim.lock })
        })
    }

    /// Those that are held, and those that are kept for waiters.
    fn taken(&self) -> impl Iterator<Item = Stake> {
        let called = self.queue.iter().filter(|waiter| waiter.state == State::Called);
        self.held().chain(called.map(|waiter| waiter.stake))
    }

    pub fn obstacle(&self, wanted: &Stake) -> Option<Stake> {
        self.taken().find(|taken| taken.obstructs(wanted))
    }

    fn is_obstructed(&self, wanted: &Stake, mut taken: impl Iterator<Item = Stake>) -> bool {
        wanted.lock.owner.family == LockFamily::Append && self.resizers > 0
            || taken.any(|taken| taken.obstructs(wanted))
    }

    /// `room` is how many more entries there may be. Without a ticket, the queue is passed by.
    pub fn set(
        &mut self,
        client: ClientId,
        claim: Claim,
        ticket: Option<Ticket>,
        room: usize,
    ) -> Result<(), Errno> {
        let stake = Stake { client, lock: claim.lock };
        let Some(ticket) = ticket else {
            require(!self.is_obstructed(&stake, self.taken()), Errno::EAGAIN)?;
            return self.amend(client, room, |claims| claims.with(claim));
        };
        let is_it = |waiter: &Waiter| (waiter.stake.client, waiter.ticket) == (client, ticket);
        let place = self.queue.iter().position(is_it).unwrap_or(self.queue.len());
        let is_new = place == self.queue.len();
        let state = self.queue.get(place).map_or(State::Obstructed, |waiter| waiter.state);
        let state = self.judge(&stake, place, state, &Vec::from_iter(self.taken()));
        if state == State::Called {
            self.queue.retain(|waiter| !is_it(waiter));
            return self.amend(client, room, |claims| claims.with(claim));
        }
        let waiter = Waiter { stake, open: claim.open, ticket, state };
        if is_new {
            require(!self.would_deadlock(&stake), Errno::EDEADLK)?;
            require(room > 0 && place < MAX_WAITERS, Errno::ENOLCK)?;
            self.queue.push(waiter);
        } else {
            self.queue[place] = waiter;
        }
        Err(Errno::EAGAIN)
    }

    pub fn unlock(
        &mut self,
        client: ClientId,
        owner: LockOwner,
        range: &Range<u64>,
        room: usize,
    ) -> Result<(), Errno> {
        if !self.present.contains_key(&client) {
            return Ok(());
        }
        self.amend(client, room, |claims| claims.without(owner, range))
    }

    pub fn amend(
        &mut self,
        client: ClientId,
        room: usize,
        change: impl FnOnce(&Claims) -> Claims,
    ) -> Result<(), Errno> {
        let claims = self.present.get_mut(&client).ok_or(Errno::ENOLCK)?;
        let changed = change(claims);
        require(changed.all().len() <= MAX_CLAIMS.min(claims.all().len() + room), Errno::ENOLCK)?;
        *claims = changed;
        Ok(())
    }

    pub fn withdraw(&mut self, client: ClientId, ticket: Ticket) {
        self.queue.retain(|waiter| (waiter.stake.client, waiter.ticket) != (client, ticket));
    }

    pub fn dismiss_waiters(&mut self, client: ClientId) {
        self.queue.retain(|waiter| waiter.stake.client != client);
    }

    pub fn close(&mut self, client: ClientId, open: OpenId) {
        self.queue.retain(|waiter| (waiter.stake.client, waiter.open) != (client, open));
        if let Some(claims) = self.present.get_mut(&client) {
            *claims = claims.without_opening(open);
        }
    }

    pub fn evict(&mut self, client: ClientId) {
        self.dismiss_waiters(client);
        self.present.remove(&client);
        self.absent.remove(&client);
    }

    pub fn tick(&mut self) {
        for waiter in &mut self.queue {
            if let State::Deferring { ticks } = &mut waiter.state {
                *ticks += 1;
            }
        }
    }

    /// Calls the waiters that may now go, and returns them.
    pub fn call_waiters(&mut self) -> Vec<(ClientId, Ticket)> {
        if self.queue.is_empty() {
            return Vec::new();
        }
        let (mut taken, mut called) = (Vec::from_iter(self.taken()), Vec::new());
        for place in 0..self.queue.len() {
            let Waiter { stake, ticket, state, .. } = self.queue[place];
            if state != State::Called {
                self.queue[place].state = self.judge(&stake, place, state, &taken);
                if self.queue[place].state == State::Called {
                    taken.push(stake);
                    called.push((stake.client, ticket));
                }
            }
        }
        called
    }

    /// The next state of the waiter at `place`. An owner that holds a lock here defers to nobody,
    /// since those before it may be waiting for that lock.
    fn judge(&self, wanted: &Stake, place: usize, state: State, taken: &[Stake]) -> State {
        if self.is_obstructed(wanted, taken.iter().copied()) {
            return State::Obstructed;
        }
        let ticks = match state {
            State::Obstructed => 0,
            State::Deferring { ticks } => ticks,
            State::Called => return State::Called,
        };
        let defers = ticks < DEFERENCE_TICKS
            && self.queue[..place].iter().any(|earlier| wanted.obstructs(&earlier.stake))
            && !self.holds_any(wanted);
        if defers { State::Deferring { ticks } } else { State::Called }
    }

    fn holds_any(&self, stake: &Stake) -> bool {
        let claims = self.present.get(&stake.client);
        claims.is_some_and(|claims| claims.of(stake.lock.owner).next().is_some())
    }

    /// Whether its owner would be waiting, by way of others, for a lock of its own on this file.
    fn would_deadlock(&self, wanted: &Stake) -> bool {
        if wanted.lock.owner.family != LockFamily::Record || !self.holds_any(wanted) {
            return false;
        }
        let (mut awaited, mut waits) = (BTreeSet::new(), vec![*wanted]);
        while let Some(wait) = waits.pop() {
            for holder in self.held().filter(|held| held.obstructs(&wait)) {
                if awaited.insert(holder.owner()) {
                    let queued = self.queue.iter().map(|waiter| waiter.stake);
                    waits.extend(queued.filter(|stake| stake.owner() == holder.owner()));
                }
            }
        }
        awaited.contains(&wanted.owner())
    }
}
