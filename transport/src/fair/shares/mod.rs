//! Dividing a number of bytes among principals, their hosts, and those hosts' connections.
//!
//! A party that is alone may have them all. One in company leaves some free, so that the others
//! need not wait for it to give any back. Of those who wait, the one that holds least goes first.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use event_listener::Event;
use futures::channel::oneshot;
use futures::future::{Either, select};
use penstock_runtime::{Instant, Pool, now, timeout};

use crate::{Error, MAX_PAYLOAD_BYTES, Message, Peer, SMALL_HEAD_BYTES};

/// How long parties count as company after one has asked behind another, or beside its share.
const COMPANY_LIFE: Duration = Duration::from_secs(10);
/// A reply that takes longer is waiting for something else, and must not hold up those that are not.
const REPLY_LAPSE: Duration = Duration::from_millis(100);

/// Clones share the bytes.
#[derive(Clone)]
pub struct Shares(Rc<Ledger>);

pub(super) struct WeakShares(Weak<Ledger>);

/// One connection's standing.
#[derive(Clone)]
pub struct Account {
    ledger: Rc<Ledger>,
    holder: Rc<Holder>,
}

/// Bytes that are given back on drop, on any thread.
pub struct Share {
    tallies: Arc<Tallies>,
    bytes: usize,
}

struct Ledger {
    pool: Pool,
    bytes: usize,
    everyone: Rc<Party>,
    /// Principals, and their hosts.
    parties: RefCell<BTreeMap<PartyName, Weak<Party>>>,
    /// Those with asks.
    waiting: RefCell<Vec<Rc<Holder>>>,
    released: Arc<Event>,
    /// Moves on with each new party and each grant.
    clock: Cell<u64>,
}

type PartyName = (String, Option<IpAddr>);

#[derive(Default)]
struct Party {
    id: u64,
    held_bytes: Arc<AtomicUsize>,
    last_served: Cell<u64>,
    /// Which of its members asked last, and until when they are company for each other.
    last_asker: Cell<Option<u64>>,
    shared_until: Cell<Option<Instant>>,
}

struct Holder {
    /// Everyone, the principal, the host and the connection: each a member of the one before.
    parties: [Rc<Party>; 4],
    tallies: Arc<Tallies>,
    /// Bounded by the connection's calls in flight.
    asks: RefCell<VecDeque<(usize, oneshot::Sender<Share>)>>,
}

struct Tallies {
    held_bytes: [Arc<AtomicUsize>; 4],
    released: Arc<Event>,
}

impl Shares {
    /// Of `bytes` that stand for room in `pool`. Waiting for them counts as waiting for the pool.
    pub fn new(pool: &Pool, bytes: usize) -> Self {
        Self(Rc::new(Ledger {
            pool: pool.clone(),
            bytes,
            everyone: Rc::default(),
            parties: RefCell::default(),
            waiting: RefCell::default(),
            released: Arc::default(),
            clock: Cell::new(0),
        }))
    }

    /// For one connection. Without a guard, all peers are of one principal.
    pub fn account(&self, peer: &Peer) -> Account {
        self.account_of(peer.ticket().map_or("", |ticket| &ticket.name), peer.address.ip())
    }

    pub(super) fn account_of(&self, principal: &str, host: IpAddr) -> Account {
        let ledger = self.0.clone();
        ledger.parties.borrow_mut().retain(|_, party| party.strong_count() > 0);
        let parties = [
            ledger.everyone.clone(),
            ledger.party((principal.into(), None)),
            ledger.party((principal.into(), Some(host))),
            ledger.new_party(),
        ];
        let held_bytes = parties.each_ref().map(|party| party.held_bytes.clone());
        let tallies = Arc::new(Tallies { held_bytes, released: ledger.released.clone() });
        Account { ledger, holder: Rc::new(Holder { parties, tallies, asks: RefCell::default() }) }
    }

    pub(super) fn are_of(&self, pool: &Pool) -> bool {
        self.0.pool.addresses() == pool.addresses()
    }

