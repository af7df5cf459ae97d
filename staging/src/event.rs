//! What a copy tells of itself. As JSON, these are the lines of `penstock cp --json`.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Progress(Progress),
    /// Something was not copied.
    Failure {
        part: Option<u32>,
        parts: Option<u32>,
        path: String,
        message: String,
    },
    /// Something was copied without an attribute that the destination does not take, or a link
    /// was not put in the place of what it leads to.
    Warning {
        message: String,
    },
    Done(Progress),
}

/// The counts of one process since it began. Directories are not counted. The parts count a large
/// file's bytes, and the finish counts the file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub part: Option<u32>,
    pub parts: Option<u32>,
    /// Copied and verified.
    pub files: u64,
    pub bytes: u64,
    /// There already, or holes.
    pub skipped_files: u64,
    pub skipped_bytes: u64,
    /// This process's share, as far as it is known.
    pub found_files: u64,
    pub found_bytes: u64,
    /// Whether all of `found_bytes` is known.
    pub scanned: bool,
    pub failures: u64,
    pub seconds: f64,
    /// Whether nothing has failed.
    pub ok: bool,
}
