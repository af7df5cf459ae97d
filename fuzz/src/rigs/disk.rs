//! A store with an index and a log to replay, and the use that a damaged copy of it must survive.
//!
//! The offsets here and in the targets are those of `docs/disk-format.md`. A checksum that is zero
//! in an input is computed, so a mutation can get past it. Any other stands.

use std::ops::Range;
use std::rc::Rc;

use borsh::BorshDeserialize;
use bytes::Bytes;
use penstock_liop::block_checksums;
use penstock_osd_engine::store::{Change, Error, Label, Limit, Options, Part, Store, Transaction};
use penstock_runtime::disk::SimulatedDisk;
use penstock_runtime::{Disk, PAGE_BYTES, Pool, Shard};

use super::stage::in_time;
use crate::Outcome;

pub const PAGE: u64 = PAGE_BYTES as u64;
/// A sealed record's checksum and length.
pub const SEAL_BYTES: usize = 8;
/// The magic and the version come before the superblock's seal.
pub const SUPERBLOCK_SEAL: usize = 20;
pub const ANCHOR_PAGES: [u64; 2] = [1, 2];
const DISK_BYTES: u64 = 16 << 20;
const LABEL: Label = Label { cluster: [1; 16], osd: 7, store: [2; 16], shard: 0, shards: 1 };

thread_local! {
    static OPTIONS: Options = {
        let pool = Pool::new(16 << 20).expect("there is memory for a pool");
        Options { whole_pool: pool.clone(), pool, cache_bytes: 128 << 10 }
    };
    static SAMPLE: SimulatedDisk = Shard::simulated(0).block_on(make_sample()).unwrap();
}

pub fn sample() -> SimulatedDisk {
    SAMPLE.with(SimulatedDisk::duplicate)
}

async fn make_sample() -> Result<SimulatedDisk, Error> {
    let (disk, options) = (SimulatedDisk::new(DISK_BYTES, 0), OPTIONS.with(Options::clone));
    let handle: Rc<dyn Disk> = Rc::new(disk.clone());
    Store::format(&handle, &options.pool, LABEL).await?;
    let store = Store::open(handle, options).await?;
    commit(&store, b"data", vec![write(0, 70_000), write(100_000, 10)]).await?;
    let pairs = (0..4).map(|key| set(key, 900)).chain([set(4, 5000)]);
    commit(&store, b"pairs", pairs.collect()).await?;
    commit(&store, b"stage", vec![Change::Stage, write(5, 70_000)]).await?;
    store.reclaim().await?;

    let punch = Change::Punch { offset: 5000, len: 10 };
    commit(&store, b"data", vec![write(9, 5000), punch, Change::Truncate { size: 90_000 }]).await?;
    let unset = Change::Unset { space: 0, key: vec![0] };
    let clear = Change::UnsetRange { space: 0, from: vec![1], until: Some(vec![2]) };
    commit(&store, b"pairs", vec![set(9, 3), unset, clear, Change::Stamp([3; 16])]).await?;
    commit(&store, b"large", vec![write(0, 70_000), Change::Grow { size: 1 << 30 }]).await?;
    commit(&store, b"landed", vec![Change::Land(store.lift(b"stage").await?)]).await?;
    commit(&store, b"last", vec![Change::Stage, write(0, 100)]).await?;
    Ok(disk.duplicate())
}

fn write(offset: u64, len: usize) -> Change {
    let data = Bytes::from(vec![0x5a; len]);
    Change::Write { offset, checksums: block_checksums(&data).collect(), data }
}

fn set(key: u8, len: usize) -> Change {
    Change::Set { space: 0, key: vec![key], value: vec![key; len] }
}

async fn commit(store: &Store, object: &[u8], changes: Vec<Change>) -> Result<(), Error> {
    store.submit(Transaction { lane: 0, changes: vec![(object.to_vec(), changes)] })?.await
}

