//! The calls that name files by number: each goes straight to the storage.

use super::Session;
use crate::message::{Reply, Request};
use crate::{Entry, Errno, Pass, Storage};

impl<S: Storage> Session<S> {
    pub async fn answer_by_number<Q>(&self, request: Request) -> Result<Reply<Q>, Errno> {
        use {Reply as R, Request as T};
        let storage = self.storage();
        Ok(match request {
            T::Lookup(call) => R::Lookup(storage.lookup(call).await?),
            T::Stat(call) => R::Stat(storage.stat(call.inode).await?),
            T::Measure(call) => R::Measure(storage.measure(call.inode).await?),
            T::Query(call) => R::Query(storage.query(call).await?),
            T::List(mut call) => {
                let fitting = (self.io_bytes() as usize - Pass::BYTES) / Entry::MAX_BYTES;
                call.limit = call.limit.min(fitting as u16);
                R::List(storage.list(call).await?)
            }
            T::Make(call) => R::Make(storage.make(call).await?),
            T::Delete(call) => R::Delete(storage.delete(call).await?),
            T::Move(call) => R::Move(storage.rename(call).await?),
            T::Change(call) => R::Change(storage.change(self.id, call).await?),
            T::SetXattr(call) => R::SetXattr(storage.set_xattr(call).await?),
            T::Wrote(call) => R::Wrote(storage.wrote(self.id, call).await?),
            T::Grow(call) => R::Grow(storage.grow(self.id, call.report).await?),
            T::Create(call) => R::Create(storage.create(self.id, call).await?),
            T::Open(call) => R::Open(storage.open(self.id, call).await?),
            T::Reopen(call) => R::Reopen(storage.reopen(self.id, call).await?.into()),
            T::Close(call) => R::Close(storage.close(self.id, call).await?),
            T::Resume(call) => R::Resume(storage.resume(self.id, call)?),
            T::Relock(call) => R::Relock(storage.relock(self.id, call).await?),
            T::Settle(_) => R::Settle(storage.settle(self.id)?),
            T::Listen(call) => R::Listen(storage.listen(self.id, call).await?),
            T::SetLock(call) => R::SetLock(storage.set_lock(self.id, call).await?),
            T::Unlock(call) => R::Unlock(storage.unlock(self.id, call)?),
            T::TestLock(call) => R::TestLock(storage.test_lock(self.id, call).await?),
            T::Withdraw(call) => R::Withdraw(storage.withdraw(self.id, call)?),
            _ => return Err(Errno::EPROTO),
        })
    }
}
