//! What a client has in one district: open files, locks, places in queues, and the lease on them.
//!
//! The proxy bounds them all.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use futures::channel::oneshot;
use penstock_p9p::{Held, Inode, LEASE, Notice, OpenId, Ticket};
use penstock_runtime::{Instant, Signal, now, sleep};
use penstock_transport::wire::Text;

use super::capabilities::{Capabilities, Purpose};
use super::contents::Contents;

#[derive(Default)]
pub struct Holdings {
    open: RefCell<BTreeMap<OpenId, Held>>,
    capabilities: RefCell<BTreeMap<Inode, Rc<Capabilities>>>,
    /// The open files for which this client has asked for any lock.
    locked: RefCell<BTreeMap<Inode, Weak<Contents>>>,
    /// Each is dropped when its waiter should ask again.
    waiting: RefCell<BTreeMap<Ticket, oneshot::Sender<()>>>,
    tickets_made: Cell<u64>,
    connections_made: Cell<u64>,
    lease_end: Cell<Option<Instant>>,
    has_ended: Cell<bool>,
    /// Notified when the session comes to need keeping alive.
    pub needed: Signal,
    /// Notified when the lease is renewed or ends for good, or a file's locks change.
    pub changed: Signal,
}

impl Holdings {
    pub fn is_empty(&self) -> bool {
        self.open.borrow().is_empty()
    }

    pub fn hold(&self, held: Held) {
        self.open.borrow_mut().insert(held.open, held);
        self.needed.notify();
    }

    pub fn let_go(&self, open: OpenId) {
        self.open.borrow_mut().remove(&open);
    }

    pub fn is_held(&self, open: OpenId) -> bool {
        self.open.borrow().contains_key(&open)
    }

    /// Each with the capability that proves it.
    pub fn open_files(&self) -> Vec<(Held, Text)> {
        let proof = |held: &Held| {
            let purpose = if held.flags.writes() { Purpose::Writing } else { Purpose::Looking };
            self.capabilities.borrow().get(&held.inode).map(|it| it.get(purpose))
        };
        self.open.borrow().values().map(|held| (*held, proof(held).unwrap_or_default())).collect()
    }

    /// They are kept until the file is [forgotten](Self::forget).
    pub fn capabilities_for(&self, inode: Inode) -> Rc<Capabilities> {
        self.capabilities.borrow_mut().entry(inode).or_default().clone()
    }

    /// For a file whose last opening has been closed.
    pub fn forget(&self, inode: Inode) {
        self.capabilities.borrow_mut().remove(&inode);
        self.remove_locked(inode);
    }

    pub fn add_locked(&self, contents: &Rc<Contents>) {
        self.locked.borrow_mut().insert(contents.handle.inode, Rc::downgrade(contents));
    }

    pub fn remove_locked(&self, inode: Inode) {
        self.locked.borrow_mut().remove(&inode);
    }

    pub fn locked_files(&self) -> Vec<Rc<Contents>> {
        self.locked.borrow().values().filter_map(Weak::upgrade).collect()
    }

    pub fn has_locks(&self) -> bool {
        self.locked.borrow().values().filter_map(Weak::upgrade).any(|it| !it.locks.is_empty())
    }

    pub fn next_connection(&self) -> u64 {
        self.connections_made.replace(self.connections_made.get() + 1)
    }

    pub fn renew(&self, sent_at: Instant) {
        self.lease_end.set(self.lease_end.get().max(Some(sent_at + LEASE)));
        self.changed.notify();
    }

    pub fn has_lease(&self) -> bool {
        self.lease_end.get().is_some_and(|end| end > now())
    }

    pub async fn lease_lapsed(&self) {
        while let Some(end) = self.lease_end.get().filter(|&end| end > now()) {
            sleep(end - now()).await;
        }
    }

    /// The key is refused, so no lease can be renewed.
    pub fn forfeit_locks(&self) {
        self.locked_files().iter().for_each(|contents| contents.lose_locks());
        self.wake_waiters();
    }

    /// The file system has been removed.
    pub fn end(&self) {
        self.has_ended.set(true);
        self.wake_waiters();
        self.changed.notify();
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.get()
    }

    pub fn new_ticket(&self) -> Ticket {
        Ticket(self.tickets_made.replace(self.tickets_made.get() + 1))
    }

    /// Call it before asking, since the notice may overtake the answer.
    pub fn await_turn(&self, ticket: Ticket) -> oneshot::Receiver<()> {
        let (waiting, turn) = oneshot::channel();
        self.waiting.borrow_mut().insert(ticket, waiting);
        turn
    }

    pub fn end_wait(&self, ticket: Ticket) {
        self.waiting.borrow_mut().remove(&ticket);
    }

    /// Places in queues end with their connection.
    pub fn wake_waiters(&self) {
        self.waiting.take();
    }

    pub fn heed(&self, notice: Notice) {
        match notice {
            Notice::Turn(ticket) => self.end_wait(ticket),
            Notice::Recall(inode) => {
                if let Some(contents) = self.locked.borrow().get(&inode).and_then(Weak::upgrade) {
                    contents.token.recall();
                }
            }
        }
    }
}
