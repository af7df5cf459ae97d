//! Some cells of an object and its tail, as they were stored at one instant.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use penstock_liop::{CELL_BYTES, Guard, Operation, Outcome, Query, Tail};
use penstock_p9p::Errno;

pub type Cell = [u8; CELL_BYTES as usize];

pub const HOLE: Cell = [0; CELL_BYTES as usize];

pub struct Glimpse {
    pub tail: Tail,
    /// By offset.
    pub cells: BTreeMap<u64, Cell>,
}

impl Glimpse {
    /// What an absent object would show.
    pub fn of_nothing(cells: &BTreeSet<u64>) -> Self {
        Self { tail: Tail::NONE, cells: cells.iter().map(|&cell| (cell, HOLE)).collect() }
    }

    pub fn query(cells: &BTreeSet<u64>) -> Operation {
        let reads = joined(cells.iter().map(|&cell| cell..cell + CELL_BYTES)).into_iter();
        let reads =
            reads.map(|it| Query::Read { offset: it.start, len: (it.end - it.start) as u32 });
        Operation::query(reads.chain([Tail::query()]))
    }

    /// From the outcome of [`query`](Self::query) for the same cells.
    pub fn new(cells: &BTreeSet<u64>, outcome: &Outcome) -> Result<Self, Errno> {
        let mut glimpse = Self { tail: Tail::among(&outcome.answers)?, ..Self::of_nothing(cells) };
        for (span, read) in glimpse.spans().into_iter().zip(outcome.reads()) {
            let stored = read.into_bytes();
            let (stored, _) = stored.as_chunks();
            for ((_, cell), stored) in glimpse.cells.range_mut(span).zip(stored) {
                *cell = *stored;
            }
        }
        Ok(glimpse)
    }

    /// They hold while the cells are as they were.
    pub fn guards(&self) -> Vec<Guard> {
        let guard = |span: Range<u64>| Guard::DataIs {
            offset: span.start,
            data: self.cells.range(span).flat_map(|(_, cell)| *cell).collect(),
        };
        self.spans().into_iter().map(guard).collect()
    }

    fn spans(&self) -> Vec<Range<u64>> {
        joined(self.cells.keys().map(|&cell| cell..cell + CELL_BYTES))
    }
}

/// The cells that these spans begin or end within.
pub fn cut_cells(spans: impl IntoIterator<Item = Range<u64>>) -> BTreeSet<u64> {
    let ends = spans.into_iter().flat_map(|span| [span.start, span.end]);
    ends.filter_map(|end| Tail::at(end).cell()).collect()
}

/// Spans that are in order, with those that meet made one.
pub fn joined(spans: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut joined = Vec::<Range<u64>>::new();
    for span in spans {
        match joined.last_mut() {
            Some(last) if span.start <= last.end => last.end = span.end,
            _ => joined.push(span),
        }
    }
    joined
}
