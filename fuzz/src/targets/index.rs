//! A store's index: a root and its two leaves, as three parts.

use penstock_runtime::disk::SimulatedDisk;

use crate::Outcome;
use crate::input::{encode, first_parts, join, replace};
use crate::rigs::disk::{self, ANCHOR_PAGES, PAGE, SEAL_BYTES};

/// Where an anchor has the link to the root.
const ROOT: usize = SEAL_BYTES + 29;
const LINK_BYTES: usize = 12;

/// A page, and its checksum.
type Link = (u64, u32);

pub fn seeds() -> Vec<Vec<u8>> {
    let sample = disk::sample();
    let links = links(&sample);
    let [mut root, left, right] = links.map(|(page, _)| disk::page(&sample, page));
    for link @ (page, _) in links {
        root = replace(&root, &encode(&link), &encode(&(page, 0u32)));
    }
    vec![join([root, left, right].map(disk::trimmed))]
}

pub fn run(input: &[u8]) -> Outcome {
    let sample = disk::sample();
    let [(root_page, _), leaves @ ..] = links(&sample);
    let [mut root, left, right] = first_parts(input).map(disk::padded);
    for ((page, _), leaf) in leaves.into_iter().zip([left, right]) {
        sample.overwrite(page * PAGE, &leaf);
        root = replace(&root, &encode(&(page, 0u32)), &encode(&(page, disk::checksum(&leaf))));
    }
    sample.overwrite(root_page * PAGE, &root);
    for page in ANCHOR_PAGES {
        let mut anchor = disk::page(&sample, page);
        anchor[ROOT..][..LINK_BYTES].copy_from_slice(&encode(&(root_page, disk::checksum(&root))));
        disk::clear(&mut anchor, 0);
        disk::seal(&mut anchor);
        sample.overwrite(page * PAGE, &anchor);
    }
    disk::exercise(sample)
}

fn links(sample: &SimulatedDisk) -> [Link; 3] {
    let root: Link = disk::field(&disk::page(sample, ANCHOR_PAGES[0]), ROOT);
    let (level, ends, bytes): (u8, Vec<u16>, Vec<u8>) = disk::field(&disk::page(sample, root.0), 0);
    assert_eq!((level, ends.len()), (1, 4), "the sample's index has two leaves");
    [root, disk::field(&bytes, ends[0].into()), disk::field(&bytes, ends[2].into())]
}
