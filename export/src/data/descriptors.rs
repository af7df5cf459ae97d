//! The files that a shard has open: its only state.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, Shared, join};
use hashlink::LruCache;
use penstock_cluster::ActiveProxy;
use penstock_liop::Refusal;
use penstock_p9p::{Handle, Inode};
use penstock_runtime::{Signal, sleep, spawn};

use super::descriptor::Descriptor;
use super::locator::Locator;
use crate::locating::Access;

/// A descriptor is closed once it has gone unused for one whole period of this length. Until then
/// it keeps a removed file's space taken.
const REST: Duration = Duration::from_secs(1);

type Key = (Inode, u32, Access);
type Opening = Shared<LocalBoxFuture<'static, Result<Rc<Descriptor>, Refusal>>>;

pub struct Descriptors {
    pub locator: Rc<Locator>,
    slots: RefCell<LruCache<Key, Slot>>,
    /// The one in which they were opened. The next may be on another node, with another page cache.
    term: Cell<Option<ActiveProxy>>,
    filled: Signal,
}

struct Slot {
    opening: Opening,
    was_used: Cell<bool>,
}

fn key(handle: Handle, access: Access) -> Key {
    (handle.inode, handle.generation, access)
}

impl Descriptors {
    pub fn new(locator: Locator, capacity: usize) -> Self {
        let slots = RefCell::new(LruCache::new(capacity));
        Self { locator: Rc::new(locator), slots, term: Cell::new(None), filled: Signal::default() }
    }

    /// Requests that come together share one opening.
    pub async fn get(&self, handle: Handle, access: Access) -> Result<Rc<Descriptor>, Refusal> {
        let term = self.locator.term();
        if self.term.replace(term) != term {
            self.slots.borrow_mut().clear();
        }
        let known = self.slots.borrow_mut().get(&key(handle, access)).map(|slot| {
            slot.was_used.set(true);
            slot.opening.clone()
        });
        let opening = known.unwrap_or_else(|| {
            let locator = self.locator.clone();
            let opening = spawn(async move { locator.open(handle, access).await.map(Rc::new) });
            let opening = opening.boxed_local().shared();
            let slot = Slot { opening: opening.clone(), was_used: Cell::new(true) };
            self.slots.borrow_mut().insert(key(handle, access), slot);
            self.filled.notify();
            opening
        });
        opening.await.inspect_err(|_| self.forget(handle, access))
    }

    /// The next request starts afresh.
    pub fn forget(&self, handle: Handle, access: Access) {
        self.slots.borrow_mut().remove(&key(handle, access));
    }

    /// Closes those that are idle, and those whose files have moved, perhaps out of the tree.
    pub async fn tend(&self) -> Infallible {
        join(self.close_idle(), self.close_moved()).await.0
    }

    async fn rest(&self) {
        self.filled.until(|| !self.slots.borrow().is_empty()).await;
        sleep(REST).await;
    }

    async fn close_idle(&self) -> Infallible {
        loop {
            self.rest().await;
            self.slots.borrow_mut().retain(|_, slot| slot.was_used.take());
        }
    }

    /// One walk at a time, which leaves the workers to the requests.
    async fn close_moved(&self) -> Infallible {
        loop {
            self.rest().await;
            let busy = Vec::from_iter(self.slots.borrow().iter().map(|(&key, _)| key));
            for key in busy {
                let located = self
                    .slots
                    .borrow()
                    .peek(&key)
                    .and_then(|slot| Some(slot.opening.peek()?.as_ref().ok()?.located.clone()));
                if let Some(located) = located
                    && !self.locator.is_in_place(&located).await
                {
                    self.slots.borrow_mut().remove(&key);
                }
            }
        }
    }
}
