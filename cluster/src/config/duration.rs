//! Lengths of time as people write them.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::section::{Field, Result};

pub(super) const DAY_MS: u64 = 86_400_000;
/// Each unit in milliseconds, from the largest.
const UNITS: [(&str, u64); 5] =
    [("d", DAY_MS), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
pub(super) const LONGEST_MS: u64 = 3650 * DAY_MS;
const EXPECTED: &str = "expected a number and one of the units ms, s, m, h and d";

/// For a flag.
pub fn parse_duration(text: &str) -> std::result::Result<Duration, String> {
    let time_ms = milliseconds(text).filter(|&time_ms| time_ms <= LONGEST_MS);
    let expected = || format!("{EXPECTED}, such as 90m, up to {}", in_words(LONGEST_MS));
    time_ms.map(Duration::from_millis).ok_or_else(expected)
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
    let (number, unit) = text.split_at(text.find(|letter| !matches!(letter, '0'..='9' | '.'))?);
    let (_, unit_ms) =
        UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim_start()))?;
    Some((number.parse::<f64>().ok()? * *unit_ms as f64).round() as u64)
}

pub(super) fn in_words(time_ms: u64) -> String {
    let whole = UNITS.into_iter().find(|&(_, unit_ms)| time_ms.is_multiple_of(unit_ms));
    let (unit, unit_ms) = whole.unwrap_or(("ms", 1));
    format!("{}{unit}", time_ms / unit_ms)
}
