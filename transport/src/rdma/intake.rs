//! Bringing a call into the server's pool: from its SEND, or by RDMA READ.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use penstock_runtime::{Buffer, Counter};

use super::frame::CallHead;
use super::link::{Link, Ticket, Transfer};
use super::verbs::{Extent, Room, Work};
use crate::Message;
use crate::fair::{Order, PACE_STEP_BYTES, Patron, Share};
use crate::message::check_lengths;

const READS: Counter = Counter("rdma_reads");
const READ_BYTES: Counter = Counter("rdma_read_bytes");

/// A call that has its buffer.
pub enum Intake {
    Whole(Message),
    /// The room gets the payload, and behind it the head if that was lent.
    Reading {
        head: CallHead,
        payload_bytes: usize,
        room: Rc<Room>,
        share: Share,
        reads: Transfer,
    },
}

impl Intake {
    /// Checks the call's lengths, waits for its buffer, and starts to read what was lent.
    pub async fn begin(
        link: &Rc<Link>,
        patron: &Rc<Patron>,
        head: CallHead,
        carried: Buffer,
        lent: &[Extent],
    ) -> io::Result<(Order, Self)> {
        let (kind, head_bytes, lent_head) = match &head {
            CallHead::Here(head) => (head.first().copied().unwrap_or(0), head.len(), None),
            CallHead::Lent { kind, extent } => (*kind, extent.bytes as usize, Some(extent)),
        };
        let lent_bytes = lent.iter().map(|extent| extent.bytes as usize).sum::<usize>();
        let payload_bytes = carried.len() + lent_bytes;
        check_lengths(kind, head_bytes, payload_bytes).map_err(io::Error::other)?;
        let order = patron.order(head_bytes, payload_bytes)?;
        let extents: Vec<Extent> = lent.iter().chain(lent_head).copied().collect();
        if head_bytes == 0 || extents.iter().any(|extent| extent.bytes == 0) {
            return Err(io::Error::other("a message has an empty part"));
        }

        let intake = match head {
            CallHead::Here(head) if lent.is_empty() => {
                let payload = match payload_bytes {
                    0 => Bytes::new(),
                    len => hand_up(link, carried, order.room(kind, len).await?),
                };
                Self::Whole(Message { head: head.into(), payload: payload.into() })
            }
            _ if !carried.is_empty() => {
                return Err(io::Error::other("a message is both sent and lent"));
            }
            head => {
                let (room, share) =
                    order.room(kind, payload_bytes + lent_head_bytes(&head)).await?;
                let room = Rc::new(link.device.memory.adopt(room)?);
                let reads =
                    Transfer { link: link.clone(), last: read(link, extents, &room).await? };
                Self::Reading { head, payload_bytes, room, share, reads }
            }
        };
        Ok((order, intake))
    }

    pub fn is_ready(&self) -> bool {
        match self {
            Self::Whole(_) => true,
            Self::Reading { reads, .. } => reads.is_over(),
        }
    }

    /// # Panics
    /// Unless it is ready.
    pub fn finish(self) -> io::Result<Message> {
        let (head, payload_bytes, room, share) = match self {
            Self::Whole(message) => return Ok(message),
            Self::Reading { head, payload_bytes, room, share, reads } => {
                reads.outcome()?;
                (head, payload_bytes, room, share)
            }
        };
        let room = Rc::into_inner(room).expect("the reads have let go of the room");
        let mut data = room.into_buffer().freeze_with(share);
        let payload = data.split_to(payload_bytes).into();
        let head = match head {
            CallHead::Here(head) => head.into(),
            CallHead::Lent { kind, .. } if data[0] == kind => data,
            CallHead::Lent { .. } => return Err(io::Error::other("a message has two kinds")),
        };
        Ok(Message { head, payload })
    }
}

fn lent_head_bytes(head: &CallHead) -> usize {
    match head {
        CallHead::Here(_) => 0,
        CallHead::Lent { extent, .. } => extent.bytes as usize,
    }
}

/// Passes on the receive buffer itself, unless it is in an annex or none could take its place.
/// The room is then held unused, which is what makes small calls feel the pool's back-pressure.
fn hand_up(link: &Link, slot: Buffer, (mut room, share): (Buffer, Share)) -> Bytes {
    let memory = &link.device.memory;
    if memory.is_in_pool(&slot) && memory.has_a_free_slot() {
        return slot.freeze_with((room, share));
    }
    Counter::PAYLOAD_BYTES_COPIED.add(slot.len());
    room.copy_from_slice(&slot);
    room.freeze_with(share)
}

async fn read(link: &Link, extents: Vec<Extent>, room: &Rc<Room>) -> io::Result<Ticket> {
    let (mut offset, mut last) = (0, Ticket::default());
    for Extent { address, bytes, key } in extents {
        for done in (0..bytes).step_by(PACE_STEP_BYTES) {
            let bytes = (bytes - done).min(PACE_STEP_BYTES as u32);
            let from = Extent { address: address.wrapping_add(done.into()), bytes, key };
            last = link.post(Work::Read { from, into: room.clone(), offset }).await?;
            offset += bytes as usize;
            READS.add(1);
        }
    }
    READ_BYTES.add(offset);
    link.port_bytes.add(offset);
    Ok(last)
}
