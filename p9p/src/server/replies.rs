//! The bound on long replies, which a short call can ask for and then leave unread.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use bytes::Bytes;
use futures::channel::oneshot;
use penstock_runtime::{Permit, Semaphore, spawn};
use penstock_transport::{Message, SMALL_HEAD_BYTES};

use crate::Party;

const TOTAL_BYTES: usize = 32 << 20;
const PARTY_BYTES: usize = TOTAL_BYTES / 2;
const CONNECTION_BYTES: usize = TOTAL_BYTES / 4;

/// The room for replies, over all connections.
pub struct ReplyBudget {
    all: Semaphore,
    by_party: RefCell<BTreeMap<Party, Weak<Semaphore>>>,
}

/// One connection's way to it.
pub struct ReplyShare {
    connection: Semaphore,
    party: Rc<Semaphore>,
    all: Semaphore,
}

/// For one reply. The default is enough for a small one.
#[derive(Default)]
pub struct ReplyRoom(Option<[Permit; 3]>);

impl Default for ReplyBudget {
    fn default() -> Self {
        Self { all: Semaphore::new(TOTAL_BYTES), by_party: RefCell::default() }
    }
}

impl ReplyBudget {
    pub fn share(&self, party: Party) -> ReplyShare {
        let mut by_party = self.by_party.borrow_mut();
        let party = by_party.get(&party).and_then(Weak::upgrade).unwrap_or_else(|| {
            let bytes = if party == Party::TRUSTED { TOTAL_BYTES } else { PARTY_BYTES };
            let room = Rc::new(Semaphore::new(bytes));
            by_party.retain(|_, room| room.strong_count() > 0);
            by_party.insert(party, Rc::downgrade(&room));
            room
        });
        ReplyShare { connection: Semaphore::new(CONNECTION_BYTES), party, all: self.all.clone() }
    }
}

impl ReplyShare {
    /// Waits for room for a reply of up to `bytes`.
    pub async fn room(&self, bytes: usize) -> ReplyRoom {
        if bytes == 0 {
            return ReplyRoom::default();
        }
        let Self { connection, party, all } = self;
        let own = connection.acquire(bytes).await;
        ReplyRoom(Some([own, party.acquire(bytes).await, all.acquire(bytes).await]))
    }
}

impl ReplyRoom {
    /// Keeps the room taken until the transport has let go of `reply`.
    pub fn fill(self, reply: Message) -> Message {
        let Some(permits) = self.0.filter(|_| reply.head.len() > SMALL_HEAD_BYTES) else {
            return reply;
        };
        let (in_use, dropped) = oneshot::channel();
        let keep = async move {
            let _ = dropped.await;
            drop(permits);
        };
        spawn(keep).detach();
        Message { head: Bytes::from_owner(Watched { head: reply.head, _in_use: in_use }), ..reply }
    }
}

struct Watched {
    head: Bytes,
    _in_use: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Watched {
    fn as_ref(&self) -> &[u8] {
        &self.head
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::SessionId;

    #[test]
    fn a_party_takes_half_of_the_room_however_many_connections_it_has() {
        let budget = ReplyBudget::default();
        let [ann, bob] = [1, 2].map(|id| Party::alone(SessionId(id, Party::TRUSTED)));
        let shares = [ann, ann, ann, bob].map(|party| budget.share(party));
        let rooms = shares.each_ref().map(|share| share.room(CONNECTION_BYTES).now_or_never());
        assert_eq!(rooms.each_ref().map(Option::is_some), [true, true, false, true]);
        assert!(shares[3].room(1).now_or_never().is_none());
    }
}
