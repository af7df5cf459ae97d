//! Lengths of time as people write them.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::section::{Field, Result};

pub(super) const DAY_MS: u64 = 86_400_000;
/// Each unit's names and its milliseconds, from the largest.
const UNITS: [(&[&str], u64); 5] = [
    (&["d", "day", "days"], DAY_MS),
    (&["h", "hr", "hrs", "hour", "hours"], 3_600_000),
    (&["m", "min", "mins", "minute", "minutes"], 60_000),
    (&["s", "sec", "secs", "second", "seconds"], 1000),
    (&["ms", "msec", "millisecond", "milliseconds"], 1),
];
pub(super) const LONGEST_MS: u64 = 3650 * DAY_MS;
const EXPECTED: &str = "expected a number and one of the units ms, s, m, h and d";

/// For a flag.
pub fn parse_duration(text: &str) -> std::result::Result<Duration, String> {
    let time_ms = milliseconds(text).filter(|&time_ms| time_ms <= LONGEST_MS);
    let expected = || format!("{EXPECTED}, such as 90m, up to {}", in_words(LONGEST_MS));
    time_ms.map(Duration::from_millis).ok_or_else(expected)
}

/// For a flag that counts seconds, and so needs no unit. A part of a second counts as one.
pub fn parse_seconds(text: &str) -> std::result::Result<u64, String> {
    let time = parse_duration(text).or_else(|_| parse_duration(&format!("{text}s")))?;
    Ok(time.as_millis().div_ceil(1000) as u64)
}

impl Field<'_> {
    pub fn duration(&self, range_ms: RangeInclusive<u64>) -> Result<Duration> {
        let time_ms = self.text().ok().and_then(milliseconds).ok_or_else(|| {
            self.error(format!("{EXPECTED}, in quotes, such as \"500ms\", \"3.5s\" or \"10m\""))
        })?;
        if !range_ms.contains(&time_ms) {
            let (least, most) = (in_words(*range_ms.start()), in_words(*range_ms.end()));
            return Err(self.error(format!("it must be from {least} to {most}")));
        }
        Ok(Duration::from_millis(time_ms))
    }
}

fn milliseconds(text: &str) -> Option<u64> {
    let text = text.trim();
    if text.contains(':') { on_the_clock(text) } else { with_units(text) }
}

/// `3.5s`, `10 min` or `1h30m`, where each unit is smaller than the one before.
fn with_units(mut text: &str) -> Option<u64> {
    let is_digit = |letter| matches!(letter, '0'..='9' | '.');
    let (mut units, mut time_ms) = (UNITS.iter(), 0.0);
    loop {
        let (number, rest) = text.split_at(text.find(|letter| !is_digit(letter))?);
        let (unit, rest) = rest.split_at(rest.find(is_digit).unwrap_or(rest.len()));
        let unit = unit.trim().to_ascii_lowercase();
        let (_, unit_ms) = units.find(|(names, _)| names.contains(&unit.as_str()))?;
        time_ms += number.parse::<f64>().ok()? * *unit_ms as f64;
        if rest.is_empty() {
            return Some(time_ms.round() as u64);
        }
        text = rest;
    }
}

/// Slurm's `[DAYS-]HOURS:MINUTES:SECONDS`. With two parts, nobody is sure which they are.
fn on_the_clock(text: &str) -> Option<u64> {
    let (days, clock) = text.split_once('-').unwrap_or(("0", text));
    let [hours, minutes, seconds] = clock.split(':').collect::<Vec<_>>()[..] else { return None };
    let parts = [days, hours, minutes, seconds].into_iter().zip(UNITS);
    parts.map(|(part, (_, unit_ms))| Some(u64::from(part.parse::<u32>().ok()?) * unit_ms)).sum()
}

pub(super) fn in_words(time_ms: u64) -> String {
    let whole = UNITS.into_iter().find(|&(_, unit_ms)| time_ms.is_multiple_of(unit_ms));
    let (unit, unit_ms) = whole.map_or(("ms", 1), |(names, unit_ms)| (names[0], unit_ms));
    format!("{}{unit}", time_ms / unit_ms)
}
