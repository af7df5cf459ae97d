//! All that the library keeps in a process. A forked child starts with none of it.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicU8, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::thread;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::courier::Courier;
use crate::descriptor::Descriptor;
use crate::heat;
use crate::slot::Slot;

/// Descriptors whose numbers differ by a multiple of this take turns.
const SLOTS: usize = 256;
/// The holder of a slot may be the very thread that this call has interrupted, so nobody waits long.
const ATTEMPTS: usize = 64;

pub struct Process {
    slots: [Mutex<Option<Slot>>; SLOTS],
    pub courier: Courier,
}

/// The kernel fills it with zeroes in a child, by whichever call that was made.
struct Home {
    state: AtomicU8,
    process: UnsafeCell<MaybeUninit<Process>>,
}

const BLANK: u8 = 0;
const FILLING: u8 = 1;
const READY: u8 = 2;

static HOME: AtomicPtr<Home> = AtomicPtr::new(ptr::null_mut());

impl Process {
    pub fn get() -> Option<&'static Self> {
        Self::existing().or_else(|| {
            let home = Home::existing().or_else(Home::map)?;
            home.state.compare_exchange(BLANK, FILLING, SeqCst, SeqCst).ok()?;
            let process = home.process.get().cast::<Self>();
            // SAFETY: this thread alone is filling it. In place, since the stack may be small.
            unsafe {
                for index in 0..SLOTS {
                    (&raw mut (*process).slots[index]).write(Mutex::new(None));
                }
                (&raw mut (*process).courier).write(Courier::new());
            }
            home.state.store(READY, SeqCst);
            Self::existing()
        })
    }

    fn existing() -> Option<&'static Self> {
        let home = Home::existing().filter(|home| home.state.load(SeqCst) == READY)?;
        // SAFETY: it has been filled, and is only shared from then on.
        Some(unsafe { (*home.process.get()).assume_init_ref() })
    }

    /// The client's threads come through the hooks too, with descriptors of their own.
    pub fn is_client_thread() -> bool {
        Self::existing().is_some_and(|process| process.courier.owns_this_thread())
    }

    /// Runs `work` on the descriptor's slot, unless that is in use.
    pub fn with_slot<T>(
        &self,
        descriptor: Descriptor,
        work: impl FnOnce(&mut Slot) -> Option<T>,
    ) -> Option<T> {
        let fd = descriptor.fd.as_raw_fd();
        let mut slot = self.lock(fd)?;
        work(
            slot.get_or_insert_with(|| Slot::new(fd, descriptor.file))
                .claim(fd, descriptor.file)?,
        )
    }

    fn lock(&self, fd: RawFd) -> Option<MutexGuard<'_, Option<Slot>>> {
        let slot = &self.slots[fd as usize % SLOTS];
        (0..ATTEMPTS).find_map(|_| slot.try_lock().map_err(|_| thread::yield_now()).ok())
    }
}

/// The descriptor is about to be closed.
pub fn forget(fd: RawFd) {
    if Process::is_client_thread() {
        return;
    }
    heat::reset(fd);
    if let Some(process) = Process::existing()
        && let Some(mut slot) = process.lock(fd)
        && let Some(slot) = slot.take_if(|slot| slot.fd == fd)
        && slot.reader.has_gone_straight()
    {
        process.courier.close(fd);
    }
}

impl Home {
    fn existing() -> Option<&'static Self> {
        // SAFETY: it is never unmapped, and zeroes are a blank home.
        unsafe { HOME.load(SeqCst).as_ref() }
    }

    fn map() -> Option<&'static Self> {
        let (bytes, access) = (size_of::<Self>(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the kernel picks the address, and the range is ours until it is published.
        unsafe {
            let start =
                mm::mmap_anonymous(ptr::null_mut(), bytes, access, MapFlags::PRIVATE).ok()?;
            if mm::madvise(start, bytes, Advice::LinuxWipeOnFork).is_err()
                || HOME.compare_exchange(ptr::null_mut(), start.cast(), SeqCst, SeqCst).is_err()
            {
                let _ = mm::munmap(start, bytes);
            }
        }
        Self::existing()
    }
}
