//! What a seed decides before anything runs: the cluster's shape, and which faults may befall it.

use std::fmt;
use std::time::Duration;

use penstock_cluster::{Coding, Healing, Scheme};

use crate::dice::Dice;
use crate::{Fault, FileShape, Replication, Shape};

const SECOND: Duration = Duration::from_secs(1);
/// Small enough to be filled in little time.
const SMALL_OSD_BYTES: u64 = 16 << 20;
/// Left to themselves, one seed in so many has a file system.
const SEEDS_PER_FILE_SEED: u64 = 4;

/// What is not left to the seed.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Focus {
    /// Strikes with this kind of fault alone.
    #[arg(long, value_name = "FAULT")]
    pub only: Option<Fault>,
    /// Gives every seed this kind of pool.
    #[arg(long, value_name = "KIND")]
    pub pool: Option<PoolKind>,
    /// Gives every seed this kind of client.
    #[arg(long, value_name = "KIND")]
    pub workload: Option<WorkloadKind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum WorkloadKind {
    Objects,
    Files,
}

impl Focus {
    pub fn check(&self) -> Result<(), &'static str> {
        match self.only.is_some_and(Fault::needs_files)
            && self.workload == Some(WorkloadKind::Objects)
        {
            true => Err("that fault strikes only file systems; pass --workload files"),
            false => Ok(()),
        }
    }

    pub(crate) fn for_seed(self, seed: u64) -> Self {
        let has_files = seed % SEEDS_PER_FILE_SEED == SEEDS_PER_FILE_SEED - 1
            || self.only.is_some_and(Fault::needs_files);
        Self { workload: self.workload.or(has_files.then_some(WorkloadKind::Files)), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum PoolKind {
    Replicated,
    Coded,
    Proar,
}

pub struct Plan {
    pub shape: Shape,
    /// Only some kinds are on, since one kind of fault can hide another's effects.
    pub faults: Vec<Fault>,
    pub pace: Pace,
    pub strikes: u64,
    pub clients: u32,
    /// Whether one group starts with more objects than a page of a listing holds.
    pub crowded: bool,
    /// Whether small calls overtake large ones.
    pub overtaking: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Failures are detected with the default timings.
    Steady,
    /// Faults come thick and fast, and an OSD can be marked down before its leases have run out.
    Frantic,
}

impl Pace {
    /// Scales a wait that was drawn for the steady pace.
    pub fn scale(self, duration: Duration) -> Duration {
        match self {
            Self::Steady => duration,
            Self::Frantic => duration / 8,
        }
    }
}

impl Plan {
    pub fn draw(dice: &Dice, Focus { only, pool, workload }: Focus) -> Self {
        use PoolKind::{Coded, Proar, Replicated};
        let any_pool = dice.pick(&[Replicated, Coded, Proar]);
        let mut shape = draw_pool(dice, pool.unwrap_or(any_pool));
        let odds = dice.pick(&[2, 3, 5]);
        let mut faults = vec![dice.pick(&Fault::OUTAGES)];
        let (for_files, for_all): (Vec<_>, Vec<_>) =
            Fault::ALL.into_iter().partition(|it| it.needs_files());
        faults.extend(for_all.into_iter().filter(|fault| dice.one_in(odds * fault.rarity())));
        if workload == Some(WorkloadKind::Files) {
            shape.files = Some(draw_files(dice));
            faults.push(dice.pick(&Fault::PROXY_OUTAGES));
            faults.extend(for_files.into_iter().filter(|fault| dice.one_in(2 * fault.rarity())));
        }
        // Little else leaves a lag for long enough to be lost.
        if shape.scheme == Scheme::Proar && !dice.one_in(3) {
            faults.push(Fault::Straggle);
        }
        if let Some(fault) = only {
            faults = vec![fault];
        }
        faults.sort();
        faults.dedup();
        // Damage that nobody has noticed is survivable only beside another copy that stays whole.
        if only.is_some_and(Fault::damages_silently) {
            shape.min_size = Some(shape.needed() + 1);
        }
        if !shape.has_margin() {
            faults.retain(|fault| !fault.damages_silently());
        } else if faults.iter().any(|fault| fault.damages_silently()) {
            faults.retain(|fault| !fault.destroys_a_copy());
        }
        let pace = dice.pick(&[Pace::Steady, Pace::Frantic]);
        shape.monitors = dice.pick(&[1, 1, 1, 3, 3, 3, 3, 5]);
        shape.healing = draw_healing(dice, pace);
        // A short log excuses failed writes, which could hide others.
        if shape.files.is_some() && !dice.one_in(3) {
            shape.healing.log_entries = Healing::default().log_entries;
        }
        shape.replication = dice.pick(&[Replication::Shared, Replication::Apart]);
        if faults.contains(&Fault::FullDisks) {
            shape.osd_bytes = SMALL_OSD_BYTES;
            shape.osds = shape.osds.min(4).max(shape.replicas.into());
        }
        let strikes = dice.roll(if pace == Pace::Frantic { 8..=24 } else { 4..=12 });
        let clients = dice.roll(2..=3) as u32;
        Self {
            shape,
            faults,
            pace,
            strikes,
            clients,
            crowded: dice.one_in(20),
            overtaking: dice.one_in(2),
        }
    }

    pub fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    pub fn damages_silently(&self) -> bool {
        self.faults.iter().any(|fault| fault.damages_silently())
    }
}

/// The pool, and the OSDs for it.
fn draw_pool(dice: &Dice, kind: PoolKind) -> Shape {
    let scheme = match kind {
        PoolKind::Replicated => Scheme::Replicated,
        PoolKind::Proar => Scheme::Proar,
        PoolKind::Coded => return draw_coded_pool(dice),
    };
    let (replicas, min_size) = dice.pick(&[(3, 2), (3, 2), (3, 2), (3, 1), (3, 3), (2, 1), (2, 2)]);
    let osds = dice.pick(&[3, 3, 4, 4, 4, 5, 5, 6, 7]);
    Shape { osds, scheme, replicas, min_size: Some(min_size), ..Shape::default() }
}

fn draw_coded_pool(dice: &Dice) -> Shape {
    let (data, parity) = match dice.one_in(24) {
        true => dice.pick(&[(3, 3), (5, 1), (6, 3), (8, 3)]),
        false => dice.pick(&[(2, 1), (2, 1), (2, 2), (2, 2), (3, 2), (4, 2)]),
    };
    let unit_bytes = dice.pick(&[4, 4, 4, 4, 4, 8, 16, 64]) << 10;
    let shape = Shape::coded_as(Coding { data, parity, unit_bytes });
    let (osds, min_size) = (shape.osds + dice.pick(&[0, 1, 1, 2]), data + dice.pick(&[0, 1, 1]));
    Shape { osds, min_size: Some(min_size), ..shape }
}

fn draw_files(dice: &Dice) -> FileShape {
    FileShape {
        proxies: dice.pick(&[1, 2, 2, 3, 3, 4, 4]),
        districts: dice.pick(&[1, 2, 2, 3, 3, 4, 4]),
        spread_after: dice.pick(&[1, 2, 3, 4, 1024]),
        cache_bytes: dice.pick(&[4, 32, 256, 4096]) << 10,
    }
}

fn draw_healing(dice: &Dice, pace: Pace) -> Healing {
    let mut healing = Healing::default();
    healing.log_entries = dice.pick(&[16, 16, 32, healing.log_entries]);
    healing.out_after = dice.pick(&[2 * SECOND, 5 * SECOND, healing.out_after]);
    healing.lag_time = dice.pick(&[SECOND / 50, SECOND / 5, healing.lag_time]);
    if pace == Pace::Frantic {
        (healing.heartbeat, healing.grace) = (SECOND / 8, SECOND / 2);
        healing.out_after /= 2;
    }
    if dice.one_in(3) {
        healing.scrub_interval = dice.milliseconds(2000..=10_000);
        healing.deep_scrub_interval = 2 * healing.scrub_interval;
    }
    healing
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shape { monitors, osds, replicas, min_size, replication, healing, .. } = &self.shape;
        let Healing { log_entries, out_after, scrub_interval, .. } = healing;
        let pool = match self.shape.scheme {
            Scheme::Replicated | Scheme::Export => format!("{replicas} replicas"),
            Scheme::Proar => format!("{replicas} replicas by PROAR within {:?}", healing.lag_time),
            Scheme::Erasure(Coding { data, parity, unit_bytes }) => {
                format!("{data}+{parity} in units of {unit_bytes}")
            }
        };
        write!(
            f,
            "{monitors} monitors, {osds} OSDs, {pool}, min_size {}, replication \
             {replication:?}, log_entries {log_entries}, out after {out_after:?}, scrubs every \
             {scrub_interval:.0?}, pace {:?}, crowded {}, overtaking {}, faults {:?}",
            min_size.unwrap_or_default(),
            self.pace,
            self.crowded,
            self.overtaking,
            self.faults,
        )?;
        self.shape.files.map_or(Ok(()), |files| write!(f, ", {files:?}"))
    }
}
