//! Answering a client's queries from the shares.

use std::ops::Range;
use std::pin::pin;

use bytes::Bytes;
use futures::future::select;
use penstock_liop::{Answer, BLOCK_BYTES, Outcome, Query, Run, Stat};
use penstock_runtime::{Buffer, Counter};

use super::Shares;
use super::progress::{Stretches, Wanted};
use crate::engine::Engine;
use crate::failure::Failure;

/// The data of an operation's reads, end to end. It is taken before the object's lock.
pub struct Assembly {
    buffer: Option<Buffer>,
    len: usize,
}

impl Assembly {
    pub async fn reserve(engine: &Engine, queries: &[Query]) -> Self {
        let len =
            |query: &Query| if let Query::Read { len, .. } = query { *len as usize } else { 0 };
        let buffer = match queries.iter().map(len).sum() {
            0 => None,
            // The clients' part is the larger, but this very request may be among what fills it.
            bytes => {
                let parts = [&engine.buffers.clients, &engine.buffers.relay];
                let [one, other] = parts.map(|part| part.allocate_in_turn(bytes));
                Some(select(pin!(one), pin!(other)).await.factor_first().0)
            }
        };
        Self { buffer, len: 0 }
    }

    fn extend(&mut self, len: usize, runs: &mut Vec<Run>) -> &mut [u8] {
        match runs.last_mut() {
            Some(Run::Data(last)) => *last += len as u32,
            _ => runs.push(Run::Data(len as u32)),
        }
        let start = self.len;
        self.len += len;
        &mut self.bytes()[start..][..len]
    }

    /// Filling short holes bounds the number of runs, and so the size of the reply.
    fn skip(&mut self, len: u64, runs: &mut Vec<Run>) {
        match len as usize {
            0 => {}
            BLOCK_BYTES.. => runs.push(Run::Hole(len as u32)),
            len => self.extend(len, runs).fill(0),
        }
    }

    fn bytes(&mut self) -> &mut [u8] {
        self.buffer.as_deref_mut().unwrap_or_default()
    }
}

impl Shares<'_> {
    pub async fn answer(&self, queries: &[Query], mut into: Assembly) -> Result<Outcome, Failure> {
        let (object, mut outcome) = (self.group.object(self.engine, self.name), Outcome::default());
        let stat = object.stat().await?;
        for query in queries {
            match *query {
                Query::Read { offset, len } => {
                    let end = (offset + u64::from(len)).min(stat.map_or(0, |stat| stat.size));
                    outcome
                        .answers
                        .push(self.read(stat, offset..end.max(offset), &mut into).await?);
                }
                Query::Map { offset, len } => {
                    outcome.answers.push(self.map(stat, offset..offset + u64::from(len)).await?);
                }
                _ => {
                    let alone = std::slice::from_ref(query);
                    outcome.answers.extend(object.answer(alone, None).await?.answers);
                }
            }
        }
        if let Some(mut buffer) = into.buffer {
            buffer.truncate(into.len);
            outcome.payload = buffer.freeze().into();
        }
        Ok(outcome)
    }

    async fn read(
        &self,
        stat: Option<Stat>,
        span: Range<u64>,
        into: &mut Assembly,
    ) -> Result<Answer, Failure> {
        let stretches = self.gather_span(stat, &span).await?;
        let (first, mut runs, mut hole) = (into.len, Vec::new(), 0);
        for (share, place) in self.coder.geometry.places(span) {
            let mut reached = place.start;
            for (offset, data) in stretches[&share].runs_in(place.clone()) {
                into.skip(std::mem::take(&mut hole) + offset - reached, &mut runs);
                into.extend(data.len(), &mut runs).copy_from_slice(&data);
                reached = offset + data.len() as u64;
            }
            hole += place.end - reached;
        }
        into.skip(hole, &mut runs);
        let end = into.len;
        Counter::PAYLOAD_BYTES_COPIED.add(end - first);
        Ok(Answer::Read { runs, checksum: crc_fast::crc32_iscsi(&into.bytes()[first..end]) })
    }

    /// A copy of exactly `len` bytes, with zeroes for holes and past the end.
    pub async fn read_padded(&self, offset: u64, len: u32) -> Result<Bytes, Failure> {
        let stat = self.group.object(self.engine, self.name).stat().await?;
        let span = offset..(offset + u64::from(len)).min(stat.map_or(0, |stat| stat.size));
        let mut whole = Vec::with_capacity(len as usize);
        if !span.is_empty() {
            let stretches = self.gather_span(stat, &span).await?;
            for (share, place) in self.coder.geometry.places(span) {
                whole.extend_from_slice(&stretches[&share].clipped(place).filled());
            }
        }
        whole.resize(len as usize, 0);
        Ok(whole.into())
    }

    /// The data shares' parts of a span of the object.
    async fn gather_span(
        &self,
        stat: Option<Stat>,
        span: &Range<u64>,
    ) -> Result<Stretches, Failure> {
        let geometry = self.coder.geometry;
        let wanted = geometry.data_shares().map(|share| (share, geometry.in_share(share, span)));
        let wanted: Wanted = wanted.filter(|(_, span)| !span.is_empty()).collect();
        self.gather(&wanted, stat.map(|stat| stat.version)).await
    }
}
