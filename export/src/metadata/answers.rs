//! Applying a request once: its answer is kept, and given again if it is.

use std::cell::RefCell;
use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};
use hashlink::LruCache;
use penstock_p9p::{ClientId, Errno, RequestId};
use penstock_proxy::sessions::require;
use penstock_runtime::Signal;

/// Those of the slots that were used last.
const KEPT_ANSWERS: usize = 1 << 16;

type Slot = (ClientId, u8);

pub struct Answers {
    /// The sequence of each slot's last change, and its encoded answer.
    given: RefCell<LruCache<(u64, u8), (u64, Vec<u8>)>>,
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
        self.one_ended.until(|| self.busy.borrow_mut().insert((client, slot))).await;
        let _turn = Turn(self, (client, slot));
        if let Some((last, encoded)) = self.given.borrow_mut().get(&(client.0, slot))
            && *last >= sequence
        {
            require(*last == sequence, Errno::ECANCELED)?;
            return borsh::from_slice(encoded).map_err(|_| Errno::EPROTO);
        }
        let answer = work.await?;
        let encoded = borsh::to_vec(&answer).map_err(|_| Errno::EIO)?;
        self.given.borrow_mut().insert((client.0, slot), (sequence, encoded));
        Ok(answer)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.busy.borrow_mut().remove(&self.1);
        self.0.one_ended.notify();
    }
}
