//! Applying a request once: its answer is kept, and given again if it is.

use std::cell::RefCell;
use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};
use hashlink::LruCache;
use penstock_p9p::{Errno, RequestId};
use penstock_proxy::sessions::require;
use penstock_runtime::Signal;

/// Those of the slots that were used last.
const KEPT_ANSWERS: usize = 1 << 16;

/// A client, and one of its slots.
type Slot = (u64, u8);

/// Of a slot's last change.
struct Answer {
    sequence: u64,
    encoded: Vec<u8>,
}

pub struct Answers {
    given: RefCell<LruCache<Slot, Answer>>,
    /// A copy may come on a new connection while the first is still with a worker.
    busy: RefCell<BTreeSet<Slot>>,
    one_ended: Signal,
}

struct Turn<'a>(&'a Answers, Slot);

impl Default for Answers {
    fn default() -> Self {
        let (busy, one_ended) = Default::default();
        Self { given: RefCell::new(LruCache::new(KEPT_ANSWERS)), busy, one_ended }
    }
}

impl Answers {
    /// A request that was refused is judged afresh when it comes again.
    pub async fn once<T: BorshSerialize + BorshDeserialize>(
        &self,
        RequestId { client, slot, sequence }: RequestId,
        work: impl Future<Output = Result<T, Errno>>,
    ) -> Result<T, Errno> {
        if client == RequestId::NONE.client {
            return work.await;
        }
        let slot = (client.0, slot);
        self.one_ended.until(|| self.busy.borrow_mut().insert(slot)).await;
        let _turn = Turn(self, slot);
        if let Some(last) = self.given.borrow_mut().get(&slot)
            && last.sequence >= sequence
        {
            require(last.sequence == sequence, Errno::ECANCELED)?;
            return borsh::from_slice(&last.encoded).map_err(|_| Errno::EPROTO);
        }
        let answer = work.await?;
        let encoded = borsh::to_vec(&answer).map_err(|_| Errno::EIO)?;
        self.given.borrow_mut().insert(slot, Answer { sequence, encoded });
        Ok(answer)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.busy.borrow_mut().remove(&self.1);
        self.0.one_ended.notify();
    }
}
