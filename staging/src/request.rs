//! What to copy, and how.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use crate::share::Part;

#[derive(Clone, Debug)]
pub struct Request {
    pub source: PathBuf,
    /// The name of the copy itself, whether or not it exists.
    pub destination: PathBuf,
    pub stage: Stage,
    pub comparison: Comparison,
    pub threads: NonZeroUsize,
    /// Make the directories above the destination if they are missing.
    pub parents: bool,
    /// Send [`Event::Progress`](crate::Event::Progress). Its totals cost another walk of the source.
    pub progress: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Part(Part),
    /// Follows the end of every part.
    Finish,
    /// The only part, and then the finish.
    Both,
}

impl Stage {
    pub(crate) fn part(self) -> Option<Part> {
        match self {
            Self::Part(part) => Some(part),
            Self::Finish => None,
            Self::Both => Some(Part::ONLY),
        }
    }
}

/// How a file that is already in the destination is told from its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// By size and times, and by contents where those leave a doubt.
    Status,
    Contents,
}
