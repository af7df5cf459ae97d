//! Following symbolic links without leaving the job's file system.

use std::fs;
use std::path::{Component, Path, PathBuf};

use crate::Error;

/// As in Linux.
const MAX_LINKS: usize = 40;

/// Where `path`, which is below the mount `root`, leads. A link may name the root by any of the
/// `aliases`, which are the paths that the application knew it by.
pub(super) fn follow(path: &Path, root: &Path, aliases: &[PathBuf]) -> Result<PathBuf, Error> {
    let refusal = |cause: &str| {
        let path = path.strip_prefix(root).unwrap_or(path).display();
        Error::Job(format!("{path} {cause}; give --stage-out the path of the data itself"))
    };
    let outside = || refusal("leads out of the job's file system");
    let mut rest: PathBuf = path.strip_prefix(root).map_err(|_| outside())?.into();
    let (mut found, mut links) = (root.to_owned(), 0);
    loop {
        let mut parts = rest.components();
        let Some(part) = parts.next() else { return Ok(found) };
        let mut next = parts.as_path().to_owned();
        match part {
            Component::ParentDir if found == root => return Err(outside()),
            Component::ParentDir => _ = found.pop(),
            Component::Normal(name) => {
                found.push(name);
                if found.symlink_metadata().map_err(Error::at("read", &found))?.is_symlink() {
                    links += 1;
                    next = fs::read_link(&found).map_err(Error::at("read", &found))?.join(next);
                    found.pop();
                }
            }
            _ => {}
        }
        if links > MAX_LINKS {
            return Err(refusal("leads through too many symbolic links"));
        }
        if next.is_absolute() {
            let inside = aliases.iter().find_map(|alias| next.strip_prefix(alias).ok());
            (found, next) = (root.into(), inside.ok_or_else(outside)?.into());
        }
        rest = next;
    }
}
