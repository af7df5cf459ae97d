//! What a job has to tell its user while it goes on.

use std::iter::Sum;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Notice {
    Text(String),
    /// How far a transfer has come on all nodes together. A text follows the last.
    Progress {
        transfer: String,
        progress: Progress,
    },
}

/// The counts in a line of `penstock cp --json`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub files: u64,
    pub bytes: u64,
    /// Those that were there already.
    pub skipped_bytes: u64,
    pub found_bytes: u64,
}

impl Sum for Progress {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |all, part| Self {
            files: all.files + part.files,
            bytes: all.bytes + part.bytes,
            skipped_bytes: all.skipped_bytes + part.skipped_bytes,
            found_bytes: all.found_bytes + part.found_bytes,
        })
    }
}
