//! Reads, straight from the OSDs, while a reading lane says that the mount has nothing newer.

use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr;

use penstock_lane::{Purpose, Request, stamp_ns};

use crate::call::{Call, Outcome, Place};
use crate::courier::Client;
use crate::process::Process;
use crate::settings::{self, Straight};
use crate::slot::{Backoff, Lease};

/// What a descriptor reads through the kernel before a client is worth starting. A short call
/// counts as [`CALL_BYTES`].
const WORTHWHILE_BYTES: u64 = 8 << 20;
const CALL_BYTES: u64 = 16 << 10;
/// Reads up to this long, in sequence, share one trip to the client.
const SHORT_BYTES: usize = 128 << 10;
const MAX_WINDOW_BYTES: u64 = 1 << 20;
const WINDOW_LIFE_NS: u64 = 1_000_000_000;

#[derive(Default)]
pub struct Reader {
    pub lease: Lease,
    backoff: Backoff,
    asked_bytes: u64,
    /// What has been read since the last jump.
    run: Range<u64>,
    /// The part of the file that is in the lane's spare room.
    window: Range<u64>,
    window_stamp_ns: u64,
}

/// How a read that has been claimed is to go on.
enum Step {
    Done,
    Fetch(Client),
}

pub fn read(process: &'static Process, call: &Call) -> Outcome {
    let fd = call.descriptor.fd.as_raw_fd();
    let (offset, step, buffers) = process.with_slot(call.descriptor, |slot| {
        let client = slot.reader.qualify(process, call)?;
        // What a claim gives back is exact only if nobody has moved the offset since. And
        // checking a long buffer would fault in all of it, however little the file has.
        let must_fit = call.place == Place::Current || call.bytes > SHORT_BYTES;
        if must_fit && call.likely_end()? > call.descriptor.size {
            return None;
        }
        let (buffers, offset) = (call.buffers()?, call.claim()?);
        let step = match slot.reader.read_window(client, call, offset, buffers.clone()) {
            Some(()) => Step::Done,
            None => Step::Fetch(client),
        };
        Some((offset, step, buffers))
    })?;
    let done = match step {
        Step::Done => Some(call.bytes),
        // SAFETY: the buffers are mapped, and lent for the call.
        Step::Fetch(client) => unsafe { client.read(fd, offset, buffers) }.inspect(|&bytes| {
            process.with_slot(call.descriptor, |slot| {
                slot.reader.lease.granted().map(|(lane, _)| lane.count_read(bytes))
            });
        }),
    };
    if done.is_none() {
        process.with_slot(call.descriptor, |slot| slot.reader.give_up());
    }
    call.finish(offset, done)
}

impl Reader {
    pub fn has_gone_straight(&self) -> bool {
        self.lease.is_attached()
    }

    fn qualify(&mut self, process: &'static Process, call: &Call) -> Option<Client> {
        if self.lease.is_open() {
            return process.courier.client();
        }
        self.asked_bytes += CALL_BYTES.max(call.bytes as u64);
        let is_worthwhile =
            self.asked_bytes >= WORTHWHILE_BYTES || settings::straight() == Straight::Always;
        if !is_worthwhile || !self.backoff.is_over() {
            return None;
        }
        let client = self.renew(process, call);
        if client.is_none() {
            self.lease.give_up();
        }
        self.backoff.note(client)
    }

    fn renew(&mut self, process: &'static Process, call: &Call) -> Option<Client> {
        let fd = call.descriptor.fd;
        let client = process.courier.client_for(fd)?;
        if !self.lease.is_attached() {
            Request::Describe.send(fd).ok().filter(|facts| client.serves(facts))?;
            self.lease.attach(fd, Purpose::Reading)?;
        }
        let facts = self.lease.renew(fd)?;
        self.window = 0..0;
        client.refresh(fd.as_raw_fd(), facts.inode).map(|()| client)
    }

    fn give_up(&mut self) -> Option<()> {
        self.lease.give_up();
        self.backoff.note(None)
    }

    /// Serves the whole of a short read that follows on from the last.
    fn read_window(
        &mut self,
        client: Client,
        call: &Call,
        offset: u64,
        buffers: impl Iterator<Item = *mut [u8]>,
    ) -> Option<()> {
        let end = offset + call.bytes as u64;
        let follows = offset == self.run.end && !self.run.is_empty();
        self.run = if follows { self.run.start..end } else { offset..end };
        if !follows || call.bytes > SHORT_BYTES {
            self.window = 0..0;
            return None;
        }
        let (lane, _) = self.lease.granted()?;
        let is_fresh = stamp_ns() - self.window_stamp_ns < WINDOW_LIFE_NS;
        if !is_fresh || offset < self.window.start || end > self.window.end {
            let left_bytes = call.descriptor.size.saturating_sub(offset);
            let bytes = (end - self.run.start).min(MAX_WINDOW_BYTES).min(left_bytes) as usize;
            let room = ptr::from_mut(&mut lane.spare_room()[..bytes.max(call.bytes)]);
            (self.window, self.window_stamp_ns) = (0..0, stamp_ns());
            // SAFETY: the room is the lane's, which is borrowed until the read has ended.
            let found = unsafe { client.read(call.descriptor.fd.as_raw_fd(), offset, [room]) }?;
            self.window = offset..offset + found as u64;
        }
        let within = |offset: u64| (offset - self.window.start) as usize;
        let held = &lane.spare_room()[..within(self.window.end)];
        let mut data = held.get(within(offset)..within(end))?;
        for buffer in buffers {
            let part = data.split_off(..buffer.len())?;
            // SAFETY: the buffer is mapped, lent for the call, and as long as the part.
            unsafe { ptr::copy_nonoverlapping(part.as_ptr(), buffer.cast(), part.len()) };
        }
        lane.count_read(call.bytes);
        Some(())
    }
}
