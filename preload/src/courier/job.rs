//! What a thread of the program lends to the client while it waits.

use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use libc::iovec;
use penstock_p9p::Inode;
use rustix::thread::futex;

const PENDING: u32 = u32::MAX;
const FAILED: u32 = u32::MAX - 1;

pub enum Job {
    Awaited(Work, Answer),
    Close(RawFd),
}

pub enum Work {
    Refresh { fd: RawFd, inode: Inode },
    Read { fd: RawFd, offset: u64, into: Lent<u8> },
    Write { inode: Inode, offset: u64, parts: Lent<iovec> },
}

/// Memory of a thread that is waiting for an [`Answer`].
pub struct Lent<T>(*mut [T]);

// SAFETY: its owner touches it no more until the answer comes.
unsafe impl<T> Send for Lent<T> {}

impl Lent<u8> {
    /// # Safety
    /// The buffer must stay writable, and unused, until the job is answered.
    pub unsafe fn buffer(buffer: *mut [u8]) -> Self {
        Self(buffer)
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: as `buffer` demands.
        unsafe { &mut *self.0 }
    }
}

impl Lent<iovec> {
    /// # Safety
    /// The list, and each part that is not empty, must stay readable until the job is answered.
    pub unsafe fn list(parts: &[iovec]) -> Self {
        Self(std::ptr::from_ref(parts).cast_mut())
    }

    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        // SAFETY: as `list` demands.
        let parts = unsafe { &*self.0 }.iter().filter(|part| part.iov_len > 0);
        // SAFETY: likewise.
        parts.map(|part| unsafe { std::slice::from_raw_parts(part.iov_base.cast(), part.iov_len) })
    }
}

/// Wakes the thread that is waiting, when it is dropped. What that has lent must not be used after.
pub struct Answer {
    word: *const AtomicU32,
    value: u32,
}

// SAFETY: the word is atomic, and outlives the answer.
unsafe impl Send for Answer {}

impl Answer {
    /// Waits with no allocation, for the count of bytes that is given to the answer.
    pub fn wait_for(send: impl FnOnce(Self)) -> Option<usize> {
        let word = AtomicU32::new(PENDING);
        send(Self { word: &word, value: FAILED });
        loop {
            match word.load(SeqCst) {
                PENDING => drop(futex::wait(&word, futex::Flags::PRIVATE, PENDING, None)),
                FAILED => return None,
                bytes => return Some(bytes as usize),
            }
        }
    }

    pub fn give(mut self, bytes: Option<usize>) {
        self.value = bytes.map_or(FAILED, |bytes| bytes as u32);
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        let wake = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the word lives until it is stored to. Waking uses only its address.
        unsafe {
            (*self.word).store(self.value, SeqCst);
            libc::syscall(libc::SYS_futex, self.word, i64::from(wake), 1i64);
        }
    }
}
