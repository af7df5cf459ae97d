//! Holes: finding them, making them, and growing a file without writing it.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use penstock_liop::{Answer, ObjectName, Operation, PoolId, Query};
use penstock_p9p::message::{Grow, Wrote};
use penstock_p9p::{Attributes, Errno, SetId, Time};

use super::capabilities::Purpose;
use super::{File, MAX_READ_BYTES};
use crate::Error;

const OBJECTS_AT_ONCE: usize = 16;
/// Up to this many objects are asked for by name. More, and it is quicker to list the pool's
/// groups, which takes no longer for a huge hole than for a small one.
const MAX_NAMED_OBJECTS: usize = 256;
/// The most that is kept of one listing.
const MAX_LISTED_OBJECTS: usize = 1 << 16;
/// Growth by less than this is not worth asking the monitors about.
const MIN_CHECKED_BYTES: u64 = 16 << 20;

/// What [`File::seek`] looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sought {
    Data,
    /// The end of the file counts as one.
    Hole,
}

/// What [`File::allocate`] does to the size of a file that ends before the range does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    Grow,
    KeepSize,
}

impl File {
    /// The first offset from `from` on that lies in what is sought, or `ENXIO`. A hole is made of
    /// whole blocks of 4 KiB.
    pub async fn seek(&self, from: u64, sought: Sought) -> Result<u64, Error> {
        self.contents().flush().await;
        let size = self.stat().await?.size;
        if from >= size {
            return Err(Errno::ENXIO.into());
        }
        match self.find(from..size, sought).await? {
            found if found == size && sought == Sought::Data => Err(Errno::ENXIO.into()),
            found => Ok(found),
        }
    }

