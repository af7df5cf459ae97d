//! The first page, which says whose store this is and where its parts lie.
//!
//! ```text
//! | superblock | 2 anchors | 2 group tables | 2 bitmaps a group | log | data and index nodes |
//! ```

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_runtime::{PAGE_BYTES, random};

use super::anchor::Anchor;
use super::error::{Error, Part, Result};
use super::log::MAX_BATCH_PAGES;
use super::medium::{Medium, PAGE, Run, checksum, damaged, encode, length, pages_for};
use super::space::{GROUP_PAGES, Groups};

const MAGIC: [u8; 16] = *b"penstock store\0\0";
const VERSION: u32 = 1;
/// The checksum and the length that [`seal`] puts first.
pub const SEAL_BYTES: usize = 8;
const MIB_PAGES: u64 = (1 << 20) / PAGE;
const MIN_PAGES: u64 = 8 * MIB_PAGES;
const MAX_PAGES: u64 = (64 << 20) * MIB_PAGES;
/// Pages between the two ends of a device that must be zero too for it to count as blank.
const SAMPLES: u64 = 32;

/// Whose store this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Label {
    pub cluster: [u8; 16],
    pub osd: u32,
    /// Random, and the same in all shards of one device.
    pub store: [u8; 16],
    pub shard: u16,
    pub shards: u16,
}

#[derive(Clone, Copy, PartialEq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
enum Stage {
    Formatting = 1,
    Ready = 2,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Superblock {
    stage: Stage,
    pub label: Label,
    /// Marks this store's log batches and anchors. No client learns it, so no payload can pass
    /// for one of them.
    pub nonce: u64,
    pub layout: Layout,
}

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Layout {
    pub anchors: Run,
    pub tables: Run,
    pub bitmaps: Run,
    pub log: Run,
    pub data: Run,
}

impl Layout {
    pub fn plan(pages: u64, shards: u16) -> Self {
        let groups = pages.div_ceil(GROUP_PAGES);
        let anchors = 1..3;
        let tables = anchors.end..anchors.end + 2 * pages_for(Groups::table_bytes(groups));
        let bitmaps = tables.end..tables.end + 2 * groups;
        // Formatting writes the whole log, so the shards of a device share one allowance.
        let longest = (64 / u64::from(shards.max(1))).max(16) * MIB_PAGES;
        let log_pages = (pages / 64).clamp(2 * MAX_BATCH_PAGES, longest);
        let log_start = bitmaps.end.next_multiple_of(64);
        let log = log_start..log_start + log_pages.next_multiple_of(64);
        Self { anchors, tables, bitmaps, data: log.end..pages, log }
    }
}

/// Puts a checksum in front of a value that fits one sector, so that a write of it cannot tear.
pub fn seal(value: &impl BorshSerialize) -> Vec<u8> {
    let body = encode(value);
    encode(&(checksum(&body), body))
}

pub fn unseal<T: BorshDeserialize>(mut page: &[u8]) -> Option<T> {
    let (expected, len) = <(u32, u32)>::deserialize(&mut page).ok()?;
    let body = page.get(..len as usize)?;
    (checksum(body) == expected).then(|| borsh::from_slice(body).ok())?
}

impl Superblock {
    /// `None` if the disk is blank, or its formatting was cut short.
    pub async fn read(medium: &Medium) -> Result<Option<Self>> {
        check_size(medium, MIN_PAGES, u64::MAX / PAGE)?;
        let page = medium.load(0, PAGE_BYTES).await?;
        let Some(mut rest) = page.strip_prefix(&MAGIC) else {
            if unseal::<Self>(&page[MAGIC.len() + size_of_val(&VERSION)..]).is_some() {
                return Err(damaged(Part::Superblock, 0));
            }
            return check_blank(medium).await.map(|()| None);
        };
        let found = u32::deserialize(&mut rest).unwrap_or_default();
        if found > VERSION {
            let known = VERSION;
            return Err(Error::Version { found, known });
        }
        let superblock = unseal::<Self>(rest)
            .filter(|superblock| superblock.page() == page && superblock.is_sound())
            .ok_or(damaged(Part::Superblock, 0))?;
        Ok((superblock.stage != Stage::Formatting).then_some(superblock))
    }

    /// Left until the store is opened, since its label may show a better reason for a short disk.
    pub fn check_fits(&self, medium: &Medium) -> Result<()> {
        check_size(medium, self.layout.data.end, u64::MAX / PAGE)
    }

    pub async fn format(medium: &Medium, label: Label) -> Result<()> {
        if Self::read(medium).await?.is_some() {
            return Err(Error::Formatted);
        }
        check_size(medium, MIN_PAGES, MAX_PAGES)?;
        let mut superblock = Self {
            stage: Stage::Formatting,
            label,
            nonce: random(),
            layout: Layout::plan(medium.pages(), label.shards),
        };
        superblock.write(medium).await?;

        // In a preallocated file, the first write to a block makes the next flush commit the file
        // system's journal. Writing the log once now takes that cost off every commit.
        let log = &superblock.layout.log;
        let zeroes = medium.padded(&vec![0; 64 * PAGE_BYTES]).await;
        let segments = vec![zeroes; length(log) as usize / 64];
        medium.write(log.start, segments).await?;
        let table = Groups::blank(&superblock.layout).save(medium, 0).await?;
        medium.flush().await?;
        let anchor = Anchor::first(superblock.nonce, table);
        anchor.write(medium, &superblock).await?;

        superblock.stage = Stage::Ready;
        superblock.write(medium).await
    }

    fn is_sound(&self) -> bool {
        let pages = self.layout.data.end;
        (MIN_PAGES..=MAX_PAGES).contains(&pages)
            && self.layout == Layout::plan(pages, self.label.shards)
    }

    fn page(&self) -> Vec<u8> {
        let mut page = [encode(&(MAGIC, VERSION)), seal(self)].concat();
        page.resize(PAGE_BYTES, 0);
        page
    }

    async fn write(&self, medium: &Medium) -> Result<()> {
        let page = medium.padded(&self.page()).await;
        medium.write_durably(0, vec![page]).await
    }
}

fn check_size(medium: &Medium, least_pages: u64, most_pages: u64) -> Result<()> {
    if (least_pages..=most_pages).contains(&medium.pages()) {
        return Ok(());
    }
    Err(Error::Size {
        bytes: medium.pages() * PAGE,
        least: least_pages * PAGE,
        most: MAX_PAGES * PAGE,
    })
}

/// Asks for zeroes wherever signatures are kept, which refuses formats that we never heard of too.
async fn check_blank(medium: &Medium) -> Result<()> {
    let pages = medium.pages();
    let head = (0..4 * MIB_PAGES + 64).step_by(64);
    let tail = (pages - MIB_PAGES..pages).step_by(64);
    let ends = head.chain(tail).map(|start| start..start + 64);
    let samples = (1..SAMPLES).map(|index| pages * index / SAMPLES);
    for run in ends.chain(samples.map(|page| page..page + 1)) {
        let bytes = medium.read(run.clone()).await?;
        let mut pages = run.zip(bytes.chunks(PAGE_BYTES));
        if let Some((page, _)) = pages.find(|(_, bytes)| *bytes != [0; PAGE_BYTES]) {
            let offset = page * PAGE;
            return Err(Error::Foreign { offset });
        }
    }
    Ok(())
}
