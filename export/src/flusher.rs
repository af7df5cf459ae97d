//! Group commit: one `fdatasync` for all who came while the last was running.

use std::cell::Cell;
use std::fs::File;
use std::sync::Arc;

use penstock_p9p::Errno;
use penstock_runtime::{Counter, Semaphore, file};

use crate::error::errno;

const FLUSHES: Counter = Counter("data_flushes");

/// For one file.
pub struct Flusher {
    turn: Semaphore,
    begun: Cell<u64>,
    /// The number of the last one that succeeded, counting from one.
    finished: Cell<u64>,
    /// Linux reports a failed write-back once, and it may have been anybody's.
    failure: Cell<Option<Errno>>,
}

impl Default for Flusher {
    fn default() -> Self {
        let (begun, finished, failure) = Default::default();
        Self { turn: Semaphore::new(1), begun, finished, failure }
    }
}

impl Flusher {
    /// Makes durable what had been written when it was called. After one failure it always fails.
    pub async fn flush(&self, file: &Arc<File>) -> Result<(), Errno> {
        let too_early = self.begun.get();
        let _turn = self.turn.acquire(1).await;
        if self.finished.get() <= too_early && self.failure.get().is_none() {
            self.begun.update(|begun| begun + 1);
            FLUSHES.add(1);
            match file::flush(file).await {
                Ok(()) => self.finished.set(self.begun.get()),
                Err(error) => self.failure.set(Some(errno(error))),
            }
        }
        self.failure.get().map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use penstock_runtime::{Shard, ShardOptions};

    use super::*;

    fn on_shard(test: impl Future<Output = ()>) {
        Shard::new(ShardOptions::default()).unwrap().block_on(test);
    }

    #[test]
    fn those_who_come_during_a_flush_share_the_next() {
        let (file, flusher) = (Arc::new(tempfile::tempfile().unwrap()), Flusher::default());
        on_shard(async {
            assert_eq!(join_all((0..9).map(|_| flusher.flush(&file))).await, [Ok(()); 9]);
            assert_eq!(FLUSHES.get(), 2);
        });
    }

    #[test]
    fn a_failure_is_told_to_all_who_come_later() {
        let pipe = Arc::new(File::from(std::os::fd::OwnedFd::from(std::io::pipe().unwrap().0)));
        let (file, flusher) = (Arc::new(tempfile::tempfile().unwrap()), Flusher::default());
        on_shard(async {
            assert_eq!(flusher.flush(&pipe).await, Err(Errno::EINVAL));
            assert_eq!(flusher.flush(&file).await, Err(Errno::EINVAL));
        });
    }
}
