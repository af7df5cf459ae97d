//! The `[healing]` table: how soon failures are acted on, and how data is looked after.

use std::time::Duration;

use super::daemons::MAX_MEMORY_BYTES;
use super::duration::{DAY_MS, LONGEST_MS, in_words};
use super::section::{Field, Result, Section};

const KEYS: &[&str] = &[
    "heartbeat",
    "grace",
    "reporters",
    "beacon_grace",
    "out_after",
    "log_entries",
    "scrub_interval",
    "deep_scrub_interval",
    "near_full",
    "lag_time",
    "lag_bytes",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Healing {
    /// How often an OSD pings each of its peers.
    pub heartbeat: Duration,
    /// How long a peer may be silent before it is reported.
    pub grace: Duration,
    /// How many must report a silent OSD for it to be marked down.
    pub reporters: usize,
    /// How long an OSD may send no beacon before it is marked down without any report.
    pub beacon_grace: Duration,
    /// How long an OSD may be down before it is marked out.
    pub out_after: Duration,
    /// The length of each group's log. A learner that is further behind is backfilled.
    pub log_entries: u64,
    pub scrub_interval: Duration,
    pub deep_scrub_interval: Duration,
    /// The percentage of an OSD's space from which health warns of it.
    pub near_full: u8,
    /// How long the replicas of a PROAR role may be behind before writes wait for them.
    pub lag_time: Duration,
    /// How far they may be behind, in all the roles that one shard leads.
    pub lag_bytes: u64,
}

impl Default for Healing {
    fn default() -> Self {
        Self {
            heartbeat: Duration::from_millis(500),
            grace: Duration::from_millis(3500),
            reporters: 2,
            beacon_grace: Duration::from_secs(15),
            out_after: Duration::from_secs(600),
            log_entries: 2048,
            scrub_interval: Duration::from_millis(DAY_MS),
            deep_scrub_interval: Duration::from_millis(7 * DAY_MS),
            near_full: 85,
            lag_time: Duration::from_secs(1),
            lag_bytes: 32 << 20,
        }
    }
}

pub(super) fn healing(field: &Field) -> Result<Healing> {
    let (section, usual) = (field.section(KEYS)?, Healing::default());
    let time = |key, least_ms, usual| {
        Ok(section.optional(key, |field| field.duration(least_ms..=LONGEST_MS))?.unwrap_or(usual))
    };
    let healing = Healing {
        heartbeat: time("heartbeat", 10, usual.heartbeat)?,
        grace: time("grace", 20, usual.grace)?,
        reporters: section
            .optional("reporters", |field| field.integer(1..=16))?
            .unwrap_or(usual.reporters),
        beacon_grace: time("beacon_grace", 2000, usual.beacon_grace)?,
        out_after: time("out_after", 100, usual.out_after)?,
        log_entries: section
            .optional("log_entries", |field| field.integer(16..=65_536))?
            .unwrap_or(usual.log_entries),
        scrub_interval: time("scrub_interval", 100, usual.scrub_interval)?,
        deep_scrub_interval: time("deep_scrub_interval", 100, usual.deep_scrub_interval)?,
        near_full: section
            .optional("near_full", |field| field.integer(1..=100))?
            .unwrap_or(usual.near_full),
        lag_time: section
            .optional("lag_time", |field| field.duration(10..=60_000))?
            .unwrap_or(usual.lag_time),
        lag_bytes: section
            .optional("lag_bytes", |field| field.size(4 << 20..=MAX_MEMORY_BYTES))?
            .unwrap_or(usual.lag_bytes),
    };
    check_grace(&section, healing)
}

fn check_grace(section: &Section, healing: Healing) -> Result<Healing> {
    if healing.grace >= 2 * healing.heartbeat {
        return Ok(healing);
    }
    let [grace, heartbeat] =
        [healing.grace, healing.heartbeat].map(|time| in_words(time.as_millis() as u64));
    Err(section.error(
        if section.get("grace").is_some() { "grace" } else { "heartbeat" },
        format!(
            "a grace of {grace} would have OSDs reported between heartbeats of {heartbeat}; make \
             the grace at least twice the heartbeat"
        ),
    ))
}
