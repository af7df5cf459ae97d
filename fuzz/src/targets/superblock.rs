//! What a store reads first: the superblock, the two anchors and the group table, as four parts.

use penstock_runtime::disk::SimulatedDisk;

use crate::Outcome;
use crate::input::{first_parts, join};
use crate::rigs::disk::{self, ANCHOR_PAGES, PAGE, SEAL_BYTES, SUPERBLOCK_SEAL};

const GENERATION: usize = SEAL_BYTES + 8;
const TABLE_CHECKSUM: usize = GENERATION + 8;
/// A count, and the summary of the one group.
const TABLE_BYTES: usize = 13;

pub fn seeds() -> Vec<Vec<u8>> {
    let sample = disk::sample();
    let [mut superblock, mut anchor] = [0, ANCHOR_PAGES[0]].map(|page| disk::page(&sample, page));
    let table = disk::page(&sample, table_page(&sample, &anchor))[..TABLE_BYTES].to_vec();
    disk::clear(&mut superblock, SUPERBLOCK_SEAL);
    disk::clear(&mut anchor, 0);
    disk::clear(&mut anchor, TABLE_CHECKSUM);
    let [superblock, anchor] = [superblock, anchor].map(disk::trimmed);
    let with_second = |second| join([superblock.clone(), anchor.clone(), second, table.clone()]);
    vec![with_second(anchor.clone()), with_second(Vec::new())]
}

pub fn run(input: &[u8]) -> Outcome {
    let [mut superblock, first, second, table] = first_parts(input).map(disk::padded);
    let sample = disk::sample();
    for (page, mut anchor) in ANCHOR_PAGES.into_iter().zip([first, second]) {
        disk::supply(&mut anchor, TABLE_CHECKSUM, disk::checksum(&table[..TABLE_BYTES]));
        disk::seal(&mut anchor);
        sample.overwrite(page * PAGE, &anchor);
        sample.overwrite(table_page(&sample, &anchor) * PAGE, &table);
    }
    disk::seal(&mut superblock[SUPERBLOCK_SEAL..]);
    sample.overwrite(0, &superblock);
    disk::exercise(sample)
}

fn table_page(sample: &SimulatedDisk, anchor: &[u8]) -> u64 {
    disk::layout(sample)[1].start + disk::field::<u64>(anchor, GENERATION) % 2
}