    pub(super) fn downgrade(&self) -> WeakShares {
        WeakShares(Rc::downgrade(&self.0))
    }
}

impl WeakShares {
    pub fn upgrade(&self) -> Option<Shares> {
        self.0.upgrade().map(Shares)
    }
}

impl Account {
    /// Waits for what a buffer of `len` takes up, or for all there is if that is less.
    pub async fn take(&self, len: usize) -> Share {
        let Self { ledger, holder } = self;
        let bytes = Pool::footprint(len).min(ledger.bytes);
        holder.note_asking();
        if ledger.waiting.borrow().is_empty() && ledger.may_have_more(holder) && ledger.has(bytes) {
            return ledger.grant(holder, bytes);
        }
        let (grant, mut granted) = oneshot::channel();
        if holder.asks.borrow().is_empty() {
            ledger.waiting.borrow_mut().push(holder.clone());
        }
        holder.asks.borrow_mut().push_back((bytes, grant));
        // If this wait is given up, dropping the empty share has those behind it looked at.
        let _waiting = (ledger.pool.want(), Share { tallies: holder.tallies.clone(), bytes: 0 });
        loop {
            let released = ledger.released.listen();
            ledger.hand_out();
            if let Either::Left((share, _)) = select(&mut granted, released).await {
                return share.expect("an ask is kept until it is granted");
            }
        }
    }

    /// Makes a reply once there is a share for its longest possible payload, and keeps what the
    /// payload takes until the peer has it.
    pub async fn pay_for_payload(
        &self,
        most_bytes: usize,
        reply: impl Future<Output = Result<Message, Error>> + Unpin,
    ) -> Result<Message, Error> {
        if most_bytes == 0 {
            return reply.await;
        }
        let (Message { head, payload }, share) = self.pay(most_bytes, reply).await?;
        let (len, mut segments) = (payload.len(), payload.into_segments());
        let last = segments.pop().map(|last| share.resized(len).attach(last));
        Ok(Message { head, payload: segments.into_iter().chain(last).collect() })
    }

    /// Like [`pay_for_payload`](Self::pay_for_payload), for a long head.
    pub async fn pay_for_head(
        &self,
        most_bytes: usize,
        reply: impl Future<Output = Result<Message, Error>> + Unpin,
    ) -> Result<Message, Error> {
        if most_bytes == 0 {
            return reply.await;
        }
        let (Message { head, payload }, share) = self.pay(most_bytes, reply).await?;
        // A long head may keep all the room that was set aside for it.
        let len = if head.len() > SMALL_HEAD_BYTES { most_bytes } else { 0 };
        Ok(Message { head: share.resized(len).attach(head), payload })
    }

    async fn pay(
        &self,
        most_bytes: usize,
        mut reply: impl Future<Output = Result<Message, Error>> + Unpin,
    ) -> Result<(Message, Share), Error> {
        let share = self.take(most_bytes).await;
        match timeout(REPLY_LAPSE, &mut reply).await {
            Ok(reply) => Ok((reply?, share)),
            Err(_) => {
                let lapsed = share.resized(0);
                Ok((reply.await?, lapsed))
            }
        }
    }

    pub(super) fn is_of(&self, pool: &Pool) -> bool {
        self.ledger.pool.addresses() == pool.addresses()
    }
}

