//! The exported directory, and the only way to what lies in it.
//!
//! Every walk starts at the root, and follows no symbolic link, no `..` and no mount. It ends in a
//! [`Node`], which has opened nothing yet. No directory is kept from one call to the next, so one
//! that has been moved out of the tree is out of reach at once.

mod identity;
mod node;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_p9p::{MAX_NAME_BYTES, Text};
use rustix::fs::{Mode, OFlags, ResolveFlags, StatxFlags, openat, openat2, syncfs};
use rustix::io::{Errno, Result};

pub use self::identity::Identity;
use self::identity::Naming;
pub use self::node::Node;
use crate::Error;

/// From the root to a file, with a slash after each name.
pub const MAX_PATH_BYTES: usize = 32 << 10;
/// So many of the longest names fit in `PATH_MAX`.
const NAMES_AT_ONCE: usize = 15;
const STEP: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const CONFINED: ResolveFlags =
    ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS).union(ResolveFlags::NO_XDEV);

#[derive(Clone)]
pub struct Tree {
    root: Node,
    walk: Walk,
    naming: Naming,
    pub vantage: Vantage,
}

#[derive(Clone, Copy, Debug)]
enum Walk {
    /// By openat2(2).
    Confined,
    /// A name at a time, where the kernel lacks that or a filter refuses it.
    Stepwise,
}

/// Two processes that have the same one share the tree's page cache.
#[derive(Clone, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vantage {
    boot: String,
    device: (u32, u32),
}

pub fn require(holds: bool, otherwise: Errno) -> Result<()> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// For the name of something within a directory.
pub fn check_name(name: &[u8]) -> Result<()> {
    require(name.len() <= MAX_NAME_BYTES, Errno::NAMETOOLONG)?;
    require(!name.is_empty(), Errno::NOENT)?;
    let leads_elsewhere = matches!(name, b"." | b"..") || name.contains(&b'/');
    require(!leads_elsewhere && !name.contains(&0), Errno::INVAL)
}

impl Tree {
    pub fn open(path: &Path) -> std::result::Result<Self, Error> {
        let unfit = |errno: Errno| Error::Tree { tree: path.into(), cause: errno.into() };
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root =
            Node::from(File::from(rustix::fs::open(path, flags, Mode::empty()).map_err(unfit)?));
        root.last_path().map_err(|errno| Error::NoProc(errno.into()))?;
        let walk = match openat2(&root, ".", STEP, Mode::empty(), CONFINED) {
            Err(Errno::NOSYS | Errno::PERM) => Walk::Stepwise,
            outcome => outcome.map(|_| Walk::Confined).map_err(unfit)?,
        };
        let status = root.glimpse(StatxFlags::empty()).map_err(unfit)?;
        let vantage = Vantage {
            boot: fs::read_to_string("/proc/sys/kernel/random/boot_id").map_err(Error::NoProc)?,
            device: (status.stx_dev_major, status.stx_dev_minor),
        };
        Ok(Self { naming: Naming::choose(&root).map_err(unfit)?, root, walk, vantage })
    }

    pub fn root(&self) -> &Node {
        &self.root
    }

    pub fn identify(&self, node: &Node) -> Result<Identity> {
        self.naming.identify(node)
    }

    /// `ESTALE` unless `path` leads to that very file.
    pub fn reach(&self, path: &[Text], identity: Identity) -> Result<Node> {
        match self.walk(&self.root, path) {
            Ok(node) if self.identify(&node)? == identity => Ok(node),
            Ok(_) | Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::XDEV) => {
                Err(Errno::STALE)
            }
            Err(errno) => Err(errno),
        }
    }

    /// A symbolic link is given as itself, and a mount point is `EXDEV`.
    pub fn child(&self, directory: &Node, name: &[u8]) -> Result<Node> {
        self.walk(directory, &[name.into()])
    }

    fn walk(&self, from: &Node, path: &[Text]) -> Result<Node> {
        path.iter().try_for_each(|name| check_name(name))?;
        match self.walk {
            Walk::Confined => path.chunks(NAMES_AT_ONCE).try_fold(from.clone(), leap),
            Walk::Stepwise => path.iter().try_fold(from.clone(), step),
        }
    }

    /// For a change that no narrower call can make durable.
    pub fn sync_all(&self) -> Result<()> {
        syncfs(&self.root)
    }
}

fn leap(from: Node, names: &[Text]) -> Result<Node> {
    let path = Vec::from_iter(names.iter().map(|name| &name[..])).join(&b'/');
    Ok(File::from(openat2(from, path, STEP, Mode::empty(), CONFINED)?).into())
}

/// A step from a symbolic link is `ENOTDIR`.
fn step(from: Node, name: &Text) -> Result<Node> {
    let next = Node::from(File::from(openat(&from, &name[..], STEP, Mode::empty())?));
    let mount = |node: &Node| {
        let status = node.glimpse(StatxFlags::MNT_ID)?;
        Ok::<_, Errno>((status.stx_dev_major, status.stx_dev_minor, status.stx_mnt_id))
    };
    require(mount(&next)? == mount(&from)?, Errno::XDEV).map(|()| next)
}
