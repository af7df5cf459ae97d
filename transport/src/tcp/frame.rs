//! Messages as a stream of bytes.
//!
//! ```text
//! size[4] kind[1] tag[2]                  body             kinds below 192
//! size[4] kind[1] tag[2] payload_bytes[4] body payload     kinds from 192
//! ```

use std::io::{self, ErrorKind};
use std::mem;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use penstock_runtime::socket::{Sink, TcpStream};
use penstock_runtime::{Counter, timeout};

use crate::fair::{PACE_STEP_BYTES, Pace};
use crate::message::check_lengths;
use crate::{FIRST_BULK_KIND, Message, STALL_LIMIT};

const PLAIN_PREFIX_BYTES: usize = 7;
const BULK_PREFIX_BYTES: usize = 11;

/// How far the reader looks ahead. Whatever payload it sees that way must be copied, so it looks
/// far only while messages are small, when one receive for many of them is worth the copies.
const LOOKAHEAD_BYTES: Range<usize> = 128..64 << 10;
const SMALL_PAYLOAD_BYTES: usize = 16 << 10;

pub struct Prefix {
    pub kind: u8,
    pub tag: u16,
    pub head_bytes: usize,
    pub payload_bytes: usize,
}

/// Appends a checked message's frame to `out`, and returns its size.
pub fn encode(tag: u16, message: Message, out: &mut Vec<Bytes>) -> usize {
    let (kind, body, payload_bytes) =
        (message.kind(), message.head.slice(1..), message.payload.len());
    let prefix_bytes = prefix_bytes(kind);
    let size = prefix_bytes + body.len() + payload_bytes;
    let mut prefix = Vec::with_capacity(BULK_PREFIX_BYTES);
    prefix.extend((size as u32).to_le_bytes());
    prefix.push(kind);
    prefix.extend(tag.to_le_bytes());
    prefix.extend((payload_bytes as u32).to_le_bytes());
    prefix.truncate(prefix_bytes);
    out.extend([prefix.into(), body]);
    out.extend(message.payload.into_segments());
    size
}

fn prefix_bytes(kind: u8) -> usize {
    if kind >= FIRST_BULK_KIND { BULK_PREFIX_BYTES } else { PLAIN_PREFIX_BYTES }
}

pub struct Reader {
    /// Of the heads and payloads that have room waiting for them.
    pub pace: Rc<Pace>,
    stream: TcpStream,
    ahead: Vec<u8>,
    /// The part of `ahead` that is received and not yet used.
    unread: Range<usize>,
    lookahead_bytes: usize,
}

impl Reader {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            pace: Rc::default(),
            stream,
            ahead: Vec::new(),
            unread: 0..0,
            lookahead_bytes: LOOKAHEAD_BYTES.start,
        }
    }

    /// Waits for the next message, however long that takes, and checks its lengths.
    pub async fn prefix(&mut self) -> io::Result<Prefix> {
        self.look_at(1).await?;
        let kind = unless_stalled(self.look_at(PLAIN_PREFIX_BYTES)).await?[4];
        let len = prefix_bytes(kind);
        let mut prefix = [0; BULK_PREFIX_BYTES];
        prefix[..len].copy_from_slice(unless_stalled(self.look_at(len)).await?);
        self.unread.start += len;

        let [s0, s1, s2, s3, _, t0, t1, p0, p1, p2, p3] = prefix;
        let size = u32::from_le_bytes([s0, s1, s2, s3]) as usize;
        let payload_bytes = u32::from_le_bytes([p0, p1, p2, p3]) as usize;
        let body_bytes = size
            .checked_sub(len + payload_bytes)
            .ok_or_else(|| io::Error::other("a message is shorter than its parts"))?;
        check_lengths(kind, 1 + body_bytes, payload_bytes).map_err(io::Error::other)?;
        Ok(Prefix {
            kind,
            tag: u16::from_le_bytes([t0, t1]),
            head_bytes: 1 + body_bytes,
            payload_bytes,
        })
    }

    /// Receives the head into `room`, which is as long as the head.
    pub async fn head<S: Sink>(&mut self, prefix: &Prefix, mut room: S) -> io::Result<S> {
        room.as_mut()[0] = prefix.kind;
        self.fill(room, 1..prefix.head_bytes).await
    }

    pub async fn payload<S: Sink>(&mut self, mut room: S) -> io::Result<S> {
        let len = room.as_mut().len();
        Counter::PAYLOAD_BYTES_COPIED.add(len.min(self.unread.len()));
        if len > SMALL_PAYLOAD_BYTES {
            self.lookahead_bytes = LOOKAHEAD_BYTES.start;
        }
        self.fill(room, 0..len).await
    }

    async fn fill<S: Sink>(&mut self, mut room: S, range: Range<usize>) -> io::Result<S> {
        let seen = range.len().min(self.unread.len());
        room.as_mut()[range.start..][..seen]
            .copy_from_slice(&self.ahead[self.unread.start..][..seen]);
        self.unread.start += seen;
        if seen == range.len() {
            return Ok(room);
        }
        self.pace.expect(range.len() - seen);
        unless_stalled(async {
            for start in (range.start + seen..range.end).step_by(PACE_STEP_BYTES) {
                let step = start..range.end.min(start + PACE_STEP_BYTES);
                room = self.stream.fill(room, step.clone()).await?;
                self.pace.advance(step.len());
            }
            Ok(room)
        })
        .await
    }

    async fn look_at(&mut self, len: usize) -> io::Result<&[u8]> {
        while self.unread.len() < len {
            let (mut ahead, kept) = (mem::take(&mut self.ahead), self.unread.len());
            ahead.copy_within(self.unread.clone(), 0);
            ahead.resize(self.lookahead_bytes, 0);
            let (ahead, count) = self.stream.receive(ahead, kept..self.lookahead_bytes).await?;
            (self.ahead, self.unread) = (ahead, 0..kept + count);
            if self.unread.end == self.lookahead_bytes {
                self.lookahead_bytes = LOOKAHEAD_BYTES.end.min(2 * self.lookahead_bytes);
            }
        }
        Ok(&self.ahead[self.unread.start..][..len])
    }
}

async fn unless_stalled<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let stalled =
        |_| io::Error::new(ErrorKind::TimedOut, "the peer stopped part-way through a message");
    timeout(STALL_LIMIT, step).await.map_err(stalled)?
}
