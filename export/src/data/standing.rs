//! Fencing. Once a data server is marked down, clients send its writes to others and go on. If it
//! was only stopped or cut off, the copies that it still has must not land on top of later writes.

use std::cell::Cell;
use std::time::Duration;

use penstock_cluster::{Config, Monitors, OsdId};
use penstock_liop::{Epoch, Refusal};
use penstock_runtime::{Counter, Instant, Semaphore, now, timeout};

/// How long a write keeps its buffer while no monitor answers.
const MONITOR_PATIENCE: Duration = Duration::from_secs(2);

const FENCED: Counter = Counter("writes_fenced");

pub struct Standing {
    pub monitors: Monitors,
    id: OsdId,
    process: u64,
    /// Well short of the silence for which a server is marked down.
    lease: Duration,
    /// When the monitors were last asked for the map, if they answered.
    asked_at: Cell<Option<Instant>>,
    asking: Semaphore,
}

impl Standing {
    pub fn new(config: &Config, monitors: Monitors, id: OsdId, process: u64) -> Self {
        let lease = config.healing.beacon_grace / 2;
        Self { monitors, id, process, lease, asked_at: Cell::new(None), asking: Semaphore::new(1) }
    }

    /// For a write that was sent by the map of `epoch`, and is to be made at once.
    pub async fn permit(&self, epoch: Epoch) -> Result<(), Refusal> {
        if self.up_from().is_none() {
            let _ = timeout(MONITOR_PATIENCE, self.renew()).await;
        }
        let refusal = match self.up_from() {
            None => Refusal::Unavailable,
            Some(up_from) if epoch < up_from => Refusal::Misdirected(up_from),
            Some(_) => return Ok(()),
        };
        FENCED.add(1);
        Err(refusal)
    }

    async fn renew(&self) {
        let _turn = self.asking.acquire(1).await;
        let asked_at = now();
        if self.up_from().is_none() && self.monitors.refresh().await.is_ok() {
            self.asked_at.set(Some(asked_at));
        }
    }

    /// Since when this process has been up, if it is sure to be so still.
    fn up_from(&self) -> Option<Epoch> {
        self.asked_at.get().filter(|asked_at| asked_at.elapsed() < self.lease)?;
        let map = self.monitors.map();
        let osd = map.osds.get(&self.id).filter(|osd| osd.up && osd.process == self.process)?;
        Some(osd.up_from)
    }
}
