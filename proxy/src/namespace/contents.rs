//! A file's objects: finding them, measuring them, and recording writes to them.

use futures::future::ready;
use futures::{StreamExt, TryStreamExt, stream};
use penstock_client as client;
use penstock_cluster::Scheme;
use penstock_liop::{Answer, Fid, ObjectName, Operation, PoolId, Query, Tail};
use penstock_p9p::message::Wrote;
use penstock_p9p::{Attributes, Errno, SetId};

use super::schema::File;
use super::{Namespace, require};

/// Object operations that one call has in flight.
pub const OBJECTS_AT_ONCE: usize = 16;
/// Up to this many objects are asked for by name. More, and it is quicker to list the pool's
/// groups, which takes no longer for a huge sparse file than for a small one.
pub const MAX_NAMED_OBJECTS: usize = 256;

impl File {
    pub fn object(&self, object: u32) -> ObjectName {
        ObjectName::File(Fid {
            file: self.inode().0,
            object,
            generation: self.attributes.generation,
        })
    }

    /// So it is once a writer has been given up on.
    pub fn may_reach_anywhere(&self) -> bool {
        self.reach_bytes == self.layout.max_file_bytes()
    }

    pub fn pool(&self) -> PoolId {
        PoolId(self.layout.pool)
    }
}

impl Namespace {
    /// The index and size of each object that exists and could hold bytes from `start` up to `end`.
    pub(super) async fn survey(
        &self,
        file: &File,
        start: u64,
        end: Option<u64>,
    ) -> Result<Vec<(u32, u64)>, client::Error> {
        let last = end.map_or(u32::MAX, |end| file.layout.object_count(end));
        let indices = file.layout.first_object_from(start)..last;
        if indices.len() <= MAX_NAMED_OBJECTS {
            return self.measure_objects(file, indices).await;
        }
        let (from, until) = (file.object(indices.start), file.object(indices.end));
        let listed = self.objects.list(file.pool(), Some(from), Some(until));
        let measure = |(name, stat): (_, penstock_liop::Stat)| match name {
            ObjectName::File(fid) => ready(Ok(Some((fid.object, stat.size)))),
            ObjectName::Named(_) => ready(Ok(None)),
        };
        let found: Vec<_> = listed.try_filter_map(measure).try_collect().await?;
        let map = self.objects.monitors().map();
        let is_proar = map.pool(file.pool()).is_some_and(|pool| pool.scheme == Scheme::Proar);
        // A listing shows no tails, and may show an earlier proxy's truncation that could yet be
        // rolled back.
        if is_proar || self.is_encrypted(file) {
            return self.measure_objects(file, found.into_iter().map(|(index, _)| index)).await;
        }
        Ok(found)
    }

    async fn measure_objects(
        &self,
        file: &File,
        indices: impl Iterator<Item = u32>,
    ) -> Result<Vec<(u32, u64)>, client::Error> {
        let measure =
            async |index| Ok(self.measure_object(file, index).await?.map(|bytes| (index, bytes)));
        stream::iter(indices)
            .map(measure)
            .buffer_unordered(OBJECTS_AT_ONCE)
            .try_filter_map(|found| ready(Ok(found)))
            .try_collect()
            .await
    }

    /// How many of the file's bytes it reaches to, if it exists.
    async fn measure_object(&self, file: &File, index: u32) -> Result<Option<u64>, client::Error> {
        let (pool, name) = (file.pool(), file.object(index));
        if !self.is_encrypted(file) {
            return Ok(self.objects.stat(pool, &name).await?.map(|stat| stat.size));
        }
        let queries = Operation::query([Query::Stat, Tail::query()]);
        let answers = self.objects.operate(pool, &name, queries).await?.answers;
        let [Answer::Stat(stat), _] = answers[..] else { return Err(Errno::EPROTO.into()) };
        let tail = Tail::among(&answers)?;
        Ok(stat.map(|stat| tail.plain_bytes(stat.size)))
    }

    pub(super) fn is_encrypted(&self, file: &File) -> bool {
        let map = self.objects.monitors().map();
        map.filesystem(file.inode().filesystem()).is_some_and(|it| it.key.is_some())
    }

    /// If the file has been revised since the writes began, a truncation may have come before or
    /// after them. The objects know which, so the size grows only as far as they reach.
    pub(super) async fn record_writes(&self, call: Wrote) -> Result<Attributes, Errno> {
        // How far the data reaches, as of which revision.
        let mut known = (call.end, call.revision);
        loop {
            let attempt = self.transact(|transaction| {
                let mut file = self.file(transaction, call.inode)?;
                file.require_regular()?;
                file.require_cut()?;
                require(call.revision >= file.oldest_sound_revision, Errno::EIO)?;
                require(call.end <= file.layout.max_file_bytes(), Errno::EFBIG)?;
                let Attributes { size, revision, .. } = file.attributes;
                let end = match known {
                    (end, as_of) if as_of == revision => end,
                    _ if call.end <= size => size,
                    _ => return Ok(Err(file)),
                };
                file.attributes.size = size.max(end);
                file.reach_bytes = file.reach_bytes.max(call.end);
                if call.set_id == SetId::Clear {
                    file.attributes.mode.0 &= !file.attributes.mode.privilege_bits();
                }
                file.mark_changed();
                if call.revision == revision || call.at > file.modified_set_at {
                    file.mark_modified();
                }
                transaction.save(&file);
                Ok(Ok(file.attributes))
            });
            match attempt.await? {
                Ok(attributes) => return Ok(attributes),
                Err(revised) => {
                    known = (self.data_end(&revised, call.end).await?, revised.attributes.revision);
                }
            }
        }
    }

    /// How far the objects reach between the file's size and `limit`.
    async fn data_end(&self, file: &File, limit: u64) -> Result<u64, Errno> {
        let found = self.survey(file, file.attributes.size, Some(limit)).await;
        let ends = found.map_err(|error| error.errno())?.into_iter();
        let ends = ends.map(|(object, bytes)| file.layout.file_bytes(object, bytes));
        Ok(ends.max().unwrap_or(0).min(limit))
    }
}
