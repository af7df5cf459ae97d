//! Sizes as people type and read them.

use std::fmt;
use std::str::FromStr;

/// The first letters of the units, each 1,024 times the one before.
const PREFIXES: [&str; 7] = ["", "K", "M", "G", "T", "P", "E"];

/// A number of bytes. It parses as [`parse_size`] does, and prints to two decimal places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    #[error("{0:?} is not a size; write a number and a unit, such as 4096, 4k, 4KiB or 1.5G")]
    Malformed(String),
    #[error("the dot in {0:?} could mark thousands; leave it out, or write one more decimal")]
    Ambiguous(String),
    #[error("{0:?} is too large; a size must be under 16 EiB")]
    Overflow(String),
}

/// Reads `4096`, `4k`, `4KiB`, `4 KB` or `1.5G`, in any case. Every unit is a power of 1,024. A
/// fraction is rounded down to a whole byte.
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    let malformed = || SizeError::Malformed(text.into());
    let unit = text.trim().trim_start_matches(|letter| matches!(letter, '0'..='9' | '.'));
    let number = text.trim().strip_suffix(unit).unwrap_or_default();
    let unit_bytes = unit_bytes(unit.trim_start()).ok_or_else(malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if whole.is_empty() || fraction.contains('.') || unit_bytes == 1 && whole != number {
        return Err(malformed());
    }
    if fraction.len() == 3 && !whole.starts_with('0') {
        return Err(SizeError::Ambiguous(text.into()));
    }
    let digits = fraction.bytes().rev().map(|digit| u64::from(digit - b'0'));
    let part_bytes = digits.fold(0, |rest, digit| (digit * unit_bytes + rest) / 10);
    let whole_bytes = whole.parse().ok().and_then(|count: u64| count.checked_mul(unit_bytes));
    whole_bytes.map(|bytes| bytes + part_bytes).ok_or_else(|| SizeError::Overflow(text.into()))
}

fn unit_bytes(unit: &str) -> Option<u64> {
    let unit = unit.to_ascii_uppercase();
    let power = PREFIXES.iter().position(|prefix| match unit.strip_prefix(prefix) {
        Some("" | "B" | "BYTE" | "BYTES") => true,
        Some("I" | "IB") => !prefix.is_empty(),
        _ => false,
    })?;
    Some(1 << (10 * power))
}

impl FromStr for Size {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        parse_size(text).map(Self)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() as usize / 10;
        let count = (self.0 as f64 / (1u64 << (10 * power)) as f64 * 100.0).round() / 100.0;
        match power {
            0 => f.pad(&format!("{count} B")),
            _ => f.pad(&format!("{count} {}iB", PREFIXES[power])),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_binary_in_any_spelling() {
        for text in ["4096", "4096B", "4k", "4K", "4KiB", "4kib", "4Ki", "4 KB", " 4\tkb "] {
            assert_eq!(parse_size(text), Ok(4096), "{text}");
        }
        for text in ["4m", "4 MB", "4\u{a0}Mb", "4\u{202f}MiB", "4 MBytes", "4194304 bytes\r"] {
            assert_eq!(parse_size(text), Ok(4 << 20), "{text}");
        }
        assert_eq!(parse_size("15E"), Ok(15 << 60));
    }

    #[test]
    fn a_fraction_is_read_unless_it_looks_like_thousands() {
        let sizes = ["1.5 GiB", "0.125m", "1.0240k", "3.84T"].map(|it| parse_size(it).unwrap());
        assert_eq!(sizes, [3 << 29, 128 << 10, 1048, 4_222_124_650_659]);
        assert_eq!(parse_size("15.99999999999999999999999E"), Ok(u64::MAX));
        assert_eq!(parse_size("1.024 MB"), Err(SizeError::Ambiguous("1.024 MB".into())));
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "k", "-1", "1.5", "1.2.3k", "1,5G", "1,024", "4kk", "4iB", "4 k B", "٤k"]
        {
            assert_eq!(parse_size(text), Err(SizeError::Malformed(text.into())));
        }
        for text in ["16E", "18446744073709551616"] {
            assert_eq!(parse_size(text), Err(SizeError::Overflow(text.into())));
        }
    }

    #[test]
    fn sizes_print_in_the_largest_unit_that_fits() {
        let printed = [0, 1023, 1536, 8 << 30, u64::MAX].map(|bytes| Size(bytes).to_string());
        assert_eq!(printed, ["0 B", "1023 B", "1.5 KiB", "8 GiB", "16 EiB"]);
    }
}
