//! Setting a file's size without ever uncovering old bytes.
//!
//! The new size is committed together with an intent to cut the objects. Whoever next meets the
//! file carries that out before looking at it: normally the call that truncated, and after a crash
//! the next proxy. If that fails, the intent stays: the file can be seen, read, moved, removed and
//! cut shorter, and whatever would add to it tries the cut again.

use std::cell::RefCell;
use std::collections::BTreeSet;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use penstock_client as client;
use penstock_liop::{Guard, Mutation, Tail, cells_around};
use penstock_p9p::{Attributes, Errno, Inode, SessionId, Time};
use penstock_runtime::{Defect, Signal};

use super::contents::OBJECTS_AT_ONCE;
use super::schema::{self, Cut, File, Queue, Writing};
use super::{Namespace, Stop, require};
use crate::database::Transaction;
use crate::fence::Stamp;

const NO_CUT: Defect = Defect("no-cut");

/// The files whose objects are being cut, each by one task.
#[derive(Default)]
pub struct Cutting {
    files: RefCell<BTreeSet<Inode>>,
    one_ended: Signal,
}

struct CuttingTurn<'a>(&'a Cutting, Inode);

impl Cutting {
    async fn turn(&self, inode: Inode) -> CuttingTurn<'_> {
        self.one_ended.until(|| self.files.borrow_mut().insert(inode)).await;
        CuttingTurn(self, inode)
    }
}

impl Drop for CuttingTurn<'_> {
    fn drop(&mut self) {
        self.0.files.borrow_mut().remove(&self.1);
        self.0.one_ended.notify();
    }
}

impl Namespace {
    /// The caller saves `file`, and sees to its cut before answering.
    pub(super) fn set_size(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        file: &mut File,
        size: u64,
    ) -> Result<(), Stop> {
        require(size <= file.layout.max_file_bytes(), Errno::EFBIG)?;
        let (inode, old_size) = (file.inode(), file.attributes.size);
        if size > old_size {
            file.require_cut()?;
        }
        let writing = transaction.get::<Writing>(&schema::writing(inode))?;
        // The caller has reported its own writes. Those of others may reach past either size.
        let has_others = self.holds.borrow().writers(inode).any(|(other, _)| other != session);
        let is_written =
            writing.as_ref().is_some_and(|it| has_others || !self.is_accounted_for(inode, it));
        let may_reach_further = is_written || file.may_reach_anywhere();
        if let Some(failed) = &mut file.pending_cut {
            failed.kept_bytes = size;
        } else if size < old_size || may_reach_further {
            let reach_bytes = writing.is_none().then_some(file.reach_bytes);
            file.pending_cut = Some(Cut { kept_bytes: size, reach_bytes, has_failed: false });
            transaction.put(schema::queued(Queue::Cut, inode), &());
        }
        file.attributes.size = size;
        file.set_modified(Time::now());
        file.mark_changed();
        Ok(())
    }

    /// Completes a call that set the size, and answered with `attributes`.
    pub(super) async fn after_cut(&self, attributes: Attributes) -> Result<Attributes, Errno> {
        let inode = attributes.inode;
        self.finish_cut(inode).await?;
        let file = self.database.transact(|transaction| self.record(transaction, inode)).await;
        Ok(match file {
            Ok(file) if attributes.revision < file.oldest_sound_revision => file.attributes,
            _ => attributes,
        })
    }

    pub(super) async fn finish_cut(&self, inode: Inode) -> Result<(), Errno> {
        self.attempt_cut(inode).await?.map_err(|_| Errno::EIO)
    }

    /// Cuts the objects and records how that went. The outer error is the database's.
    pub(super) async fn attempt_cut(
        &self,
        inode: Inode,
    ) -> Result<Result<(), client::Error>, Errno> {
        let _turn = self.cutting.turn(inode).await;
        let key = schema::file(inode);
        let file = self.database.transact(|transaction| transaction.get::<File>(&key));
        let Some((cut, file)) = file.await?.and_then(|file| Some((file.pending_cut?, file))) else {
            return Ok(Ok(()));
        };
        let outcome = self.cut_objects(&file, cut).await.inspect_err(|error| {
            tracing::error!("cannot truncate the objects of file {inode}: {error}");
        });
        let recorded = self.database.transact(|transaction| {
            // Meanwhile it may have been reclaimed, or cut shorter.
            let file = transaction.get::<File>(&key)?;
            let Some(mut file) = file.filter(|file| file.pending_cut == Some(cut)) else {
                return Ok::<_, Errno>(());
            };
            if outcome.is_err() {
                file.pending_cut = Some(Cut { has_failed: true, ..cut });
            } else {
                file.pending_cut = None;
                transaction.remove(schema::queued(Queue::Cut, inode));
                if cut.has_failed {
                    // Those who had it open have seen the new size, and may have written since.
                    file.attributes.revision.0 += 1;
                    file.oldest_sound_revision = file.attributes.revision;
                }
            }
            transaction.save(&file);
            Ok(())
        });
        recorded.await?;
        Ok(outcome)
    }

    /// A deposed proxy must not cut what was written after its successor finished the job. So it
    /// touches only objects that were too long while it was still active: the successor finds
    /// those too, and fences them. They are emptied, not removed, so that they keep the fence.
    async fn cut_objects(&self, file: &File, cut: Cut) -> Result<(), client::Error> {
        let kept_in = |object| file.layout.object_bytes(object, cut.kept_bytes);
        let mut too_long = self.survey(file, cut.kept_bytes, cut.reach_bytes).await?;
        too_long.retain(|&(object, bytes)| bytes > kept_in(object));
        if too_long.is_empty() || NO_CUT.is_planted() {
            return Ok(());
        }
        self.database.confirm_term().await;
        let stamp = Stamp { term: self.term.since, count: file.attributes.revision.0 };
        let cut_at = |size| match self.is_encrypted(file) {
            true => vec![
                Mutation::Truncate { size: cells_around(0..size).end },
                Tail::at(size).mutation(),
            ],
            false => vec![Mutation::Truncate { size }],
        };
        let cut_one = async |object| {
            let operation = stamp.mutate(cut_at(kept_in(object))).only_if(Guard::Exists);
            let (pool, name) = (file.pool(), file.object(object));
            match self.objects.operate(pool, &name, operation).await {
                Ok(_) | Err(client::Error::Refused(Errno::ENOENT | Errno::ECANCELED)) => Ok(()),
                Err(error) => Err(error),
            }
        };
        stream::iter(too_long)
            .map(Ok)
            .try_for_each_concurrent(OBJECTS_AT_ONCE, |(object, _)| cut_one(object))
            .await
    }

    /// Those that an earlier term left undone. One that fails is left to the next call that needs it.
    pub(super) async fn finish_old_cuts(&self) {
        let mut rest = self.header.queue(Queue::Cut);
        while let Ok(queued) = self.next_queued(&mut rest).await
            && !queued.is_empty()
        {
            join_all(queued.into_iter().map(|inode| self.finish_cut(inode))).await;
        }
    }
}
