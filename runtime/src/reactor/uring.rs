//! The io_uring driver: calls queue up in the ring, and one system call a turn submits them all.

use std::io;
use std::sync::Once;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, opcode, squeue};

use super::{Backend, Call, Completion, Driver};
use crate::locked_memory;
use crate::pool::Pool;

const ENTRIES: u32 = 256;
/// The most that the kernel registers as one buffer.
const SLICE_BYTES: usize = 1 << 30;
/// The token of cancellations, whose own results are of no interest.
const UNREPORTED: u64 = u64::MAX;

pub(super) struct Ring {
    ring: IoUring,
    /// Declared after the ring, so that it is unmapped only once unregistered.
    registered: Option<Pool>,
    /// Reaped to make room while submitting.
    early: Vec<Completion>,
}

impl Ring {
    pub fn new(pool: Option<Pool>) -> io::Result<Self> {
        locked_memory::raise_locked_memory_limit();
        // From Linux 6.1, completions can wait for our next turn instead of interrupting us.
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .build(ENTRIES)
            .or_else(|_| IoUring::new(ENTRIES))?;
        if !ring.params().is_feature_ext_arg() {
            return Err(io::Error::other("Linux 5.11 or later is needed"));
        }
        // A filter may let a ring be made, and refuse its use.
        ring.submit()?;
        let registered = pool.filter(|pool| {
            register(&ring, pool).inspect_err(|error| report_unpinned(pool, error)).is_ok()
        });
        Ok(Self { ring, registered, early: Vec::new() })
    }

    pub fn has_pinned_its_pool(&self) -> bool {
        self.registered.is_some()
    }

    /// The index of the registered buffer that holds all of the range.
    fn fixed_index(&self, start: *const u8, len: usize) -> Option<u16> {
        let pool = self.registered.as_ref()?;
        let offset = start.addr().checked_sub(pool.addresses().start.addr())?;
        let index = offset / SLICE_BYTES;
        let inside = offset + len <= pool.bytes().min((index + 1) * SLICE_BYTES);
        inside.then_some(index as u16)
    }

    /// # Safety
    /// What `call` points at must be valid.
    unsafe fn entry(&self, call: Call) -> squeue::Entry {
        match call {
            Call::Poll { fd, events } => opcode::PollAdd::new(Fd(fd), events as u32).build(),
            Call::Receive { fd, into, len, flags } => {
                opcode::Recv::new(Fd(fd), into, len as u32).flags(flags).build()
            }
            Call::Send { fd, message } => {
                opcode::SendMsg::new(Fd(fd), message).flags(libc::MSG_NOSIGNAL as u32).build()
            }
            Call::Read { fd, into, len, offset } => match self.fixed_index(into, len) {
                Some(index) => {
                    opcode::ReadFixed::new(Fd(fd), into, len as u32, index).offset(offset).build()
                }
                None => opcode::Read::new(Fd(fd), into, len as u32).offset(offset).build(),
            },
            Call::Write { fd, message, offset, flags } => {
                // SAFETY: the caller vouches for the message, which has at least one vector.
                let (vectors, count, first) =
                    unsafe { ((*message).msg_iov, (*message).msg_iovlen, *(*message).msg_iov) };
                let start = first.iov_base.cast_const().cast();
                match self.fixed_index(start, first.iov_len).filter(|_| count == 1) {
                    Some(index) => {
                        opcode::WriteFixed::new(Fd(fd), start, first.iov_len as u32, index)
                            .offset(offset)
                            .rw_flags(flags)
                            .build()
                    }
                    None => opcode::Writev::new(Fd(fd), vectors, count as u32)
                        .offset(offset)
                        .rw_flags(flags)
                        .build(),
                }
            }
            Call::Flush { fd } => opcode::Fsync::new(Fd(fd)).flags(FsyncFlags::DATASYNC).build(),
        }
    }

    /// # Safety
    /// What `entry` points at must stay valid until it completes.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.enter(Some(Duration::ZERO));
        }
    }

    fn enter(&mut self, patience: Option<Duration>) {
        let queued = self.ring.submission().len() as u32;
        let wanted = u32::from(patience != Some(Duration::ZERO));
        let limit = patience.filter(|_| wanted > 0).map(Timespec::from);
        let arguments =
            limit.as_ref().map_or(SubmitArgs::new(), |limit| SubmitArgs::new().timespec(limit));
        let flags = (EnterFlags::GETEVENTS | EnterFlags::EXT_ARG).bits();
        // SAFETY: `SubmitArgs` is the structure that EXT_ARG announces.
        let entered =
            unsafe { self.ring.submitter().enter(queued, wanted, flags, Some(&arguments)) };
        if let Err(error) = entered {
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            assert!(
                passing.contains(&error.raw_os_error().unwrap_or(0)),
                "io_uring_enter: {error}"
            );
        }
        let reported = self.ring.completion().filter(|entry| entry.user_data() != UNREPORTED);
        self.early.extend(reported.map(|entry| (entry.user_data() as usize, entry.result())));
    }
}

impl Driver for Ring {
    fn backend(&self) -> Backend {
        Backend::IoUring
    }

    unsafe fn submit(&mut self, token: usize, call: Call) {
        // SAFETY: the caller keeps the call's memory valid until the token is reported.
        unsafe { self.push(&self.entry(call).user_data(token as u64)) };
    }

    fn cancel(&mut self, token: usize) {
        // Entries are taken in order, so this cannot hit a later call that reuses the token.
        let entry = opcode::AsyncCancel::new(token as u64).build().user_data(UNREPORTED);
        // SAFETY: a cancellation points at no memory.
        unsafe { self.push(&entry) };
    }

    fn turn(&mut self, patience: Option<Duration>, finished: &mut Vec<Completion>) {
        self.enter(if self.early.is_empty() { patience } else { Some(Duration::ZERO) });
        finished.append(&mut self.early);
    }
}

/// Pins the pool for the ring's life, which saves pinning pages for each disk transfer.
fn register(ring: &IoUring, pool: &Pool) -> io::Result<()> {
    if locked_memory::is_kept_for_rdma() {
        return Err(io::Error::other("the locked-memory limit is kept for RDMA"));
    }
    let slice = |offset| libc::iovec {
        iov_base: pool.addresses().start.wrapping_add(offset).cast(),
        iov_len: SLICE_BYTES.min(pool.bytes() - offset),
    };
    let slices: Vec<_> = (0..pool.bytes()).step_by(SLICE_BYTES).map(slice).collect();
    // SAFETY: `Ring` keeps the pool mapped for as long as the ring is open.
    unsafe { ring.submitter().register_buffers(&slices) }
}

fn report_unpinned(pool: &Pool, error: &io::Error) {
    static NOTICE: Once = Once::new();
    NOTICE.call_once(|| {
        tracing::info!(
            "cannot pin {} MiB for io_uring ({error}), so each transfer pins its own pages; \
             \"ulimit -l unlimited\" saves that work",
            pool.bytes() >> 20
        );
    });
}
