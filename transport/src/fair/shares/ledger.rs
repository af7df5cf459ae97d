//! Who is given a share, and when.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use event_listener::EventListener;
use futures::channel::oneshot;
use penstock_runtime::Pool;

use super::party::Party;
use super::share::{Returns, Share};
use crate::MAX_PAYLOAD_BYTES;

type PartyName = (String, Option<IpAddr>);

pub struct Ledger {
    pub pool: Pool,
    pub bytes: usize,
    everyone: Rc<Party>,
    /// Principals, and their hosts.
    named: RefCell<BTreeMap<PartyName, Weak<Party>>>,
    /// By id.
    waiting: RefCell<BTreeMap<u64, Rc<Party>>>,
    returns: Arc<Returns>,
    /// Moves on with each new party, ask and grant.
    clock: Cell<u64>,
}

impl Ledger {
    pub fn new(pool: Pool, bytes: usize) -> Self {
        let returns = Arc::default();
        Self {
            pool,
            bytes,
            everyone: Party::new(0, None, &returns),
            named: RefCell::default(),
            waiting: RefCell::default(),
            returns,
            clock: Cell::new(0),
        }
    }

    /// A new connection.
    pub fn enrol(&self, principal: &str, host: IpAddr) -> Rc<Party> {
        self.named.borrow_mut().retain(|_, party| party.strong_count() > 0);
        let owner = self.named_member(&self.everyone, (principal.into(), None));
        self.new_member(&self.named_member(&owner, (principal.into(), Some(host))))
    }

    /// `None` if the connection must ask, and wait its turn.
    pub fn grant_at_once(&self, connection: &Rc<Party>, bytes: usize) -> Option<Share> {
        connection.note_asking();
        let has_line = self.everyone.is_waiting();
        let is_next = !has_line || self.next_in_line().is_none() && !connection.is_waiting();
        let free = self.free_bytes();
        let may_have_more = || connection.lineage().all(|party| self.may_have_more(party, free));
        (is_next && bytes <= free && may_have_more()).then(|| self.grant(connection, bytes))
    }

    /// Returns the ask's number.
    pub fn ask(&self, connection: &Rc<Party>, bytes: usize, grant: oneshot::Sender<Share>) -> u64 {
        // Before the ranks are read, so that a share that another thread returns is not missed.
        self.returns.are_awaited.store(true, SeqCst);
        let number = self.tick();
        connection.asks.borrow_mut().insert(number, (bytes, grant));
        self.line_up(connection);
        number
    }

    pub fn withdraw(&self, connection: &Rc<Party>, number: u64) {
        let ask = connection.asks.borrow_mut().remove(&number);
        if ask.is_some() {
            self.line_up(connection);
            self.returns.event.notify(1);
        }
    }

    /// Wakes one of those who wait, when there may be more to [hand out](Self::hand_out).
    pub fn changed(&self) -> EventListener {
        self.returns.event.listen()
    }

    /// Grants asks until the one whose turn it is does not fit.
    pub fn hand_out(&self) {
        while let Some(connection) = self.next_in_line() {
            let mut asks = connection.asks.borrow_mut();
            let fitting = asks.first_entry().filter(|ask| ask.get().0 <= self.free_bytes());
            let Some((bytes, grant)) = fitting.map(|ask| ask.remove()) else { return };
            drop(asks);
            let _ = grant.send(self.grant(&connection, bytes));
        }
    }

    fn next_in_line(&self) -> Option<Rc<Party>> {
        let waiting = self.waiting.borrow();
        let parties = self.returns.take_parties();
        parties.iter().filter_map(|id| waiting.get(id)).for_each(Party::take_place);
        let free = self.free_bytes();
        self.everyone.next_in_line(&|party| self.may_have_more(party, free))
    }

    /// The length that is asked for has no say, so that short asks cannot keep a long one out.
    fn may_have_more(&self, party: &Party, free: usize) -> bool {
        let has_room_for_two = free >= 2 * MAX_PAYLOAD_BYTES.min(self.bytes / 3);
        let held = party.held_bytes();
        held == 0 || has_room_for_two && held < 2 * free || !party.has_company()
    }

    fn grant(&self, connection: &Rc<Party>, bytes: usize) -> Share {
        let (time, share) = (self.tick(), Share::new(&connection.tally, bytes));
        connection.lineage().for_each(|party| party.last_served.set(time));
        if self.everyone.is_waiting() {
            self.line_up(connection);
        }
        share
    }

    /// After a change in what the connection holds or asks for.
    fn line_up(&self, connection: &Rc<Party>) {
        let mut waiting = self.waiting.borrow_mut();
        for party in connection.lineage() {
            party.take_place();
            if party.is_waiting() {
                waiting.insert(party.id(), party.clone());
            } else {
                waiting.remove(&party.id());
            }
        }
        self.returns.are_awaited.store(!waiting.is_empty(), SeqCst);
    }

    fn free_bytes(&self) -> usize {
        self.bytes - self.everyone.held_bytes()
    }

    fn named_member(&self, group: &Rc<Party>, name: PartyName) -> Rc<Party> {
        let mut named = self.named.borrow_mut();
        named.get(&name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let party = self.new_member(group);
            named.insert(name, Rc::downgrade(&party));
            party
        })
    }

    fn new_member(&self, group: &Rc<Party>) -> Rc<Party> {
        Party::new(self.tick(), Some(group), &self.returns)
    }

    fn tick(&self) -> u64 {
        self.clock.update(|clock| clock + 1);
        self.clock.get()
    }
}
