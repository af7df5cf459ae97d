//! A daemon's last words.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

const TAIL_BYTES: u64 = 8192;
const TAIL_LINES: usize = 10;

/// The last lines of a log, from no earlier than `start` and indented, or else why there are none.
pub(crate) fn tail(log: &Path, start: u64) -> String {
    let bytes = last_bytes(log, start).unwrap_or_else(|error| error.to_string().into());
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<_> = text.lines().map(|line| format!("    {line}")).collect();
    lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
}

fn last_bytes(log: &Path, start: u64) -> io::Result<Vec<u8>> {
    let (mut log, mut bytes) = (File::open(log)?, Vec::new());
    log.seek(SeekFrom::Start(start.max(log.metadata()?.len().saturating_sub(TAIL_BYTES))))?;
    log.take(TAIL_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}
