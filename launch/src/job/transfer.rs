//! What is staged in or out.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{pattern, portable};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    direction: Direction,
    /// From the root of the job's file system.
    inside: PathBuf,
    outside: PathBuf,
    /// Whether the inner path was given with a slash at its end.
    names_folder: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Direction {
    In,
    Out,
}

impl Transfer {
    /// Reads `SRC[:DEST]`. A colon in a path is written `\:`.
    pub fn inward(text: &str) -> Result<Self, String> {
        match fields(text).as_slice() {
            [source] => {
                let name = Path::new(source).file_name();
                let name = name.ok_or("it has no last name to be copied to; give SRC:DEST")?;
                Self::new(Direction::In, name.as_ref(), source)
            }
            [source, destination] => Self::new(Direction::In, destination.as_ref(), source),
            _ => Err(r"give SRC or SRC:DEST, and write a colon in a path as \:".into()),
        }
    }

    /// Reads `SRC:DEST`.
    pub fn outward(text: &str) -> Result<Self, String> {
        match fields(text).as_slice() {
            [source, destination] => Self::new(Direction::Out, source.as_ref(), destination),
            _ => Err(r"give SRC:DEST, and write a colon in a path as \:".into()),
        }
    }

    fn new(direction: Direction, inside: &Path, outside: &str) -> Result<Self, String> {
        if inside.as_os_str().is_empty() || outside.is_empty() {
            return Err("a path is empty; the root of the job's file system is \".\"".into());
        }
        if inside.components().any(|part| part == Component::ParentDir) {
            return Err(format!("{inside:?} must stay in the job's file system"));
        }
        let names_folder = ["/", "/."].iter().any(|end| inside.to_string_lossy().ends_with(end));
        let inside = inside.components().filter(|part| matches!(part, Component::Normal(_)));
        let outside = portable(outside.as_ref()).map_err(|error| error.to_string())?;
        let transfer = Self { direction, inside: inside.collect(), outside, names_folder };
        match transfer.ends("/".as_ref()) {
            (from, _) if direction == Direction::Out && pattern::varies(&from) => {
                Err("SRC cannot hold %n, or a node that fails would be left out; \
                     name the folder above"
                    .into())
            }
            (from, to) if pattern::varies(&from) && !pattern::varies(&to) => {
                Err("with %n in SRC, DEST needs it too, or the nodes overwrite each other".into())
            }
            _ => Ok(transfer),
        }
    }

    pub(super) fn is_outward(&self) -> bool {
        self.direction == Direction::Out
    }

    pub(super) fn names_folder(&self) -> bool {
        self.names_folder
    }

    /// Of two stage-outs.
    pub(super) fn has_source_of(&self, other: &Self) -> bool {
        self.inside == other.inside
    }

    /// Whether each node has a tree of its own to copy, rather than a part of one.
    pub(super) fn is_for_each_node(&self) -> bool {
        pattern::varies(&self.inside) || pattern::varies(&self.outside)
    }

    /// The source and the destination on a node.
    pub(super) fn on(&self, node: &str, mount: &Path) -> (PathBuf, PathBuf) {
        let [inside, outside] = [&self.inside, &self.outside].map(|it| pattern::expand(it, node));
        Self { inside, outside, ..*self }.ends(mount)
    }

    fn ends(&self, mount: &Path) -> (PathBuf, PathBuf) {
        match self.direction {
            Direction::In => (self.outside.clone(), mount.join(&self.inside)),
            Direction::Out => (mount.join(&self.inside), self.outside.clone()),
        }
    }
}

impl fmt::Display for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.direction {
            Direction::In => write!(f, "stage-in of {}", self.outside.display()),
            Direction::Out => write!(f, "stage-out to {}", self.outside.display()),
        }
    }
}

fn fields(text: &str) -> Vec<String> {
    text.replace(r"\:", "\0").split(':').map(|field| field.replace('\0', ":")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_inner_path_starts_at_the_mount() {
        for (transfer, from, to) in [
            (Transfer::inward("/data/mesh"), "/data/mesh", "/m/mesh"),
            (Transfer::inward(r"/data/12\:30:/a/b"), "/data/12:30", "/m/a/b"),
            (Transfer::outward(".:/results"), "/m", "/results"),
            (Transfer::inward("/logs/%n:log/%n"), "/logs/n1", "/m/log/n1"),
        ] {
            assert_eq!(transfer.unwrap().on("n1", "/m".as_ref()), (from.into(), to.into()));
        }
    }

    #[test]
    fn what_could_copy_the_wrong_thing_is_refused() {
        for text in ["a", "a:", ":b", "a:b:c", "../a:/b", "%n:/%n"] {
            assert!(Transfer::outward(text).is_err(), "{text}");
        }
        assert!(Transfer::inward("/").is_err() && Transfer::inward("/%n:a").is_err());
    }
}
