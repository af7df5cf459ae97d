//! Reading, writing and punching any bytes of one object of an encrypted file.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use penstock_auth::FileCipher;
use penstock_liop::{
    CELL_BYTES, Guard, Mutation, ObjectName, Operation, Outcome, PoolId, Query, Tail, cells_around,
};
use penstock_p9p::Errno;
use penstock_runtime::{Counter, random, sleep};
use penstock_transport::MAX_PAYLOAD_BYTES;

use super::glimpse::{Cell, Glimpse, HOLE, cut_cells};
use super::writes::Writes;
use crate::files::write_behind::Run;
use crate::{Error, Objects};

const FIRST_PAUSE_US: u64 = 200;
const LONGEST_PAUSE_US: u64 = 50_000;

const CONFLICTS: Counter = Counter("cell_conflicts");

pub struct EncryptedObject<'a> {
    pub cipher: &'a FileCipher,
    pub objects: &'a Objects,
    pub pool: PoolId,
    pub name: ObjectName,
    /// Among its file's objects.
    pub index: u32,
}

impl EncryptedObject<'_> {
    /// Exactly `span`, with zeroes for holes and past the end.
    pub async fn read(&self, span: Range<u64>) -> Result<Bytes, Error> {
        let cells = cells_around(span.clone());
        let mut whole = Vec::with_capacity((cells.end - cells.start) as usize);
        // Rounding to cells may take the longest read past one payload.
        for offset in cells.clone().step_by(MAX_PAYLOAD_BYTES) {
            let (first, len) = (whole.len(), MAX_PAYLOAD_BYTES.min((cells.end - offset) as usize));
            let read = Query::Read { offset, len: len as u32 };
            let outcome = self.operate(Operation::query([read, Tail::query()])).await?;
            whole.extend_from_slice(&outcome.reads().next().unwrap_or_default().into_bytes());
            whole.resize(first + len, 0);
            self.decrypt(offset, &mut whole[first..], Tail::among(&outcome.answers)?);
        }
        let within = |offset| (offset - cells.start) as usize;
        Ok(Bytes::from(whole).slice(within(span.start)..within(span.end)))
    }

    /// The runs are those of one batch.
    pub async fn write(&self, mut runs: &[Run]) -> Result<(), Error> {
        while let Some(writes) = Writes::take(&mut runs) {
            let cells = writes.cut_cells();
            let blind = || writes.operation(self, &Glimpse::of_nothing(&cells));
            if writes.may_go_blind() && self.attempt(blind()).await? {
                continue;
            }
            let merge = async || {
                let glimpse = self.glimpse_for(writes, &cells).await?;
                self.attempt(writes.operation(self, &glimpse)).await
            };
            persist(merge).await?;
        }
        Ok(())
    }

    /// Writes that leap over the tail end it, so its cell must then hold nothing that was cut off.
    async fn glimpse_for(
        &self,
        writes: Writes<'_>,
        cells: &BTreeSet<u64>,
    ) -> Result<Glimpse, Error> {
        let mut glimpse = self.glimpse(cells).await?;
        while let Some(cell) = glimpse.tail.cell().filter(|&cell| writes.leap_over(cell)) {
            if let Some(&stored) = glimpse.cells.get(&cell) {
                let mut clean = self.in_clear(cell, stored, glimpse.tail);
                self.encrypt(cell, &mut clean);
                if stored == HOLE || stored == clean {
                    break;
                }
                let unchanged = Guard::DataIs { offset: cell, data: stored.into() };
                let cleaning = Operation::mutate([]).write(cell, clean.to_vec().into());
                self.attempt(cleaning.only_if(glimpse.tail.guard()).only_if(unchanged)).await?;
            }
            glimpse = self.glimpse(&cells.iter().copied().chain([cell]).collect()).await?;
        }
        Ok(glimpse)
    }

    /// It is atomic, and fails with `ENOENT` if the object is absent.
    pub async fn punch(&self, span: Range<u64>) -> Result<(), Error> {
        let cells = cut_cells([span.clone()]);
        let around = cells_around(span.clone());
        let hole = Mutation::Punch { offset: around.start, len: around.end - around.start };
        let punch = async || {
            let mut operation = Operation::mutate([hole.clone()]).only_if(Guard::Exists);
            if cells.is_empty() {
                return self.attempt(operation).await;
            }
            let glimpse = self.glimpse(&cells).await?;
            for (&cell, &stored) in &glimpse.cells {
                let mut rest = self.in_clear(cell, stored, glimpse.tail);
                clear(cell, &mut rest, &span);
                if rest != HOLE {
                    self.encrypt(cell, &mut rest);
                    operation = operation.write(cell, rest.to_vec().into());
                }
            }
            operation.guards.extend(glimpse.guards());
            self.attempt(operation.only_if(glimpse.tail.guard())).await
        };
        persist(punch).await
    }

    pub(super) fn encrypt(&self, offset: u64, cells: &mut [u8]) {
        self.cipher.encrypt(self.index, offset, cells);
    }

    pub(super) fn in_clear(&self, offset: u64, mut cell: Cell, tail: Tail) -> Cell {
        self.decrypt(offset, &mut cell, tail);
        cell
    }

    fn decrypt(&self, offset: u64, cells: &mut [u8], tail: Tail) {
        self.cipher.decrypt(self.index, offset, cells);
        if let Some(end) = tail.offset() {
            clear(offset, cells, &(end..end.next_multiple_of(CELL_BYTES)));
        }
    }

    async fn glimpse(&self, cells: &BTreeSet<u64>) -> Result<Glimpse, Error> {
        Ok(Glimpse::new(cells, &self.operate(Glimpse::query(cells)).await?)?)
    }

    /// Says whether its guards held.
    async fn attempt(&self, change: Operation) -> Result<bool, Error> {
        match self.operate(change).await {
            Err(Error::Refused(Errno::ECANCELED)) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    async fn operate(&self, operation: Operation) -> Result<Outcome, Error> {
        self.objects.operate(self.pool, &self.name, operation.only_if(Guard::Encrypted)).await
    }
}

/// An attempt loses only to another change that has won. Random pauses give each its turn.
async fn persist(attempt: impl AsyncFn() -> Result<bool, Error>) -> Result<(), Error> {
    let mut pause_us = FIRST_PAUSE_US;
    while !attempt().await? {
        CONFLICTS.add(1);
        sleep(Duration::from_micros(random() % pause_us)).await;
        pause_us = LONGEST_PAUSE_US.min(2 * pause_us);
    }
    Ok(())
}

/// Zeroes what lies within `span` of the bytes from `offset` on.
fn clear(offset: u64, bytes: &mut [u8], span: &Range<u64>) {
    let within = |place: u64| place.saturating_sub(offset).min(bytes.len() as u64) as usize;
    let part = within(span.start)..within(span.end);
    bytes[part].fill(0);
}
