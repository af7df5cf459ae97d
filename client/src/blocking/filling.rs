//! Reads of any length, into the caller's memory.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use penstock_runtime::Counter;

use crate::Error;
use crate::files::{File, MAX_READ_BYTES};

/// Pieces of one long read that are under way together.
const READS_IN_FLIGHT: usize = 4;

impl File {
    /// Fills `buffer` from `offset` on, and returns how much it read: less only at the end of the file.
    pub async fn read_into(&self, buffer: &mut [u8], offset: u64) -> Result<usize, Error> {
        fill(buffer, offset, async |offset, bytes| read_to_copy(self, offset, bytes).await).await
    }
}

/// Counts the copy here, since the thread that makes it may have no counters.
pub async fn read_to_copy(file: &File, offset: u64, bytes: usize) -> Result<Bytes, Error> {
    file.read_at(offset, bytes).await.inspect(|data| Counter::PAYLOAD_BYTES_COPIED.add(data.len()))
}

pub async fn fill(
    buffer: &mut [u8],
    offset: u64,
    read: impl AsyncFn(u64, usize) -> Result<Bytes, Error>,
) -> Result<usize, Error> {
    let wanted_bytes = buffer.len();
    let pieces = buffer.chunks_mut(MAX_READ_BYTES).enumerate();
    let reads = stream::iter(pieces).map(async |(index, piece)| {
        let (start, bytes) = (index * MAX_READ_BYTES, piece.len());
        let data = read(offset.saturating_add(start as u64), bytes).await?;
        piece[..data.len()].copy_from_slice(&data);
        Ok((data.len() < bytes).then_some(start + data.len()))
    });
    let ends = reads.buffer_unordered(READS_IN_FLIGHT);
    let shortest = async |read_bytes: usize, end: Option<usize>| {
        Ok(end.map_or(read_bytes, |end| read_bytes.min(end)))
    };
    ends.try_fold(wanted_bytes, shortest).await
}
