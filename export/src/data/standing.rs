//! Fencing. Once a data server is marked down, clients send its writes to others and go on. If it
//! was only stopped or cut off, the copies that it still has must not land on top of later writes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use penstock_cluster::{Monitors, OsdId};
use penstock_liop::{Epoch, Refusal};
use penstock_runtime::{Counter, sleep, timeout};

use super::lease::Lease;

/// How long a write keeps its buffer while no monitor answers.
const MONITOR_PATIENCE: Duration = Duration::from_secs(2);
/// How often it looks meanwhile at the lease, which another shard may renew.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

const FENCED: Counter = Counter("writes_fenced");

pub struct Standing {
    pub monitors: Monitors,
    id: OsdId,
    process: u64,
    lease: Arc<Lease>,
}

impl Standing {
    pub fn new(monitors: Monitors, id: OsdId, process: u64, lease: Arc<Lease>) -> Self {
        Self { monitors, id, process, lease }
    }

    /// Brings this shard's map up to a client's.
    pub async fn catch_up(&self, epoch: Epoch) -> Result<(), Refusal> {
        self.monitors.at_least(epoch).await.map(drop).map_err(|_| Refusal::Unavailable)
    }

    /// For a write that was sent by the map of `epoch`, and is to be made at once.
    pub async fn permit(&self, epoch: Epoch) -> Result<(), Refusal> {
        if self.up_from().is_none() {
            let _ = timeout(MONITOR_PATIENCE, self.regain()).await;
        }
        let refusal = match self.up_from() {
            None => Refusal::Unavailable,
            Some(up_from) if epoch < up_from => Refusal::Misdirected(up_from),
            Some(_) => return Ok(()),
        };
        FENCED.add(1);
        Err(refusal)
    }

    async fn regain(&self) {
        while self.up_from().is_none() {
            if let Some(epoch) = self.lease.epoch(Instant::now()) {
                let _ = self.catch_up(epoch).await;
            }
            sleep(LOOK_INTERVAL).await;
        }
    }

    /// Since when this process has been up, if it is sure to be so still.
    fn up_from(&self) -> Option<Epoch> {
        let map = self.monitors.map();
        self.lease.epoch(Instant::now()).filter(|&epoch| epoch <= map.epoch)?;
        let osd = map.osds.get(&self.id).filter(|osd| osd.up && osd.process == self.process)?;
        Some(osd.up_from)
    }
}
