//! How each end of a quiet link learns that the other's machine, or the path to it, has gone.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use penstock_runtime::{random, sleep};

use super::frame::PULSE_INTERVAL;
use super::link::{Ending, Link};
use super::verbs::{Extent, Room, Work};

/// A server whose pulse stands still for this long is taken for dead.
const SILENCE_LIMIT: Duration = PULSE_INTERVAL.saturating_mul(4);

pub const PULSE_BYTES: usize = size_of::<u64>();

/// Shows the caller that we live. If its machine has gone, the write fails.
pub async fn beat(link: &Link, Extent { address, key, .. }: Extent) -> Ending {
    loop {
        sleep(PULSE_INTERVAL).await;
        let beat = Bytes::copy_from_slice(&random().to_le_bytes());
        let from = vec![link.device.memory.span(&beat).await?];
        link.post(Work::Write { from, address, key }).await?;
    }
}

pub async fn feel(pulse: &Room) -> Ending {
    loop {
        let before = pulse.peek();
        sleep(SILENCE_LIMIT).await;
        if pulse.peek() == before {
            return Err(io::Error::other("the peer has gone silent"));
        }
    }
}