/// Opens the store, and reads, changes and removes all that it has. Any step may fail.
pub fn exercise(disk: SimulatedDisk) -> Outcome {
    let options = OPTIONS.with(Options::clone);
    Shard::simulated(0).block_on(in_time(async {
        let store = Store::open(Rc::new(disk.clone()), options).await.inspect_err(|error| {
            // The first checkpoint may meet these before the store is open.
            let is_late = matches!(
                error,
                Error::ReserveSpent | Error::Damaged { part: Part::Index | Part::FreeSpace, .. }
            );
            assert!(is_late || disk.tally().writes == 0, "written to, and then refused: {error}");
        })?;
        let superblock = page(&disk, 0);
        let outcomes = [read_all(&store).await, change_all(&store).await, read_all(&store).await];
        let emptied = remove_all(&store).await;
        assert!(page(&disk, 0) == superblock, "the superblock has been written over");
        Ok(outcomes.into_iter().collect::<Result<(), _>>().and(emptied)?)
    }))
}

async fn names(store: &Store) -> Result<impl Iterator<Item = Vec<u8>>, Error> {
    Ok(store.list(&[], None, 16).await?.into_iter().map(|(name, _)| name))
}

async fn read_all(store: &Store) -> Result<(), Error> {
    let mut outcome = Ok(());
    for name in names(store).await? {
        let limit = Limit { count: 16, bytes: 1 << 20 };
        outcome = outcome.and(store.scan(&name, 0, &[], None, limit).await.map(drop));
        outcome = outcome.and(store.get(&name, 0, &[4]).await.map(drop));
        let spans = store.map(&name, 0..u64::MAX).await?;
        for offset in spans.last().map(|span| span.start).into_iter().chain([0]) {
            outcome = outcome.and(store.read(&name, offset, 128 << 10).await.map(drop));
        }
        // Only a stage can be lifted.
        let _ = store.lift(&name).await;
    }
    outcome
}

async fn change_all(store: &Store) -> Result<(), Error> {
    for name in names(store).await? {
        commit(store, &name, vec![write(20, 1), write(30, 1), set(4, 1)]).await?;
    }
    store.reclaim().await
}

async fn remove_all(store: &Store) -> Result<(), Error> {
    for name in names(store).await? {
        commit(store, &name, vec![Change::Remove]).await?;
    }
    store.reclaim().await
}

pub fn page(disk: &SimulatedDisk, number: u64) -> Vec<u8> {
    disk.contents(number * PAGE..(number + 1) * PAGE)
}

pub fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut page = bytes.to_vec();
    page.resize(PAGE_BYTES, 0);
    page
}

/// Without the zeroes that [`padded`] puts back, but for a few in which to grow.
pub fn trimmed(mut page: Vec<u8>) -> Vec<u8> {
    page.truncate(page.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 16));
    page
}

pub fn field<T: BorshDeserialize>(bytes: &[u8], offset: usize) -> T {
    T::deserialize(&mut &bytes[offset..]).expect("the page holds the field")
}

/// The runs of the anchors, the group tables, the bitmaps, the log and the data.
pub fn layout(disk: &SimulatedDisk) -> [Range<u64>; 5] {
    field(&page(disk, 0), SUPERBLOCK_SEAL + SEAL_BYTES + 49)
}

pub fn checksum(bytes: &[u8]) -> u32 {
    penstock_liop::checksum(&[Bytes::copy_from_slice(bytes)])
}

pub fn clear(bytes: &mut [u8], offset: usize) {
    bytes[offset..offset + 4].fill(0);
}

/// Sets a field of four bytes, if it is zero.
pub fn supply(bytes: &mut [u8], offset: usize, value: u32) {
    if field::<u32>(bytes, offset) == 0 {
        bytes[offset..offset + 4].copy_from_slice(&value.to_le_bytes());
    }
}

/// Supplies the checksum of the sealed record that `bytes` start with.
pub fn seal(bytes: &mut [u8]) {
    let body = bytes[SEAL_BYTES..].get(..field::<u32>(bytes, 4) as usize);
    supply(bytes, 0, checksum(body.unwrap_or_default()));
}
