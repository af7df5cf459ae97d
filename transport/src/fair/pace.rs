//! Whether a peer moves its data at the minimum rate.

use std::cell::Cell;
use std::time::Duration;

use penstock_runtime::{Signal, sleep};

/// For all of a host's streams together, which share its link.
const HOST_MINIMUM: Minimum = Minimum { bytes_per_second: 1 << 20, grace: Duration::from_secs(2) };
/// For each, so that one that moves does not excuse others that only hold room.
const STREAM_MINIMUM: Minimum =
    Minimum { bytes_per_second: 128 << 10, grace: Duration::from_secs(10) };
/// A tick counts as this long however late it comes, so a server's own delays are not its peer's.
const TICK: Duration = Duration::from_millis(250);
/// The most to move without reporting progress. At either minimum it takes less than the grace.
pub const PACE_STEP_BYTES: usize = 1 << 20;

struct Minimum {
    bytes_per_second: u64,
    /// How far behind that rate a peer may fall.
    grace: Duration,
}

impl Minimum {
    fn lag_after_tick(&self, lag: Duration, moved_bytes: u64) -> Duration {
        let earned = Duration::from_millis(moved_bytes * 1000 / self.bytes_per_second);
        (lag + TICK).saturating_sub(earned).min(self.grace)
    }
}

/// One stream of bytes that only the peer can hold up. Both counts are totals.
#[derive(Default)]
pub struct Pace {
    due_bytes: Cell<u64>,
    moved_bytes: Cell<u64>,
    fell_due: Signal,
}

impl Pace {
    pub fn expect(&self, bytes: usize) {
        self.due_bytes.update(|due| due + bytes as u64);
        self.fell_due.notify();
    }

    pub fn advance(&self, bytes: usize) {
        self.moved_bytes.update(|moved| moved + bytes as u64);
    }

    /// Returns once the peer has used up a grace at a time when that `matters`. `add_to_host` is
    /// told of this stream's progress, and returns the total of all the host's streams.
    pub async fn until_behind(&self, add_to_host: impl Fn(u64) -> u64, matters: impl Fn() -> bool) {
        let [mut host_lag, mut lag] = [Duration::ZERO; 2];
        while host_lag < HOST_MINIMUM.grace && lag < STREAM_MINIMUM.grace || !matters() {
            self.fell_due.until(|| self.moved_bytes.get() < self.due_bytes.get()).await;
            let (due, before) = (self.due_bytes.get(), self.moved_bytes.get());
            let host_before = add_to_host(0);
            sleep(TICK).await;
            let moved = self.moved_bytes.get() - before;
            let host_moved = moved.max(add_to_host(moved) - host_before);
            host_lag = HOST_MINIMUM.lag_after_tick(host_lag, host_moved);
            lag = STREAM_MINIMUM.lag_after_tick(lag, moved);
            if self.moved_bytes.get() >= due {
                [host_lag, lag] = [Duration::ZERO; 2];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::future::{Either, select};
    use penstock_runtime::{Shard, now};

    use super::*;

    const MIB: usize = 1 << 20;

    /// When a peer is found behind, if it is within a minute. It always owes `backlog`, and moves
    /// `step` at each `interval_ms`. Others wait from `crowded_s` on.
    fn verdict_ms(backlog: usize, step: usize, interval_ms: u64, crowded_s: u64) -> Option<u128> {
        verdict_on_host_ms(|_| 0, backlog, step, interval_ms, crowded_s)
    }

    fn verdict_on_host_ms(
        host: fn(u64) -> u64,
        backlog: usize,
        step: usize,
        interval_ms: u64,
        crowded_s: u64,
    ) -> Option<u128> {
        Shard::simulated(0).block_on(async {
            let pace = Pace::default();
            let peer = async {
                pace.expect(backlog);
                while now().since_start().as_secs() < 60 {
                    sleep(Duration::from_millis(interval_ms)).await;
                    pace.advance(step);
                    pace.expect(step);
                }
            };
            let behind = pace.until_behind(host, || now().since_start().as_secs() >= crowded_s);
            let is_behind = matches!(select(pin!(peer), pin!(behind)).await, Either::Right(_));
            is_behind.then(|| now().since_start().as_millis())
        })
    }

    #[test]
    fn silence_or_a_trickle_is_borne_for_the_grace_and_for_as_long_as_nobody_waits() {
        assert_eq!(verdict_ms(MIB, 0, 100, 0), Some(2000));
        assert_eq!(verdict_ms(MIB, 1, 100, 0), Some(2000));
        assert_eq!(verdict_ms(4 * MIB, MIB / 8, 250, 0), Some(4000));
        assert_eq!(verdict_ms(MIB, 1, 100, 30), Some(30_000));
        assert_eq!(verdict_ms(MIB, 1, 100, 99), None);
    }

    #[test]
    fn a_busy_host_excuses_a_slow_stream_but_not_a_trickle() {
        let busy = |_| now().since_start().as_millis() as u64 * 2000;
        assert_eq!(verdict_on_host_ms(busy, 64 * MIB, PACE_STEP_BYTES, 8000, 0), None);
        assert_eq!(verdict_on_host_ms(busy, MIB, 1, 100, 0), Some(10_000));
    }

    #[test]
    fn a_peer_at_the_minimum_rate_or_with_little_to_move_is_never_behind() {
        assert_eq!(verdict_ms(64 * MIB, PACE_STEP_BYTES, 1000, 0), None);
        assert_eq!(verdict_ms(200, 100, 50, 0), None);
        assert_eq!(verdict_ms(100, 100, 1500, 0), None);
    }
}
