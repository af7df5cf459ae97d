//! The unsent writes to one stretch of one object.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use penstock_liop::{BLOCK_BYTES, MAX_STEPS, Mutation, Operation, block_checksums, checksum};
use penstock_p9p::{Extent, Revision, SetId, Time};
use penstock_transport::{MAX_PAYLOAD_BYTES, Payload};

use super::budget::{Budget, Charge, Memory};
use super::stretch::Stretch;

static PADDING: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// What the proxy is to be told of some writes, as it was when they were made.
#[derive(Clone, Copy)]
pub struct Written {
    pub end: u64,
    pub revision: Revision,
    pub at: Time,
    pub set_id: SetId,
}

impl Written {
    pub fn and(self, other: Self) -> Self {
        Self {
            end: self.end.max(other.end),
            revision: self.revision.min(other.revision),
            at: self.at.max(other.at),
            set_id: self.set_id.max(other.set_id),
        }
    }
}

pub struct Batch {
    pub object: u32,
    /// From the first byte written to the last, in the file.
    pub file_span: Range<u64>,
    pub written: Written,
    /// The stretch, in the object.
    bounds: Range<u64>,
    /// By offset in the object. What they hold does not overlap, and none is empty.
    chunks: BTreeMap<u64, Chunk>,
    written_bytes: u64,
    pub charge: Charge,
}

struct Chunk {
    memory: Memory,
    used_bytes: usize,
}

impl Batch {
    pub fn new(stretch: Stretch, budget: Arc<Budget>, written: Written) -> Self {
        Self {
            object: stretch.object,
            file_span: 0..0,
            written,
            bounds: stretch.start..stretch.end,
            chunks: BTreeMap::new(),
            written_bytes: 0,
            charge: Charge::new(budget),
        }
    }

    /// Copies `data`, the bytes of `extent`, over whatever the batch holds for them.
    pub fn write(&mut self, extent: Extent, data: &[u8]) {
        self.cover(extent);
        self.charge.budget().note_copy(data.len());
        let mut done = 0;
        while done < data.len() {
            done += self.write_some(extent.object_offset + done as u64, &data[done..]);
        }
    }

    /// Takes `data`, the bytes of `extent`, without a copy. The batch must hold none of them yet.
    pub fn borrow(&mut self, extent: Extent, data: Bytes) {
        self.cover(extent);
        self.written_bytes += extent.bytes;
        let chunk = Chunk { used_bytes: data.len(), memory: Memory::Lent(data) };
        self.chunks.insert(extent.object_offset, chunk);
    }

    fn cover(&mut self, extent: Extent) {
        if self.chunks.is_empty() {
            self.file_span.start = extent.file_offset;
        }
        self.file_span.start = self.file_span.start.min(extent.file_offset);
        self.file_span.end = self.file_span.end.max(extent.file_offset + extent.bytes);
    }

    /// Copies as much as fits in the chunk for `offset`, or else makes that chunk.
    fn write_some(&mut self, offset: u64, data: &[u8]) -> usize {
        let next = self.chunks.range(offset + 1..).next();
        let gap_bytes = (next.map_or(self.bounds.end, |(&start, _)| start) - offset) as usize;
        let data = &data[..data.len().min(gap_bytes)];
        let mut spare_bytes = 0;
        if let Some((&start, chunk)) = self.chunks.range_mut(..=offset).next_back()
            && let within = (offset - start) as usize
            && within <= chunk.used_bytes
        {
            let room = &mut chunk.memory.bytes()[within..];
            let bytes = room.len().min(data.len());
            room[..bytes].copy_from_slice(&data[..bytes]);
            let added_bytes = (within + bytes).saturating_sub(chunk.used_bytes);
            chunk.used_bytes += added_bytes;
            self.written_bytes += added_bytes as u64;
            if bytes > 0 {
                return bytes;
            }
            // Doubling gives a run of small writes few chunks, and a lone one no waste.
            spare_bytes = (2 * within).min(self.charge.budget().max_spare_bytes());
        }
        let memory = self.charge.allocate(data.len().max(spare_bytes.min(gap_bytes)));
        let used_bytes = 0;
        self.chunks.insert(offset, Chunk { memory, used_bytes });
        0
    }

