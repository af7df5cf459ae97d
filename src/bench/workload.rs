//! What `bench object` is asked to do.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use penstock_client::Objects;
use penstock_cluster::{PoolInfo, Size, parse_seconds, parse_size};
use penstock_runtime::{now, sleep};

const DEFAULT_TIME: Duration = Duration::from_secs(10);
/// How long free space may stand still before it is taken to be all there is.
const ROOM_WAIT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Workload {
    #[arg(long)]
    pub pool: String,
    /// All but `write` first write their objects, for as long again
    #[arg(long, value_enum, ignore_case = true)]
    pub op: Op,
    /// Of each object; a large one goes in parts of 4 MiB, all at once
    #[arg(long, default_value = "4MiB", value_parser = parse_object_size)]
    pub size: u64,
    /// Operations in flight
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u16).range(1..=4096))]
    pub depth: u16,
    /// Stop after this long [default: 10, or no limit with --count]
    #[arg(long, value_parser = parse_time)]
    seconds: Option<u64>,
    /// Stop after this many operations
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub count: Option<u64>,
    /// After each operation, wait until the replicas have caught up and then for this long
    #[arg(long, value_name = "MS", value_parser = value_parser!(u64).range(..=10_000))]
    pause_ms: Option<u64>,
    /// Write at most this much, and then go round the same objects [default: half the free space]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    span: Option<u64>,
    /// Leave the objects in the pool
    #[arg(long)]
    keep: bool,
    /// Call the objects bench.NAME.0, bench.NAME.1 and so on [default: a random name]
    #[arg(long)]
    pub name: Option<String>,
    /// Add to each name a suffix that puts the object in the pool's first group
    #[arg(long)]
    pub one_group: bool,
    /// Use the N objects that a run with this --name and --keep has left, and leave them too
    #[arg(long, value_name = "N", requires = "name", conflicts_with = "span")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    pub written: Option<u64>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Op {
    /// Write whole objects
    Write,
    /// Write 4 KiB at a random place in a random object
    Overwrite,
    /// Read each object once
    Read,
    /// Read whole objects at random
    Randread,
}

fn parse_object_size(text: &str) -> Result<u64> {
    Some(parse_size(text)?).filter(|&bytes| bytes > 0).context("it must be at least one byte")
}

fn parse_time(text: &str) -> Result<u64, String> {
    Some(parse_seconds(text)?).filter(|&seconds| seconds > 0).ok_or("it must be at least 1".into())
}

impl Workload {
    pub fn time_limit(&self) -> Duration {
        match (self.seconds, self.count) {
            (Some(seconds), _) => Duration::from_secs(seconds),
            (None, Some(_)) => Duration::MAX,
            (None, None) => DEFAULT_TIME,
        }
    }

    pub fn pause(&self) -> Option<Duration> {
        self.pause_ms.map(Duration::from_millis)
    }

    pub fn keeps_objects(&self) -> bool {
        self.keep || self.written.is_some()
    }

    /// What one operation moves.
    pub fn operation_bytes(&self) -> u64 {
        if self.op == Op::Overwrite { self.size.min(4096) } else { self.size }
    }

    /// The span that the pool has room for. What was removed a moment ago, such as by the last run,
    /// counts as used until the OSDs have reclaimed it and said so.
    pub async fn await_room(&self, objects: &Objects, pool: &PoolInfo) -> Result<u64> {
        let (holders, needed) = (u64::from(pool.replicas), pool.needed() as u64);
        let usable = |raw_bytes: u64| raw_bytes / holders * needed;
        // An overwrite needs room for both versions while it is in flight.
        let flying_bytes = self.size.saturating_mul(self.depth.into());
        let (mut most_bytes, mut grew) = (0, now());
        loop {
            let status = objects.monitors().status().await?;
            let free_bytes = usable(status.total_bytes.saturating_sub(status.used_bytes));
            let span = self.span.unwrap_or(free_bytes.saturating_sub(flying_bytes) / 2);
            if self.size <= span && span.saturating_add(flying_bytes) <= free_bytes {
                return Ok(span);
            }
            if free_bytes > most_bytes {
                (most_bytes, grew) = (free_bytes, now());
            }
            let may_fit = self.span.unwrap_or(self.size).saturating_add(flying_bytes)
                <= usable(status.total_bytes);
            ensure!(
                self.size <= self.span.unwrap_or(u64::MAX) && may_fit && grew.elapsed() < ROOM_WAIT,
                "the pool has {} free, which is too little for this --size, --depth and --span",
                Size(free_bytes)
            );
            sleep(ROOM_WAIT / 100).await;
        }
    }
}
