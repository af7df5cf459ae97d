//! Answering queries from one object in the local store.

use std::ops::Range;

use bytes::Bytes;
use penstock_liop::{Answer, BLOCK_BYTES, Outcome, Query, Run, Space, Stat, Version, checksum};
use penstock_runtime::{Buffer, Counter, Pool};
use penstock_transport::Payload;
use penstock_transport::wire::Errno;

use crate::failure::Failure;
use crate::keys;
use crate::store::{Limit, Piece, Store};

/// What a pair counts towards a scan's limit, beyond its key and value.
const PAIR_OVERHEAD_BYTES: usize = 8;

pub struct Object<'a> {
    pub store: &'a Store,
    pub key: Vec<u8>,
    /// A block of zeroes in the pool, to send in place of short holes.
    pub zeroes: &'a Bytes,
}

/// Where an operation with several reads collects their data. If it kept the store's buffers from
/// one read while it waited for the next one's, it could end up waiting for itself.
pub struct Gathered {
    buffer: Buffer,
    len: usize,
}

impl Gathered {
    /// `None` for a single read, which is sent from where the drive put it.
    pub async fn reserve(pool: &Pool, queries: &[Query]) -> Option<Self> {
        let lens = queries.iter().filter_map(|query| match query {
            Query::Read { len, .. } => Some(*len as usize),
            _ => None,
        });
        lens.clone().nth(1)?;
        Some(Self { buffer: pool.allocate_in_turn(lens.sum()).await, len: 0 })
    }

    fn take(&mut self, payload: &mut Payload) {
        let payload = std::mem::take(payload);
        payload.copy_to(&mut self.buffer[self.len..][..payload.len()]);
        Counter::PAYLOAD_BYTES_COPIED.add(payload.len());
        self.len += payload.len();
    }
}

impl Object<'_> {
    pub async fn stat(&self) -> Result<Option<Stat>, Failure> {
        Ok(self.store.stat(&self.key).await?.map(keys::stat))
    }

    pub async fn get(&self, space: Space, key: &[u8]) -> Result<Option<Vec<u8>>, Failure> {
        Ok(self.store.get(&self.key, keys::space(space), key).await?)
    }

    /// A copy of exactly `len` bytes, with zeroes for holes and past the end.
    pub async fn read_padded(&self, offset: u64, len: u32) -> Result<Bytes, Failure> {
        let mut whole = Vec::with_capacity(len as usize);
        for piece in self.store.read(&self.key, offset, len as usize).await? {
            match piece {
                Piece::Data(data) => whole.extend_from_slice(&data),
                Piece::Hole(len) => whole.resize(whole.len() + len as usize, 0),
            }
        }
        whole.resize(len as usize, 0);
        Ok(whole.into())
    }

    pub async fn answer(
        &self,
        queries: &[Query],
        mut gathered: Option<Gathered>,
    ) -> Result<Outcome, Failure> {
        let mut outcome = Outcome::default();
        for query in queries {
            outcome.answers.push(match query {
                Query::Stat => Answer::Stat(self.stat().await?),
                &Query::Read { offset, len } => {
                    self.read(offset, len, &mut outcome.payload).await?
                }
                Query::Get { space, key, max_bytes } => match self.get(*space, key).await? {
                    Some(value) if value.len() > *max_bytes as usize => {
                        return Err(Errno::ERANGE.into());
                    }
                    value => Answer::Value(value),
                },
                Query::Scan { space, from, until, max_pairs, max_bytes } => {
                    let limit = Limit { count: *max_pairs as usize, bytes: *max_bytes as usize };
                    self.scan(*space, from, until.as_deref(), limit).await?
                }
                &Query::Map { offset, len } => Answer::Map(self.map(offset, len).await?),
            });
            if let Some(gathered) = &mut gathered {
                gathered.take(&mut outcome.payload);
            }
        }
        if let Some(Gathered { mut buffer, len }) = gathered {
            buffer.truncate(len);
            outcome.payload = buffer.freeze().into();
        }
        Ok(outcome)
    }

    pub async fn read(
        &self,
        offset: u64,
        len: u32,
        payload: &mut Payload,
    ) -> Result<Answer, Failure> {
        let (first_segment, mut runs) = (payload.segments().len(), Vec::new());
        for piece in self.store.read(&self.key, offset, len as usize).await? {
            // Filling short holes bounds the number of runs, and so the size of the reply.
            let run = match piece {
                Piece::Hole(len) if len as usize >= BLOCK_BYTES => Run::Hole(len),
                Piece::Hole(len) => carry(self.zeroes.slice(..len as usize), payload),
                Piece::Data(data) => carry(data, payload),
            };
            match (runs.last_mut(), run) {
                (Some(Run::Data(last)), Run::Data(len))
                | (Some(Run::Hole(last)), Run::Hole(len)) => *last += len,
                _ => runs.push(run),
            }
        }
        Ok(Answer::Read { runs, checksum: checksum(&payload.segments()[first_segment..]) })
    }

    async fn map(&self, offset: u64, len: u32) -> Result<Vec<Range<u64>>, Failure> {
        let span = offset..offset + u64::from(len);
        Ok(filled_blocks(self.store.map(&self.key, whole_blocks(&span)).await?, &span))
    }

    pub async fn versioned_map(
        &self,
        offset: u64,
        len: u32,
    ) -> Result<(Option<Version>, Vec<Range<u64>>), Failure> {
        Ok((self.stat().await?.map(|stat| stat.version), self.map(offset, len).await?))
    }

    async fn scan(
        &self,
        space: Space,
        from: &[u8],
        until: Option<&[u8]>,
        limit: Limit,
    ) -> Result<Answer, Failure> {
        let mut room = Some(limit.bytes);
        let (mut pairs, more) =
            self.store.scan(&self.key, keys::space(space), from, until, limit).await?;
        let found = pairs.len();
        pairs.retain(|(key, value)| {
            room = room
                .and_then(|room| room.checked_sub(key.len() + value.len() + PAIR_OVERHEAD_BYTES));
            room.is_some()
        });
        let more = more || pairs.len() < found;
        if more && pairs.is_empty() {
            Err(Errno::ERANGE.into())
        } else {
            Ok(Answer::Pairs { pairs, more })
        }
    }
}

fn carry(data: Bytes, payload: &mut Payload) -> Run {
    let run = Run::Data(data.len() as u32);
    payload.push(data);
    run
}

/// The parts of `span` whose blocks have any of `data`, which is in order.
pub fn filled_blocks(data: Vec<Range<u64>>, span: &Range<u64>) -> Vec<Range<u64>> {
    let mut filled = Vec::<Range<u64>>::new();
    for blocks in data.iter().map(whole_blocks) {
        let (start, end) = (span.start.max(blocks.start), span.end.min(blocks.end));
        match filled.last_mut() {
            _ if start >= end => {}
            Some(last) if start <= last.end => last.end = last.end.max(end),
            _ => filled.push(start..end),
        }
    }
    filled
}

fn whole_blocks(span: &Range<u64>) -> Range<u64> {
    const BLOCK: u64 = BLOCK_BYTES as u64;
    span.start / BLOCK * BLOCK..span.end.next_multiple_of(BLOCK)
}
