//! Whether a peer moves its data at the minimum rate.

use std::cell::Cell;
use std::time::Duration;

use penstock_runtime::{Signal, sleep};

const MIN_BYTES_PER_SECOND: u64 = 1 << 20;
/// How far behind that rate a peer may fall.
const GRACE: Duration = Duration::from_secs(2);
/// A tick counts as this long however late it comes, so a server's own delays are not its peer's.
const TICK: Duration = Duration::from_millis(250);
/// The most to move without reporting progress. At the minimum rate it takes half the grace.
pub const PACE_STEP_BYTES: usize = MIN_BYTES_PER_SECOND as usize;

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

    /// Returns once the peer has used up its grace at a time when that `matters`.
    pub async fn until_behind(&self, matters: impl Fn() -> bool) {
        let mut lag = Duration::ZERO;
        while lag < GRACE || !matters() {
            self.fell_due.until(|| self.moved_bytes.get() < self.due_bytes.get()).await;
            let (due, before) = (self.due_bytes.get(), self.moved_bytes.get());
            sleep(TICK).await;
            let moved = self.moved_bytes.get();
            let earned = Duration::from_millis((moved - before) * 1000 / MIN_BYTES_PER_SECOND);
            let has_caught_up = moved >= due;
            lag = if has_caught_up { Duration::ZERO } else { (lag + TICK).saturating_sub(earned) };
            lag = lag.min(GRACE);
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
            let behind = pace.until_behind(|| now().since_start().as_secs() >= crowded_s);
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
    fn a_peer_at_the_minimum_rate_or_with_little_to_move_is_never_behind() {
        assert_eq!(verdict_ms(64 * MIB, PACE_STEP_BYTES, 1000, 0), None);
        assert_eq!(verdict_ms(200, 100, 50, 0), None);
        assert_eq!(verdict_ms(100, 100, 1500, 0), None);
    }
}
