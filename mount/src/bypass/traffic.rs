//! How many bytes have taken each way, and how many lanes there are.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Each may hold 4 MiB, which is charged to the process that fills it.
const MAX_LANES: u64 = 1024;

#[derive(Clone, Copy)]
pub enum Way {
    KernelRead,
    KernelWrite,
    LaneWrite,
    StraightRead,
    StraightWrite,
}

/// In the order of [`Way`].
const NAMES: [&str; 5] =
    ["kernel_read", "kernel_written", "lane_written", "straight_read", "straight_written"];

#[derive(Default)]
pub struct Traffic {
    bytes: [AtomicU64; NAMES.len()],
    lanes: AtomicU64,
}

/// One lane's share of the mount's limit.
pub struct Place(Arc<Traffic>);

impl Traffic {
    pub fn count(&self, way: Way, bytes: u64) {
        self.bytes[way as usize].fetch_add(bytes, Relaxed);
    }

    pub fn admit_lane(self: &Arc<Self>) -> Option<Place> {
        let one_more = |lanes| (lanes < MAX_LANES).then_some(lanes + 1);
        self.lanes.fetch_update(Relaxed, Relaxed, one_more).ok().map(|_| Place(self.clone()))
    }

    pub fn describe(&self) -> String {
        let counts = NAMES.iter().zip(&self.bytes).chain([(&"lanes", &self.lanes)]);
        let words = counts.map(|(name, count)| format!("{name}={}", count.load(Relaxed)));
        Vec::from_iter(words).join(" ")
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.lanes.fetch_sub(1, Relaxed);
    }
}
