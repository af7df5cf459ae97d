//! A store's log. Each part is the first page of a batch: its header and its records.

use std::ops::Range;

use penstock_runtime::disk::SimulatedDisk;

use crate::Outcome;
use crate::input::{join, parts};
use crate::rigs::disk::{self, ANCHOR_PAGES, PAGE, SEAL_BYTES};

const ANCHOR_LOG_TAIL: usize = SEAL_BYTES + 20;
const POSITION: usize = SEAL_BYTES + 16;
const RECORD_BYTES: usize = POSITION + 8;
const RECORD_CHECKSUM: usize = RECORD_BYTES + 4;
const HEADER_BYTES: usize = 64;

/// A batch's length of records is computed too, if it is zero.
pub fn seeds() -> Vec<Vec<u8>> {
    let sample = disk::sample();
    let (ring, anchor) = (ring(&sample), disk::page(&sample, ANCHOR_PAGES[0]));
    let tail: u64 = disk::field(&anchor, ANCHOR_LOG_TAIL);
    let nonce = &anchor[SEAL_BYTES..][..8];
    let pages = (ring.start + tail..ring.end).map(|page| disk::page(&sample, page));
    let batches = pages.filter(|page| page[SEAL_BYTES..].starts_with(nonce)).map(|mut batch| {
        batch.truncate(HEADER_BYTES + disk::field::<u32>(&batch, RECORD_BYTES) as usize);
        for offset in [0, RECORD_BYTES, RECORD_CHECKSUM] {
            disk::clear(&mut batch, offset);
        }
        batch
    });
    let batches = Vec::from_iter(batches);
    assert_eq!(batches.len(), 5, "the sample has a batch for each commit since its checkpoint");
    batches.iter().cloned().chain([join(batches.clone())]).collect()
}

pub fn run(input: &[u8]) -> Outcome {
    let sample = disk::sample();
    let ring = ring(&sample);
    for part in parts(input) {
        let mut batch = disk::padded(part);
        let records = &batch[HEADER_BYTES..part.len().clamp(HEADER_BYTES, batch.len())];
        let (record_bytes, checksum) = (records.len() as u32, disk::checksum(records));
        disk::supply(&mut batch, RECORD_BYTES, record_bytes);
        disk::supply(&mut batch, RECORD_CHECKSUM, checksum);
        disk::seal(&mut batch);
        let place = disk::field::<u64>(&batch, POSITION) % (ring.end - ring.start);
        sample.overwrite((ring.start + place) * PAGE, &batch);
    }
    disk::exercise(sample)
}

fn ring(sample: &SimulatedDisk) -> Range<u64> {
    disk::layout(sample)[3].clone()
}
