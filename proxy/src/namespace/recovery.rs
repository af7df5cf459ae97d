//! Recovering a file's size from its objects, after a writer has gone without reporting.
//!
//! The size only grows. That harms no writer, so it does not matter if this one is not dead.
//! If it is not, it may go on writing anywhere and never say so. From here on the file's objects are
//! therefore found by listing them, so that no truncation or reclaiming misses one.

use penstock_client as client;
use penstock_p9p::{Attributes, Errno, FileKind, Inode};
use penstock_runtime::Defect;

use super::Namespace;
use super::schema::{self, File, Writing};
use crate::database::Transaction;

const NO_SIZE_RECOVERY: Defect = Defect("no-size-recovery");

impl Namespace {
    /// The attributes to show. If the objects cannot be measured, the next call tries again.
    pub(super) async fn recovered(&self, attributes: Attributes) -> Attributes {
        // Appends land in any order, so the objects may have gaps that are about to be filled.
        if self.locks.appender(attributes.inode).is_some() {
            return attributes;
        }
        self.recovered_regardless(attributes).await
    }

    /// For the appender itself, before it begins.
    pub(super) async fn recovered_regardless(&self, attributes: Attributes) -> Attributes {
        if !attributes.mode.is(FileKind::File)
            || self.is_in_grace()
            || NO_SIZE_RECOVERY.is_planted()
        {
            return attributes;
        }
        let inode = attributes.inode;
        let recovered = self.recover_size(inode).await.unwrap_or_else(|error| {
            tracing::warn!("cannot yet recover the size of file {inode}: {error}");
            None
        });
        recovered.unwrap_or(attributes)
    }

    async fn recover_size(&self, inode: Inode) -> Result<Option<Attributes>, client::Error> {
        while let Some(before) = self.abandoned_file(inode).await? {
            let abandonments = self.abandonments.get();
            let objects = self.survey(&before, before.attributes.size, None).await?.into_iter();
            let ends = objects.map(|(object, bytes)| before.layout.file_bytes(object, bytes));
            let end = ends.max().unwrap_or(0);
            let limit = before.layout.max_file_bytes();
            let grown = self.transact(|transaction| {
                let mut file = self.file(transaction, inode)?;
                if file.attributes.revision != before.attributes.revision {
                    return Ok(None);
                }
                // Another call has done it, and the survey may have seen writes made since.
                if !self.is_abandoned(transaction, inode)? {
                    return Ok(Some(file.attributes));
                }
                if end > file.attributes.size {
                    file.attributes.size = end.min(limit);
                    file.mark_changed();
                }
                file.reach_bytes = limit;
                transaction.save(&file);
                // A writer that has gone meanwhile may have left what the survey missed.
                if abandonments == self.abandonments.get() {
                    let holds = self.holds.borrow();
                    match self.writing_by(holds.writers(inode).map(|(session, _)| session)) {
                        Writing::By(clients) if clients.is_empty() => {
                            transaction.remove(schema::writing(inode));
                        }
                        writing => transaction.put(schema::writing(inode), &writing),
                    }
                }
                Ok(Some(file.attributes))
            });
            if let Some(attributes) = grown.await? {
                return Ok(Some(attributes));
            }
        }
        Ok(None)
    }

    /// It does not wait for the journal, or a `stat` after a close would cost a write.
    async fn abandoned_file(&self, inode: Inode) -> Result<Option<File>, Errno> {
        let mut found = None;
        let look = self.database.transact_lazily(|transaction| {
            found = None;
            if self.is_abandoned(transaction, inode)? {
                found = transaction.get::<File>(&schema::file(inode))?;
            }
            Ok(())
        });
        look.await?;
        Ok(found.filter(|file| file.pending_cut.is_none()))
    }

    fn is_abandoned(&self, transaction: &mut Transaction, inode: Inode) -> Result<bool, Errno> {
        let writing = transaction.get::<Writing>(&schema::writing(inode))?;
        Ok(writing.is_some_and(|writing| !self.is_accounted_for(inode, &writing)))
    }
}
