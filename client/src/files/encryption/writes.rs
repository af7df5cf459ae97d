//! The writes that make up one operation on an encrypted object.

use std::collections::BTreeSet;
use std::ops::Range;

use penstock_liop::{BLOCK_BYTES, Operation, Tail, cells_around};
use penstock_transport::MAX_PAYLOAD_BYTES;

use super::EncryptedObject;
use super::glimpse::{Glimpse, HOLE, cut_cells, joined};
use crate::files::write_behind::Run;

/// Each may have the OSD read two cells while it holds the object.
const MAX_RUNS: usize = 256;

/// In order, apart from one another, and at least one.
#[derive(Clone, Copy)]
pub struct Writes<'a>(&'a [Run]);

impl<'a> Writes<'a> {
    /// Takes as many from the front of a batch's runs as one operation can carry.
    pub fn take(runs: &mut &'a [Run]) -> Option<Self> {
        let mut payload_bytes = 0;
        let fits = |run: &&Run| {
            let cells = cells_around(run.span());
            payload_bytes += ((cells.end - cells.start) as usize).next_multiple_of(BLOCK_BYTES);
            payload_bytes <= MAX_PAYLOAD_BYTES
        };
        // A batch's stretch begins with a block, so even its longest run fits.
        let count = runs.iter().take(MAX_RUNS).take_while(fits).count().max(1);
        runs.split_off(..count).map(Self)
    }

    pub fn cut_cells(self) -> BTreeSet<u64> {
        cut_cells(self.0.iter().map(Run::span))
    }

    /// Whether to try them without a glimpse: they need none, or are likely to be the object's first.
    pub fn may_go_blind(self) -> bool {
        self.0[0].offset == 0 || self.cut_cells().is_empty()
    }

    /// Whether they leave the cell alone, but write beyond it.
    pub fn leap_over(self, cell: u64) -> bool {
        cell < self.end() && !self.spans().iter().any(|span| span.contains(&cell))
    }

    /// It fails with `ECANCELED` if what it takes from `glimpse` has changed.
    pub fn operation(self, object: &EncryptedObject, glimpse: &Glimpse) -> Operation {
        let mut operation = Operation { guards: glimpse.guards(), ..Operation::mutate([]) };
        let mut runs = self.0.iter().peekable();
        for span in self.spans() {
            let mut bytes = vec![0; (span.end - span.start) as usize];
            let mut put = |offset: u64, data: &[u8]| {
                bytes[(offset - span.start) as usize..][..data.len()].copy_from_slice(data);
                offset + data.len() as u64
            };
            for (&cell, &stored) in glimpse.cells.range(span.clone()) {
                put(cell, &object.in_clear(cell, stored, glimpse.tail));
            }
            while let Some(run) = runs.next_if(|run| run.offset < span.end) {
                run.segments.iter().fold(run.offset, |offset, segment| put(offset, segment));
            }
            object.encrypt(span.start, &mut bytes);
            operation = operation.write(span.start, bytes.into());
        }
        self.tend_tail(operation, glimpse)
    }

    /// The tail moves to the end of the writes, unless the object is known to go on beyond that.
    fn tend_tail(self, operation: Operation, glimpse: &Glimpse) -> Operation {
        let (old, own) = (glimpse.tail, Tail::at(self.end()));
        let reach = cells_around(0..self.end()).end;
        let ends_in_hole = own.cell().is_some_and(|cell| glimpse.cells[&cell] == HOLE);
        let new = match old.offset() {
            Some(offset) if offset > reach && ends_in_hole => old,
            Some(offset) if offset < reach && old.cell() == own.cell() => {
                Tail::at(offset.max(self.end()))
            }
            _ if ends_in_hole => own,
            Some(offset) if offset < reach => Tail::NONE,
            _ => return operation.only_if(Tail::none_before(reach)),
        };
        let operation = operation.only_if(old.guard());
        if new == old { operation } else { operation.then(new.mutation()) }
    }

    /// The cells that they reach into.
    fn spans(self) -> Vec<Range<u64>> {
        joined(self.0.iter().map(|run| cells_around(run.span())))
    }

    fn end(self) -> u64 {
        self.0[self.0.len() - 1].span().end
    }
}
