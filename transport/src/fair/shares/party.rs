//! Everyone, a principal, a host or a connection: each a member of the one before.

use std::cell::{Cell, LazyCell, RefCell};
use std::collections::BTreeMap;
use std::iter;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;
use penstock_runtime::{Instant, now};

use super::share::{Returns, Share, Tally};

/// How long parties count as company after one has asked behind another, or beside its share.
pub const COMPANY_LIFE: Duration = Duration::from_secs(10);

/// What a party holds, and when it was last served. The least goes first, and no two members of a
/// group are equal.
type Rank = (usize, u64);

pub struct Party {
    pub tally: Arc<Tally>,
    pub last_served: Cell<u64>,
    /// A connection's, by number. Bounded by its calls in flight.
    pub asks: RefCell<BTreeMap<u64, (usize, oneshot::Sender<Share>)>>,
    group: Option<Rc<Party>>,
    /// The members that wait.
    line: RefCell<BTreeMap<Rank, Rc<Party>>>,
    /// Where it stands in its group's line.
    place: Cell<Option<Rank>>,
    /// Which of its members asked last, and until when they are company for each other.
    last_asker: Cell<Option<u64>>,
    shared_until: Cell<Option<Instant>>,
}

impl Party {
    pub fn new(id: u64, group: Option<&Rc<Self>>, returns: &Arc<Returns>) -> Rc<Self> {
        Rc::new(Self {
            tally: Tally::new(id, group.map(|group| group.tally.clone()), returns.clone()),
            last_served: Cell::new(id),
            asks: RefCell::default(),
            group: group.cloned(),
            line: RefCell::default(),
            place: Cell::new(None),
            last_asker: Cell::new(None),
            shared_until: Cell::new(None),
        })
    }

    pub fn id(&self) -> u64 {
        self.tally.party
    }

    pub fn held_bytes(&self) -> usize {
        self.tally.held_bytes()
    }

    /// Itself, and then the groups that it is in.
    pub fn lineage(self: &Rc<Self>) -> impl Iterator<Item = &Rc<Self>> {
        iter::successors(Some(self), |party| party.group.as_ref())
    }

    pub fn has_company(&self) -> bool {
        let until = self.group.as_ref().and_then(|group| group.shared_until.get());
        until.is_some_and(|until| now() < until)
    }

    /// How long it is until time alone may have freed it of some company.
    pub fn company_left(self: &Rc<Self>) -> Duration {
        let now = now();
        let ends = self.lineage().filter_map(|party| party.shared_until.get());
        let left = ends.map(|end| end - now);
        left.filter(|left| !left.is_zero()).min().unwrap_or(COMPANY_LIFE)
    }

    pub fn note_asking(self: &Rc<Self>) {
        let until = LazyCell::new(|| now() + COMPANY_LIFE);
        for (member, group) in self.lineage().zip(self.lineage().skip(1)) {
            let last = group.last_asker.replace(Some(member.id()));
            if last.is_some_and(|last| last != member.id())
                || group.held_bytes() > member.held_bytes()
            {
                group.shared_until.set(Some(*until));
            }
        }
    }

    pub fn is_waiting(&self) -> bool {
        !self.line.borrow().is_empty() || !self.asks.borrow().is_empty()
    }

    /// Moves to where it now belongs in its group's line, or out of it.
    pub fn take_place(self: &Rc<Self>) {
        let Some(group) = &self.group else { return };
        let place = self.is_waiting().then(|| (self.held_bytes(), self.last_served.get()));
        let former = self.place.replace(place);
        if former != place {
            let mut line = group.line.borrow_mut();
            if let Some(former) = former {
                line.remove(&former);
            }
            line.extend(place.map(|place| (place, self.clone())));
        }
    }

    /// The waiting connection whose turn it is. If a member may have no more, neither may those
    /// that hold more than it does.
    pub fn next_in_line(&self, may_have_more: &impl Fn(&Self) -> bool) -> Option<Rc<Self>> {
        let line = self.line.borrow();
        line.values().take_while(|member| may_have_more(member)).find_map(|member| {
            let is_connection = member.line.borrow().is_empty();
            if is_connection { Some(member.clone()) } else { member.next_in_line(may_have_more) }
        })
    }
}
