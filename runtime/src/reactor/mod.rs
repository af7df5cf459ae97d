//! System calls as futures, on io_uring or on epoll and threads.
//!
//! An operation owns everything that its call points at. If its future is dropped early, the
//! reactor keeps those things until the kernel has reported the call finished.

mod call;
mod epoll;
mod uring;

use std::any::Any;
use std::cell::RefCell;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Once;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, io, mem};

use slab::Slab;

pub(crate) use call::{Call, Gather};

use crate::pool::Pool;
use crate::shard;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Backend {
    #[default]
    IoUring,
    Epoll,
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::IoUring => "io_uring",
            Self::Epoll => "epoll",
        })
    }
}

/// Why a shard would use epoll in place of io_uring, if it would.
pub fn try_io_uring() -> io::Result<()> {
    uring::Ring::new(None).map(drop)
}

/// Whether a shard's ring would pin `pool` once and for all.
pub fn can_pin_for_io_uring(pool: &Pool) -> bool {
    uring::Ring::new(Some(pool.clone())).is_ok_and(|ring| ring.has_pinned_its_pool())
}

/// An operation's token, and its call's return value or negated errno.
type Completion = (usize, i32);

trait Driver {
    fn backend(&self) -> Backend;

    /// # Safety
    /// What `call` points at must stay valid until `turn` has reported `token`.
    unsafe fn submit(&mut self, token: usize, call: Call);

    /// Hurries a call to its end. It is still reported.
    fn cancel(&mut self, token: usize);

    /// Starts what was submitted and waits up to `patience` for something to finish.
    fn turn(&mut self, patience: Option<Duration>, finished: &mut Vec<Completion>);
}

enum Slot {
    Waiting(Waker),
    Finished(i32),
    Abandoned { _kept: Box<dyn Any> },
}

pub(crate) struct Reactor {
    driver: RefCell<Box<dyn Driver>>,
    slots: RefCell<Slab<Slot>>,
    finished: RefCell<Vec<Completion>>,
}

impl Reactor {
    pub fn new(backend: Backend, pool: Option<Pool>) -> io::Result<Self> {
        let ring = (backend == Backend::IoUring).then(|| uring::Ring::new(pool));
        let driver: Box<dyn Driver> = match ring {
            Some(Ok(ring)) => Box::new(ring),
            Some(Err(error)) => {
                static NOTICE: Once = Once::new();
                NOTICE.call_once(|| {
                    tracing::warn!(
                        "io_uring is not available ({error}): using epoll and I/O threads"
                    )
                });
                Box::new(epoll::Epoll::new()?)
            }
            None => Box::new(epoll::Epoll::new()?),
        };
        Ok(Self {
            driver: RefCell::new(driver),
            slots: RefCell::default(),
            finished: RefCell::default(),
        })
    }

    pub fn backend(&self) -> Backend {
        self.driver.borrow().backend()
    }

    pub fn turn(&self, patience: Option<Duration>) {
        self.driver.borrow_mut().turn(patience, &mut self.finished.borrow_mut());
    }

    /// Wakes the operations that the last turn found finished.
    pub fn deliver(&self) {
        let mut finished = self.finished.take();
        for (token, result) in finished.drain(..) {
            let before = mem::replace(&mut self.slots.borrow_mut()[token], Slot::Finished(result));
            match before {
                Slot::Waiting(waker) => waker.wake(),
                Slot::Abandoned { .. } => drop(self.slots.borrow_mut().remove(token)),
                Slot::Finished(_) => unreachable!("a call finishes once"),
            }
        }
        self.finished.replace(finished);
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        // Every operation holds the reactor, so only abandoned calls are left.
        while !self.slots.get_mut().is_empty() {
            self.turn(None);
            self.deliver();
        }
    }
}

/// A call in flight. It yields the call's result and gives back what the call borrowed.
pub(crate) struct Operation<T: 'static> {
    reactor: Rc<Reactor>,
    token: usize,
    owned: Option<T>,
}

impl<T> Operation<T> {
    /// # Safety
    /// `owned` must keep valid, even when moved, all the memory and the descriptor in `call`.
    pub unsafe fn start(call: Call, owned: T) -> Self {
        let reactor = shard::with(|shard| shard.reactor.clone());
        let reactor = reactor.expect("a simulated shard makes no system calls");
        let token = reactor.slots.borrow_mut().insert(Slot::Waiting(Waker::noop().clone()));
        // SAFETY: `owned` lives here or in the slot until the token is reported.
        unsafe { reactor.driver.borrow_mut().submit(token, call) };
        Self { reactor, token, owned: Some(owned) }
    }
}

impl<T> Unpin for Operation<T> {}

impl<T> Future for Operation<T> {
    type Output = (io::Result<usize>, T);

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let mut slots = this.reactor.slots.borrow_mut();
        let Slot::Finished(result) = slots[this.token] else {
            slots[this.token] = Slot::Waiting(context.waker().clone());
            return Poll::Pending;
        };
        slots.remove(this.token);
        let result = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
        Poll::Ready((result, this.owned.take().expect("not polled after it is ready")))
    }
}

impl<T> Drop for Operation<T> {
    fn drop(&mut self) {
        let Some(owned) = self.owned.take() else {
            return;
        };
        let mut slots = self.reactor.slots.borrow_mut();
        if let Slot::Finished(_) = slots[self.token] {
            slots.remove(self.token);
        } else {
            slots[self.token] = Slot::Abandoned { _kept: Box::new(owned) };
            self.reactor.driver.borrow_mut().cancel(self.token);
        }
    }
}

/// Waits until `source` has something to read. It may return early: use a non-blocking descriptor.
pub async fn readable(source: impl AsFd) -> io::Result<()> {
    ready(source, libc::POLLIN).await
}

pub(crate) async fn ready(source: impl AsFd, events: i16) -> io::Result<()> {
    let call = Call::Poll { fd: source.as_fd().as_raw_fd(), events };
    // SAFETY: the call points at no memory. If the descriptor is closed after this future is
    // dropped, the cancelled poll at worst looks at another, which changes nothing.
    unsafe { Operation::start(call, ()) }.await.0.map(drop)
}
