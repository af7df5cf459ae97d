//! Threads for the system calls that may block, which on a busy parallel file system is any.

use std::{io, thread};

use crossbeam::channel::{Sender, unbounded};
use futures::channel::oneshot;
use penstock_p9p::Errno;

use crate::error::errno;

type Job = Box<dyn FnOnce() + Send>;

/// Clones share the threads, which end after the last. The queue holds a job for each call in
/// progress, and the servers bound those.
#[derive(Clone)]
pub struct Workers(Sender<Job>);

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let (sender, jobs) = unbounded::<Job>();
        for index in 0..count {
            let jobs = jobs.clone();
            let work = move || jobs.into_iter().for_each(|job| job());
            thread::Builder::new().name(format!("tree.{index}")).spawn(work)?;
        }
        Ok(Self(sender))
    }

    /// The job runs to its end even if the future is dropped.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> rustix::io::Result<T> + Send + 'static,
    ) -> Result<T, Errno> {
        let (sender, outcome) = oneshot::channel();
        let _ = self.0.send(Box::new(|| drop(sender.send(job()))));
        outcome.await.map_err(|_| Errno::EIO)?.map_err(errno)
    }

    /// For what closes a file when it is dropped.
    pub fn discard(&self, value: impl Send + 'static) {
        let _ = self.0.send(Box::new(|| drop(value)));
    }
}
