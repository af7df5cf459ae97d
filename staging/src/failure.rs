//! Why something was not copied.

use std::io;
use std::path::PathBuf;

use rustix::io::Errno;

use crate::place::Place;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}", path.display())]
pub struct Failure {
    pub action: &'static str,
    pub path: PathBuf,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    System(io::Error),
    #[error("{0}; make room, and run the same command again to go on from here")]
    Full(io::Error),
    #[error("{0}; the tree is too deep for the limit that \"ulimit -Hn\" shows")]
    TooDeep(io::Error),
    #[error("{name}: {errno}")]
    Attribute { name: String, errno: Errno },
    #[error("it changed during the copy; copy again once nothing writes to it")]
    Changed,
    #[error("what was read back is not what was written; check that storage, and copy again")]
    Corrupted,
    #[error(
        "the copy is missing, partial or out of date; run every part again, and then the finish"
    )]
    Incomplete,
    #[error("it is another name of {}, which was not copied", .0.display())]
    FirstNameFailed(PathBuf),
    #[error(
        "it is a directory and the source is not; remove it, or give the copy's own name as the \
         destination"
    )]
    DirectoryInTheWay,
    #[error("it is not a directory and the source is; remove it, or copy to another name")]
    FileInTheWay,
    #[error("it is a device, a FIFO or a socket, and the copy would replace it; name a file")]
    SpecialInTheWay,
    #[error("it is a symbolic link; end it with a slash to copy into the directory that it names")]
    LinkInTheWay,
    #[error("it ends with a slash and the source is not a directory; give the copy's own name")]
    NotADirectoryName,
    #[error("it is not a file that a copy left; remove it")]
    Foreign,
    #[error("the directory that is to hold it does not exist; make it, or pass --parents")]
    NoParent,
    #[error("it is the source itself; choose another destination")]
    IsSource,
    #[error("it is inside the source; choose a destination outside it")]
    InsideSource,
}

impl Failure {
    /// Whether the files that follow would fail alike.
    pub fn is_fatal(&self) -> bool {
        matches!(self.cause, Cause::Full(_))
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        match Errno::from_io_error(&error) {
            Some(Errno::NOSPC | Errno::DQUOT) => Self::Full(error),
            Some(Errno::MFILE) => Self::TooDeep(error),
            _ => Self::System(error),
        }
    }
}

impl From<Errno> for Cause {
    fn from(errno: Errno) -> Self {
        io::Error::from(errno).into()
    }
}

pub trait Context<T> {
    /// Makes an error read "cannot ACTION PLACE: ...".
    fn or_cannot(self, action: &'static str, place: &Place) -> Result<T>;
}

impl<T, E: Into<Cause>> Context<T> for Result<T, E> {
    fn or_cannot(self, action: &'static str, place: &Place) -> Result<T> {
        self.map_err(|cause| place.cannot(action, cause.into()))
    }
}
