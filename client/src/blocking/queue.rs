//! Reads and writes that are under way while their caller does something else.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::buffer::Loan;
use super::{Buffer, Client, File, Object};
use crate::{Error, Remote, files};

/// A read that fills a [`Buffer`], or a write of all of one. Nothing happens until it is submitted.
#[must_use]
pub struct Request {
    target: Target,
    direction: Direction,
    offset: u64,
    buffer: Buffer,
}

/// What a request is on: made from a `&File` or an `&Object`.
#[derive(Clone)]
pub struct Target(Kind);

#[derive(Clone)]
enum Kind {
    File { file: Remote<files::File>, submitted: Arc<AtomicU64>, client: Client },
    Object(Object),
}

#[derive(Clone, Copy)]
enum Direction {
    Read,
    Write,
}

/// A request that has ended.
#[derive(Debug)]
pub struct Completion<T> {
    pub tag: T,
    pub buffer: Buffer,
    /// How many bytes were moved: all, but for a read that reached the end.
    pub outcome: Result<usize, Error>,
}

/// Requests that are under way, each with a tag of the caller's. Their buffers bound them.
///
/// A write is not copied, and ends once its data is durable on the OSDs. A file's size follows as
/// for any write, at the latest with [`File::sync`]. Requests end in any order. Dropping the queue
/// waits for them all.
pub struct Queue<T>(FuturesUnordered<BoxFuture<'static, Completion<T>>>);

impl From<&File> for Target {
    fn from(file: &File) -> Self {
        let (submitted, client) = (file.submitted.clone(), file.client().clone());
        Self(Kind::File { file: file.on_shard().clone(), submitted, client })
    }
}

impl From<&Object> for Target {
    fn from(object: &Object) -> Self {
        Self(Kind::Object(object.clone()))
    }
}

impl Request {
    pub fn read(from: impl Into<Target>, offset: u64, buffer: Buffer) -> Self {
        Self { target: from.into(), direction: Direction::Read, offset, buffer }
    }

    pub fn write(to: impl Into<Target>, offset: u64, buffer: Buffer) -> Self {
        Self { target: to.into(), direction: Direction::Write, offset, buffer }
    }
}

impl Target {
    fn start(
        self,
        direction: Direction,
        offset: u64,
        mut loan: Loan,
    ) -> BoxFuture<'static, Result<usize, Error>> {
        let bytes = loan.as_ref().len();
        match self.0 {
            Kind::File { file, submitted, client } => {
                let running = file.run(async move |file| match direction {
                    Direction::Read => file.read_into(loan.as_mut(), offset).await,
                    Direction::Write => {
                        file.write_lent(offset, loan.freeze()).await.map(|()| bytes)
                    }
                });
                submitted.fetch_add(1, SeqCst);
                // The client's last handle must be dropped by the caller, and not on its shard.
                running.map(move |outcome| (outcome, client).0?).boxed()
            }
            Kind::Object(object) => match direction {
                Direction::Read => object.start_read(offset, loan).boxed(),
                Direction::Write => object.start_write(offset, loan.freeze()).boxed(),
            },
        }
    }
}

impl<T: Send + 'static> Queue<T> {
    /// Starts the requests, in order, and waits for none.
    pub fn submit(&mut self, batch: impl IntoIterator<Item = (T, Request)>) {
        for (tag, Request { target, direction, offset, buffer }) in batch {
            let (loan, returned) = buffer.lend();
            let running = target.start(direction, offset, loan);
            self.0.push(Box::pin(async move {
                let outcome = running.await;
                Completion { tag, buffer: returned.await, outcome }
            }));
        }
    }
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self(FuturesUnordered::new())
    }

    /// How many requests have yet to be reaped.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Waits for any request to end. `None` if there is none.
    pub fn reap(&mut self) -> Option<Completion<T>> {
        self.reap_within(Duration::MAX)
    }

    /// As [`reap`](Self::reap), but also `None` once `limit` has passed, which may be zero.
    pub fn reap_within(&mut self, limit: Duration) -> Option<Completion<T>> {
        let (start, waker) = (Instant::now(), Waker::from(Arc::new(Unpark(thread::current()))));
        loop {
            if let Poll::Ready(next) = self.0.poll_next_unpin(&mut Context::from_waker(&waker)) {
                return next;
            }
            thread::park_timeout(limit.checked_sub(start.elapsed())?);
        }
    }
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for Queue<T> {
    fn drop(&mut self) {
        while self.reap().is_some() {}
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
