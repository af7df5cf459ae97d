//! Reading the log at start-up, and telling a torn last batch from damage.

use std::collections::BTreeMap;

use borsh::BorshDeserialize;
use penstock_runtime::{Buffer, PAGE_BYTES, Pool};

use super::batch::{HEADER_BYTES, Header, MAX_BATCH_PAGES};
use super::record::Record;
use super::ring::Ring;
use crate::store::error::{Part, Result};
use crate::store::medium::{Medium, Run, bytes_in, checksum, damaged, pages_for};
use crate::store::memtable::Memtable;
use crate::store::superblock::Superblock;

/// Applies the batches from the ring's tail on, and moves its head past them.
pub async fn replay(
    medium: &Medium,
    pool: &Pool,
    ring: &Ring,
    superblock: &Superblock,
) -> Result<Memtable> {
    let mut window = Window { medium, pool, end: ring.pages().end, held: None };
    let mut headers = find_headers(&mut window, ring, superblock.nonce).await?;
    let mut memtable = Memtable::default();
    while let Some((_, header)) = headers.pop_first() {
        let is_in_place = header.pages() <= MAX_BATCH_PAGES
            && ring.place(header.pages()) == Some(header.position);
        if header.follows != ring.head.get() || !is_in_place {
            return Err(damaged(Part::Log, ring.page_at(ring.head.get())));
        }
        let page = ring.page_at(header.position);
        let batch = window.read(page, header.pages()).await?;
        let bytes = &batch[HEADER_BYTES..][..header.record_bytes as usize];
        // Records that match their checksum were not torn, so nonsense in them is damage.
        let decode = || {
            decode_records(bytes, &header, &superblock.layout.data).ok_or(damaged(Part::Log, page))
        };
        let records = (checksum(bytes) == header.record_checksum).then(decode).transpose()?;
        let data = &batch[bytes_in(header.record_pages())..];
        let is_whole = |records: &Vec<Record>| data_matches(records, data);
        if headers.is_empty() && !records.as_ref().is_some_and(is_whole) {
            tracing::info!("the last batch of the log was cut short, and is dropped");
            break;
        }
        // Damaged data in an earlier batch is reported by the reads that meet it.
        let mut data_page = page + header.record_pages();
        for record in records.ok_or(damaged(Part::Log, page))? {
            memtable.apply(record, &mut data_page);
        }
        ring.head.set(header.end());
    }
    Ok(memtable)
}

/// Looks at every page of the ring, so that no amount of damage hides the batches beyond it.
async fn find_headers(
    window: &mut Window<'_>,
    ring: &Ring,
    nonce: u64,
) -> Result<BTreeMap<u64, Header>> {
    let mut headers = BTreeMap::<u64, Header>::new();
    for page in ring.pages().clone() {
        let header = Header::find(window.read(page, 1).await?, nonce).filter(|header| {
            header.follows >= ring.tail.get() && ring.page_at(header.position) == page
        });
        if let Some(header) = header {
            // A torn batch that had skipped to the start of the ring outlives its replacement.
            let known = headers.entry(header.follows).or_insert(header);
            if header.position < known.position {
                *known = header;
            }
        }
    }
    Ok(headers)
}

fn decode_records(mut bytes: &[u8], header: &Header, data: &Run) -> Option<Vec<Record>> {
    let mut records = Vec::new();
    while !bytes.is_empty() {
        records.push(Record::deserialize(&mut bytes).ok().filter(|record| record.is_sound(data))?);
    }
    let logged = records.iter().filter(|record| record.has_data_in_log());
    (logged.map(Record::data_pages).sum::<u64>() == u64::from(header.data_pages)).then_some(records)
}

fn data_matches(records: &[Record], mut data: &[u8]) -> bool {
    let logged = records.iter().filter(|record| record.has_data_in_log());
    logged.flat_map(Record::writes).all(|(len, checksums)| {
        let found = data[..len].chunks(PAGE_BYTES).map(checksum);
        data = &data[bytes_in(pages_for(len))..];
        found.eq(checksums.iter().copied())
    })
}

/// Reads the ring in large pieces.
struct Window<'a> {
    medium: &'a Medium,
    pool: &'a Pool,
    end: u64,
    held: Option<(u64, Buffer)>,
}

impl Window<'_> {
    async fn read(&mut self, page: u64, pages: u64) -> Result<&[u8]> {
        let held = self.held.take().filter(|(start, buffer)| {
            *start <= page && page + pages <= start + pages_for(buffer.len())
        });
        let (start, buffer) = self.held.insert(match held {
            Some(held) => held,
            None => {
                let len = bytes_in(MAX_BATCH_PAGES.min(self.end - page));
                let buffer = self.pool.allocate(len).await;
                (page, self.medium.read_into(page, buffer).await?)
            }
        });
        Ok(&buffer[bytes_in(page - *start)..][..bytes_in(pages)])
    }
}
