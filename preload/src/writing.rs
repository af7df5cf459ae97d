//! Writes: into a lane, or straight to the OSDs.

use std::mem;

use penstock_lane::{MAX_WRITE_BYTES, Purpose, Request};
use rustix::fs::OFlags;

use crate::asynchrony;
use crate::call::{Call, Outcome, Place};
use crate::process::Process;
use crate::settings::{self, Straight};
use crate::slot::{Backoff, Lease, has_size_limit};

#[derive(Default)]
pub struct Writer {
    pub lease: Lease,
    lane_backoff: Backoff,
    straight_backoff: Backoff,
    has_used_offset: bool,
    /// As of when the lane was attached.
    may_read_asynchronously: bool,
}

pub fn write(process: &'static Process, call: &Call) -> Outcome {
    if call.flags.contains(OFlags::APPEND) || has_size_limit() {
        // The kernel puts the offset after an append by the size that it knows.
        let ending = |lease: &mut Lease| mem::take(lease).is_attached().then_some(());
        process.with_slot(call.descriptor, |slot| ending(&mut slot.writer.lease))?;
        call.descriptor.refresh_size();
        None
    } else if call.bytes > MAX_WRITE_BYTES || settings::straight() == Straight::Always {
        process.with_slot(call.descriptor, |slot| slot.writer.may_go_straight(call))?;
        let attempt = write_straight(process, call);
        let done = attempt.and_then(|(_, done)| done);
        process.with_slot(call.descriptor, |slot| slot.writer.straight_backoff.note(done));
        call.finish(attempt?.0, done)
    } else if call.flags.bits() & libc::O_DSYNC as u32 != 0 {
        None
    } else {
        process.with_slot(call.descriptor, |slot| slot.writer.write_to_lane(call))
    }
}

impl Writer {
    /// The first write at the offset goes through the kernel, so that the mount knows who shares it.
    fn may_go_straight(&mut self, call: &Call) -> Option<()> {
        let is_known =
            call.place != Place::Current || mem::replace(&mut self.has_used_offset, true);
        (is_known && self.straight_backoff.is_over()).then_some(())
    }

    fn write_to_lane(&mut self, call: &Call) -> Outcome {
        let fd = call.descriptor.fd;
        if !self.lease.granted().is_some_and(|(lane, _)| lane.has_room_for(call.bytes)) {
            if !self.lane_backoff.is_over() {
                return None;
            }
            if !self.lease.is_attached() {
                return self.write_and_attach(call);
            }
            self.lane_backoff.note(self.lease.renew(fd))?;
        }
        let (lane, facts) = self.lease.granted()?;
        let may_extend = facts.may_extend
            && !self.may_read_asynchronously
            && !call.flags.contains(OFlags::DIRECT | OFlags::RDWR);
        let max_end = if may_extend { facts.max_file_bytes } else { call.descriptor.size };
        // Between its claim and its commit, a write would be a hole before another process's.
        if (call.place == Place::Current && !facts.is_sole_writer)
            || (!may_extend && call.likely_end()? > max_end)
        {
            return None;
        }
        // SAFETY: the buffers are mapped, and lent for the call.
        let draft = lane.draft(call.buffers()?.map(|buffer| unsafe { &*buffer }))?;
        let offset = call.claim()?;
        let is_done = offset + call.bytes as u64 <= max_end && draft.commit(offset);
        call.finish(offset, is_done.then_some(call.bytes))
    }

    /// Only from a write through the kernel does the mount learn whose `close` must flush.
    fn write_and_attach(&mut self, call: &Call) -> Outcome {
        let outcome = call.through_kernel(call.place);
        if outcome.is_ok() {
            let attached = self.lease.attach(call.descriptor.fd, Purpose::Writing);
            self.may_read_asynchronously = attached.is_some() && asynchrony::is_in_use();
            self.lane_backoff.note(attached);
        }
        Some(outcome)
    }
}

/// Gives the offset that it claimed, and the bytes if it succeeded. If not, the kernel is to make
/// the write again, so that any error is the mount's own.
fn write_straight(process: &'static Process, call: &Call) -> Option<(u64, Option<usize>)> {
    let fd = call.descriptor.fd;
    let client = process.courier.client_for(fd)?;
    let _mapped = call.buffers()?;
    let facts = Request::BeginStraightWrite.send(fd).ok()?;
    if !client.serves(&facts) || (call.place == Place::Current && !facts.is_sole_writer) {
        return None;
    }
    let offset = call.claim()?;
    // SAFETY: the buffers are mapped, and lent for the call.
    let written = unsafe { client.write(facts.inode, offset, call.parts) };
    let bytes = if written.is_some() { call.bytes as u64 } else { 0 };
    let ended = Request::EndStraightWrite { bytes }.send(fd).ok();
    call.descriptor.refresh_size();
    Some((offset, written.and(ended).map(|_| call.bytes)))
}
