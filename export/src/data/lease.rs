//! How long a data server can be sure that the monitors will not mark it down. They count from the
//! last beacon that they heard, so it counts from when that one was sent.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use penstock_cluster::protocol::BEACON_INTERVAL;
use penstock_liop::Epoch;

/// One for all the shards of a process. Its times are the process's, since each shard has its own.
pub struct Lease {
    /// The silence for which a server is marked down.
    grace: Duration,
    state: Mutex<State>,
}

struct State {
    /// When the last message that the leader acknowledged was sent.
    last_sent: Instant,
    /// When it ends, and the leader's epoch when it was granted.
    grant: Option<(Instant, Epoch)>,
}

impl Lease {
    /// Call it before the boot is sent.
    pub fn new(grace: Duration, now: Instant) -> Self {
        Self { grace, state: Mutex::new(State { last_sent: now, grant: None }) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For a beacon that has just been acknowledged. One that ends too long a silence grants
    /// nothing: the leader may have been marking this server down as it answered.
    pub fn renew(&self, sent: Instant, epoch: Epoch, now: Instant) {
        let length = (self.grace / 2).max(BEACON_INTERVAL * 3 / 2);
        let mut state = self.state();
        state.grant = (now < state.last_sent + self.grace).then_some((sent + length, epoch));
        state.last_sent = sent;
    }

    /// While it lasts, a server that is up in a map of this epoch or a later one is up still.
    pub fn epoch(&self, now: Instant) -> Option<Epoch> {
        self.state().grant.filter(|&(end, _)| now < end).map(|(_, epoch)| epoch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRACE: Duration = Duration::from_secs(16);

    fn clock() -> impl Fn(u64) -> Instant {
        let start = Instant::now();
        move |seconds| start + Duration::from_secs(seconds)
    }

    #[test]
    fn it_runs_from_when_the_beacon_was_sent() {
        let at = clock();
        let lease = Lease::new(GRACE, at(0));
        assert_eq!(lease.epoch(at(0)), None);
        lease.renew(at(1), Epoch(5), at(7));
        assert_eq!([lease.epoch(at(8)), lease.epoch(at(9))], [Some(Epoch(5)), None]);
    }

    #[test]
    fn after_too_long_a_silence_it_takes_two_beacons() {
        let at = clock();
        let lease = Lease::new(GRACE, at(0));
        lease.renew(at(16), Epoch(5), at(16));
        assert_eq!(lease.epoch(at(16)), None);
        lease.renew(at(17), Epoch(7), at(17));
        assert_eq!(lease.epoch(at(17)), Some(Epoch(7)));
    }
}
