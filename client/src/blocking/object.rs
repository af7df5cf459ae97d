//! Named objects, which need no proxy.

use std::rc::Rc;

use bytes::Bytes;
use futures::FutureExt;
use futures::executor::block_on;
use penstock_liop::{ObjectName, PoolId};
use penstock_p9p::Errno;
use penstock_runtime::Counter;
use penstock_transport::MAX_PAYLOAD_BYTES;

use super::Client;
use super::buffer::Loan;
use crate::{Error, Objects};

/// A name in a pool, whether or not there is such an object yet.
///
/// Each read and write is atomic, and so takes up to 4 MiB: more is `EMSGSIZE`. A write is durable
/// on every holder when it ends. [`Client::with_objects`] has the other operations.
#[derive(Clone)]
pub struct Object {
    client: Client,
    pool: PoolId,
    name: ObjectName,
}

impl Client {
    pub fn object(&self, pool: &str, name: impl AsRef<[u8]>) -> Result<Object, Error> {
        let pool = pool.to_owned();
        let pool = self.objects().wait(async move |objects: Rc<Objects>| {
            if objects.pool_named(&pool).is_err() {
                objects.monitors().refresh().await?;
            }
            objects.pool_named(&pool)
        })?;
        Ok(Object { client: self.clone(), pool, name: ObjectName::named(name) })
    }
}

impl Object {
    /// Returns how much it read: less only at the end. An absent object is empty.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize, Error> {
        let bytes = buffer.len();
        let data = block_on(self.run(async move |objects, pool, name| {
            read(&objects, pool, &name, offset, bytes).await
        }))?;
        buffer[..data.len()].copy_from_slice(&data);
        Ok(data.len())
    }

    /// Makes the object if it is absent.
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<(), Error> {
        check_length(data.len())?;
        let data = Bytes::copy_from_slice(data);
        block_on(self.run(async move |objects, pool, name| {
            Counter::PAYLOAD_BYTES_COPIED.add(data.len());
            objects.write(pool, &name, offset, data).await
        }))
    }

    /// `ENOENT` if it is absent.
    pub fn size(&self) -> Result<u64, Error> {
        let stat = self.run(async |objects, pool, name| objects.stat(pool, &name).await);
        Ok(block_on(stat)?.ok_or(Errno::ENOENT)?.size)
    }

    /// Removing an absent object succeeds.
    pub fn remove(&self) -> Result<(), Error> {
        block_on(self.run(async |objects, pool, name| objects.remove(pool, &name).await))
    }

    pub(super) fn start_read(
        &self,
        offset: u64,
        mut into: Loan,
    ) -> impl Future<Output = Result<usize, Error>> + Send + use<> {
        self.run(async move |objects, pool, name| {
            let data = read(&objects, pool, &name, offset, into.as_ref().len()).await?;
            into.as_mut()[..data.len()].copy_from_slice(&data);
            Ok(data.len())
        })
    }

    pub(super) fn start_write(
        &self,
        offset: u64,
        data: Bytes,
    ) -> impl Future<Output = Result<usize, Error>> + Send + use<> {
        self.run(async move |objects, pool, name| {
            let bytes = data.len();
            check_length(bytes)?;
            objects.write(pool, &name, offset, data).await.map(|()| bytes)
        })
    }

    /// Starts `work` at once. The future keeps the client running.
    fn run<R, W>(&self, work: W) -> impl Future<Output = Result<R, Error>> + Send + use<R, W>
    where
        R: Send + 'static,
        W: AsyncFnOnce(Objects, PoolId, ObjectName) -> Result<R, Error> + Send + 'static,
    {
        let Self { client, pool, name } = self.clone();
        let start = move |objects: Rc<Objects>| async move {
            work(objects.on_all_holders(), pool, name).await
        };
        client.objects().run(start).map(move |outcome| (outcome, client).0?)
    }
}

/// No more than `bytes`, which the caller is to copy.
async fn read(
    objects: &Objects,
    pool: PoolId,
    name: &ObjectName,
    offset: u64,
    bytes: usize,
) -> Result<Bytes, Error> {
    check_length(bytes)?;
    let mut data = objects.read(pool, name, offset, bytes as u32).await?.into_bytes();
    data.truncate(bytes);
    Counter::PAYLOAD_BYTES_COPIED.add(data.len());
    Ok(data)
}

fn check_length(bytes: usize) -> Result<(), Error> {
    Ok((bytes <= MAX_PAYLOAD_BYTES).then_some(()).ok_or(Errno::EMSGSIZE)?)
}
