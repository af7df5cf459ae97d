//! Dividing a number of bytes among principals, their hosts, and those hosts' connections.
//!
//! A party that is alone may have them all. One in company leaves some free, so that the others
//! need not wait for it to give any back. Of those who wait, the one that holds least goes first.
//!
//! Take a share right before the buffer that it stands for, and keep it as long. Then the pool's
//! own line, which is first come, first served, never holds more than there are shares for.

mod ledger;
mod party;
mod share;

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::{Rc, Weak};

use futures::channel::oneshot;
use futures::future::{Either, select};
use penstock_runtime::{Buffer, Pool, timeout};

use self::ledger::Ledger;
use self::party::Party;
pub use self::share::Share;
use crate::{Error, Message, Peer, SMALL_HEAD_BYTES};

/// Clones share the bytes.
#[derive(Clone)]
pub struct Shares(Rc<Ledger>);

pub(super) struct WeakShares(Weak<Ledger>);

/// One connection's standing.
#[derive(Clone)]
pub struct Account {
    ledger: Rc<Ledger>,
    connection: Rc<Party>,
    waits: Waits,
}

/// How many of those who wait for the pool are one connection's calls, in all its accounts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Waits(Rc<Cell<usize>>);

struct Wait<'a>(&'a Waits);

/// Dropping it withdraws the ask, unless that has been granted.
struct Asking<'a>(&'a Account, u64);

impl Shares {
    /// Of all the room in `pool`.
    pub fn new(pool: &Pool) -> Self {
        Self::up_to(pool, pool.bytes())
    }

    /// Of so much of the room in `pool`. Waiting for a share counts as waiting for the pool.
    pub fn up_to(pool: &Pool, bytes: usize) -> Self {
        Self(Rc::new(Ledger::new(pool.clone(), bytes)))
    }

    /// For one connection. Without a guard, all peers are of one principal.
    pub fn account(&self, peer: &Peer) -> Account {
        let principal = peer.ticket().map_or("", |ticket| &ticket.name);
        self.account_of(principal, peer.address.ip(), peer.waits.clone())
    }

    pub(super) fn account_of(&self, principal: &str, host: IpAddr, waits: Waits) -> Account {
        Account { ledger: self.0.clone(), connection: self.0.enrol(principal, host), waits }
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
        let bytes = Pool::footprint(len).min(self.ledger.bytes);
        match self.ledger.grant_at_once(&self.connection, bytes) {
            Some(share) => share,
            None => Box::pin(self.wait_for(bytes)).await,
        }
    }

    /// Waits for a share and for its buffer. Keep the one for as long as the other.
    pub async fn allocate(&self, len: usize) -> (Buffer, Share) {
        let share = self.take(len).await;
        let _wait = self.waits.begin();
        (self.ledger.pool.allocate_in_turn(len).await, share)
    }

    /// Makes a reply once there is a share for its longest possible head, which a long head keeps.
    pub async fn pay_for_head(
        &self,
        most_bytes: usize,
        reply: impl FnOnce() -> Result<Message, Error>,
    ) -> Result<Message, Error> {
        let share = self.take(most_bytes).await;
        let Message { head, payload } = reply()?;
        let head = if head.len() > SMALL_HEAD_BYTES { share.attach(head) } else { head };
        Ok(Message { head, payload })
    }

    async fn wait_for(&self, bytes: usize) -> Share {
        let Self { ledger, connection, waits } = self;
        let (grant, mut granted) = oneshot::channel();
        let _asking = Asking(self, ledger.ask(connection, bytes, grant));
        let _counted = (ledger.pool.want(), waits.begin());
        loop {
            let changed = ledger.changed();
            ledger.hand_out();
            let news = timeout(connection.company_left(), select(&mut granted, changed)).await;
            if let Ok(Either::Left((share, _))) = news {
                return share.expect("an ask is kept until it is granted");
            }
        }
    }

    pub(super) fn is_of(&self, pool: &Pool) -> bool {
        self.ledger.pool.addresses() == pool.addresses()
    }
}

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        let Self(account, number) = *self;
        account.ledger.withdraw(&account.connection, number);
    }
}

impl Waits {
    pub fn count(&self) -> usize {
        self.0.get()
    }

    fn begin(&self) -> Wait<'_> {
        self.0.update(|count| count + 1);
        Wait(self)
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.0.0.update(|count| count - 1);
    }
}

#[cfg(test)]
mod tests;