impl Ledger {
    fn party(&self, name: PartyName) -> Rc<Party> {
        let mut parties = self.parties.borrow_mut();
        parties.get(&name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let party = self.new_party();
            parties.insert(name, Rc::downgrade(&party));
            party
        })
    }

    fn new_party(&self) -> Rc<Party> {
        let id = self.tick();
        Rc::new(Party { id, last_served: Cell::new(id), ..Party::default() })
    }

    fn tick(&self) -> u64 {
        self.clock.update(|clock| clock + 1);
        self.clock.get()
    }

    fn free_bytes(&self) -> usize {
        self.bytes.saturating_sub(self.everyone.held_bytes())
    }

    fn has(&self, bytes: usize) -> bool {
        bytes <= self.free_bytes()
    }

    /// The length that is asked for has no say, so that short asks cannot keep a long one out.
    fn may_have_more(&self, holder: &Holder) -> bool {
        let free = self.free_bytes();
        let has_room_for_two = free >= 2 * MAX_PAYLOAD_BYTES.min(self.bytes / 3);
        holder.memberships().all(|(group, member)| {
            let held = member.held_bytes();
            held == 0 || has_room_for_two && held < 2 * free || !group.is_shared()
        })
    }

    /// Grants asks until the one whose turn it is does not fit.
    fn hand_out(&self) {
        let mut waiting = self.waiting.borrow_mut();
        loop {
            waiting.retain(|holder| holder.is_waiting());
            let eligible = waiting.iter().filter(|holder| self.may_have_more(holder));
            let Some(holder) = eligible.min_by_key(|holder| holder.rank()) else { return };
            let ask = holder.asks.borrow_mut().pop_front_if(|(bytes, _)| self.has(*bytes));
            let Some((bytes, grant)) = ask else { return };
            let _ = grant.send(self.grant(holder, bytes));
        }
    }

    fn grant(&self, holder: &Holder, bytes: usize) -> Share {
        let time = self.tick();
        holder.parties.iter().for_each(|party| party.last_served.set(time));
        holder.tallies.add(bytes);
        Share { tallies: holder.tallies.clone(), bytes }
    }
}

impl Party {
    fn held_bytes(&self) -> usize {
        self.held_bytes.load(SeqCst)
    }

    fn is_shared(&self) -> bool {
        self.shared_until.get().is_some_and(|until| now() < until)
    }
}

impl Holder {
    fn memberships(&self) -> impl Iterator<Item = (&Rc<Party>, &Rc<Party>)> {
        self.parties.iter().zip(&self.parties[1..])
    }

    fn note_asking(&self) {
        for (group, member) in self.memberships() {
            let last = group.last_asker.replace(Some(member.id));
            if last.is_some_and(|last| last != member.id)
                || group.held_bytes() > member.held_bytes()
            {
                group.shared_until.set(Some(now() + COMPANY_LIFE));
            }
        }
    }

    /// Whether it has an ask that has not been given up. That one is then in front.
    fn is_waiting(&self) -> bool {
        let mut asks = self.asks.borrow_mut();
        while asks.pop_front_if(|(_, grant)| grant.is_canceled()).is_some() {}
        !asks.is_empty()
    }

    /// The least goes first.
    fn rank(&self) -> [(usize, u64); 3] {
        let [_, members @ ..] = &self.parties;
        members.each_ref().map(|party| (party.held_bytes(), party.last_served.get()))
    }
}

impl Tallies {
    fn add(&self, bytes: usize) {
        for held in &self.held_bytes {
            held.fetch_add(bytes, SeqCst);
        }
    }

    fn release(&self, bytes: usize) {
        for held in &self.held_bytes {
            held.fetch_sub(bytes, SeqCst);
        }
        self.released.notify(1);
    }
}

impl Share {
    /// It does not wait: what is in use already is counted, even beyond the total.
    fn resized(mut self, len: usize) -> Self {
        let bytes = if len == 0 { 0 } else { Pool::footprint(len) };
        match bytes.checked_sub(self.bytes) {
            Some(0) => {}
            Some(more) => self.tallies.add(more),
            None => self.tallies.release(self.bytes - bytes),
        }
        self.bytes = bytes;
        self
    }

    /// The same bytes, which keep the share for as long as they live.
    fn attach(self, data: Bytes) -> Bytes {
        struct Paid {
            data: Bytes,
            _share: Share,
        }
        impl AsRef<[u8]> for Paid {
            fn as_ref(&self) -> &[u8] {
                &self.data
            }
        }
        Bytes::from_owner(Paid { data, _share: self })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.tallies.release(self.bytes);
    }
}

#[cfg(test)]
mod tests;
