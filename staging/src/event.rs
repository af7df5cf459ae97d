//! What a copy tells of itself. As JSON, these are the lines of `penstock cp --json`.

use std::path::Path;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Progress(Progress),
    /// Something was not copied.
    Failure {
        part: Option<u32>,
        parts: Option<u32>,
        path: ExactPath,
        message: String,
    },
    /// Something was copied without an attribute that the destination does not take, or a link
    /// was not put in the place of what it leads to.
    Warning {
        message: String,
    },
    Done(Progress),
}

/// A path as JSON can hold it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ExactPath {
    Text(String),
    NotUtf8(Vec<u8>),
}

impl From<&Path> for ExactPath {
    fn from(path: &Path) -> Self {
        match path.to_str() {
            Some(text) => Self::Text(text.into()),
            None => Self::NotUtf8(path.as_os_str().as_encoded_bytes().into()),
        }
    }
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