    /// Reserves nothing, since every write goes to fresh space. It fails with `ENOSPC` if the pool
    /// lacks room now for the part of `range` that lies past the end. It never shrinks the file.
    pub async fn allocate(&self, range: Range<u64>, allocation: Allocation) -> Result<(), Error> {
        self.check_alterable(&range)?;
        if range.end > self.layout().max_file_bytes() {
            return Err(Errno::EFBIG.into());
        }
        let added_bytes = range.end.saturating_sub(range.start.max(self.contents().stage.size()));
        if added_bytes >= MIN_CHECKED_BYTES {
            let space = self.filesystem().measure(self.contents().handle.inode).await?;
            if added_bytes.div_ceil(space.block_bytes.max(1).into()) > space.available_blocks {
                return Err(Errno::ENOSPC.into());
            }
        }
        if allocation == Allocation::Grow {
            // The new size must not cover writes that have yet to land.
            self.contents().flush().await;
            // A report is not believed if the size or time has been set since this client last heard.
            let mut attributes = self.stat().await?;
            loop {
                let revision = attributes.revision;
                attributes = self.report(range.end, &attributes).await?;
                if attributes.revision == revision || attributes.size >= range.end {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Makes a hole of `range`, and leaves the size alone. It is durable when it returns.
    pub async fn punch(&self, range: Range<u64>) -> Result<(), Error> {
        self.check_alterable(&range)?;
        let punching = async {
            let before = self.stat().await?;
            let range = range.start.min(before.size)..range.end.min(before.size);
            let punched = self.punch_objects(&range).await;
            self.contents().forget_read_ahead(&range);
            punched?;
            self.report(0, &before).await.map(drop)
        };
        self.contents().between_writes(punching).await
    }

    fn check_alterable(&self, range: &Range<u64>) -> Result<(), Error> {
        match self.writer() {
            writer if !writer.flags.writes() => Err(Errno::EBADF.into()),
            _ if range.is_empty() => Err(Errno::EINVAL.into()),
            writer => writer.check(),
        }
    }

    /// Has the proxy mark the file as modified, and grow it to `end` if it is shorter.
    async fn report(&self, end: u64, known: &Attributes) -> Result<Attributes, Error> {
        let &Attributes { inode, revision, .. } = known;
        let capability = self.contents().capabilities.get(Purpose::Writing);
        let report =
            Wrote { inode, end, revision, at: Time::now(), set_id: SetId::Keep, capability };
        let attributes =
            self.contents().link.call_if(Grow { report }, || self.check_locks()).await?;
        self.contents().reconcile(attributes);
        Ok(attributes)
    }

    async fn punch_objects(&self, range: &Range<u64>) -> Result<(), Error> {
        let punch = async |object| {
            let span = self.span_in(object, range);
            if span.is_empty() {
                return Ok(());
            }
            self.check_locks()?;
            match self.contents().punch(object, span).await {
                Ok(()) | Err(Error::Refused(Errno::ENOENT)) => Ok(()),
                Err(error) => Err(error),
            }
        };
        let mut rest = self.objects_under(range);
        while !rest.is_empty() {
            let objects = stream::iter(self.take_existing(&mut rest).await?);
            objects.map(Ok).try_for_each_concurrent(OBJECTS_AT_ONCE, punch).await?;
        }
        Ok(())
    }

    /// The end of `range` if it has none. Near finds are the common ones, so the rounds start small.
    async fn find(&self, range: Range<u64>, sought: Sought) -> Result<u64, Error> {
        let nearest = Cell::new(range.end);
        let look = async |object| {
            let span = self.span_in(object, &(range.start..nearest.get()));
            if let Some(place) = self.find_in(object, span, sought).await? {
                nearest.set(nearest.get().min(self.layout().file_bytes(object, place + 1) - 1));
            }
            Ok::<_, Error>(())
        };
        let (mut rest, mut round) = (self.objects_under(&range), 1);
        while !rest.is_empty() {
            let objects = match sought {
                Sought::Data if round == MAX_NAMED_OBJECTS => self.take_existing(&mut rest).await?,
                _ => rest.by_ref().take(round).collect(),
            };
            stream::iter(objects).map(Ok).try_for_each_concurrent(OBJECTS_AT_ONCE, look).await?;
            rest.end = self.layout().object_count(nearest.get());
            round = MAX_NAMED_OBJECTS.min(4 * round);
        }
        Ok(nearest.get())
    }

    async fn find_in(
        &self,
        object: u32,
        mut span: Range<u64>,
        sought: Sought,
    ) -> Result<Option<u64>, Error> {
        while !span.is_empty() {
            let (offset, end) = (span.start, span.end.min(span.start + MAX_READ_BYTES as u64));
            let map = Operation::query([Query::Map { offset, len: (end - offset) as u32 }]);
            let answers = self.contents().query(object, map).await?.answers;
            let Some(Answer::Map(filled)) = answers.first() else {
                return Err(Errno::EPROTO.into());
            };
            let place = match (sought, filled.first()) {
                (Sought::Data, first) => first.map_or(end, |data| data.start),
                (Sought::Hole, Some(data)) if data.start == offset => data.end,
                (Sought::Hole, _) => offset,
            };
            if (offset..end).contains(&place) {
                return Ok(Some(place));
            }
            span.start = end;
        }
        Ok(None)
    }

    /// Shortens `rest` from the front. Of the objects that it takes, it gives those that may exist.
    async fn take_existing(&self, rest: &mut Range<u32>) -> Result<Vec<u32>, Error> {
        if rest.len() <= MAX_NAMED_OBJECTS {
            return Ok(rest.collect());
        }
        let [from, until] = [rest.start, rest.end].map(|it| Some(self.contents().name_of(it)));
        let mut listed = self.contents().objects.list(PoolId(self.layout().pool), from, until);
        let (mut first, mut left_out) = (BTreeSet::new(), rest.end);
        while let Some((name, _)) = listed.try_next().await? {
            if let ObjectName::File(fid) = name {
                first.insert(fid.object);
            }
            if first.len() > MAX_LISTED_OBJECTS {
                left_out = first.pop_last().map_or(left_out, |last| last.min(left_out));
            }
        }
        rest.start = left_out;
        Ok(first.into_iter().collect())
    }

    fn objects_under(&self, range: &Range<u64>) -> Range<u32> {
        self.layout().first_object_from(range.start)..self.layout().object_count(range.end)
    }

    /// Where the object keeps its part of `range`.
    fn span_in(&self, object: u32, range: &Range<u64>) -> Range<u64> {
        let layout = self.layout();
        layout.object_bytes(object, range.start)..layout.object_bytes(object, range.end)
    }
}