    /// Whether waiting could not make the operation any larger.
    pub fn is_full(&self) -> bool {
        self.written_bytes == self.bounds.end - self.bounds.start
    }

    /// Whether any byte of `extent` has been written.
    pub fn touches(&self, extent: Extent) -> bool {
        let end = extent.object_offset + extent.bytes;
        let last = self.chunks.range(..end).next_back();
        last.is_some_and(|(start, chunk)| start + chunk.used_bytes as u64 > extent.object_offset)
    }

    /// From the first byte written to the last, in the object.
    pub fn object_span(&self) -> Range<u64> {
        let start = self.chunks.keys().next().copied().unwrap_or(0);
        let last = self.chunks.last_key_value();
        start..last.map_or(0, |(start, chunk)| start + chunk.used_bytes as u64)
    }

    /// One operation, unless the writes are too scattered for its limits. They do not overlap.
    pub fn take_operations(&mut self) -> Vec<Operation> {
        let mut operations = Vec::new();
        let (mut writes, mut payload) = (Vec::new(), Payload::default());
        let mut finish = |writes, payload| {
            operations.push(Operation { payload, ..Operation::mutate(writes) });
        };
        for run in self.take_runs() {
            let padded_bytes = payload.len().next_multiple_of(BLOCK_BYTES);
            if writes.len() == MAX_STEPS || padded_bytes + run.bytes > MAX_PAYLOAD_BYTES {
                finish(std::mem::take(&mut writes), std::mem::take(&mut payload));
            } else {
                payload.push(Bytes::from_static(&PADDING[..padded_bytes - payload.len()]));
            }
            writes.push(Mutation::Write {
                offset: run.offset,
                len: run.bytes as u32,
                checksums: run.checksums(),
            });
            for segment in run.segments {
                payload.push(segment);
            }
        }
        finish(writes, payload);
        operations
    }

    pub fn take_runs(&mut self) -> Vec<Run> {
        let mut runs = Vec::<Run>::new();
        for (offset, chunk) in std::mem::take(&mut self.chunks) {
            let segment = chunk.memory.freeze().slice(..chunk.used_bytes);
            match runs.last_mut() {
                Some(run) if run.offset + run.bytes as u64 == offset => {
                    run.bytes += segment.len();
                    run.segments.push(segment);
                }
                _ => runs.push(Run { offset, bytes: segment.len(), segments: vec![segment] }),
            }
        }
        runs
    }
}

/// Chunks that follow one another in the object.
pub struct Run {
    pub offset: u64,
    bytes: usize,
    pub segments: Vec<Bytes>,
}

impl Run {
    pub fn span(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes as u64
    }

    /// One for each block of the run, wherever its segments meet.
    fn checksums(&self) -> Vec<u32> {
        let mut checksums = Vec::with_capacity(self.bytes.div_ceil(BLOCK_BYTES));
        let (mut straddling, mut missing_bytes) = (Vec::new(), 0);
        for mut segment in self.segments.iter().cloned() {
            if missing_bytes > 0 {
                let front = segment.split_to(missing_bytes.min(segment.len()));
                missing_bytes -= front.len();
                straddling.push(front);
                if missing_bytes == 0 {
                    checksums.push(checksum(&std::mem::take(&mut straddling)));
                }
            }
            let tail = segment.split_off(segment.len() - segment.len() % BLOCK_BYTES);
            checksums.extend(block_checksums(&segment));
            if !tail.is_empty() {
                missing_bytes = BLOCK_BYTES - tail.len();
                straddling.push(tail);
            }
        }
        if missing_bytes > 0 {
            checksums.push(checksum(&straddling));
        }
        checksums
    }
}
