//! Owners, extended attributes, modes and times, set in the order in which none undoes another.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{self, AtFlags, CWD, Gid, Mode, Timestamps, Uid, XattrFlags};
use rustix::io::{self, Errno};
use rustix::process::geteuid;

use crate::durable;
use crate::failure::{Cause, Context, Result};
use crate::likeness::postdates;
use crate::place::{Place, path_of};
use crate::report::Report;
use crate::status::Status;
use crate::walk::Entry;

/// Linux's limit on a value, and on a list of names.
const XATTR_BYTES: usize = 1 << 16;
const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Gives what is at `target` whichever of the source's attributes it lacks. Whatever put a file
/// there may not have flushed it.
pub fn mend(source: &Entry, target: &Place, report: &Report) -> Result<()> {
    copy(source, source.place.handle()?, target.handle()?, target, report)?;
    if source.status.kind.is_file() { durable::flush_at(target) } else { Ok(()) }
}

/// `target` is what messages call `copy`.
pub fn copy(
    source: &Entry,
    original: impl AsFd,
    copy: impl AsFd,
    target: &Place,
    report: &Report,
) -> Result<()> {
    let xattrs =
        xattrs_of(&path_of(&original)).or_cannot("read the attributes of", &source.place)?;
    let had = Status::of(&copy).or_cannot("find", target)?;
    let (handle, wanted) = (copy.as_fd(), &source.status);
    let mut setter =
        Setter { handle, path: path_of(&handle), wanted, had, mode_moved: false, target, report };
    let mode = setter.set_owner()?;
    setter.set_xattrs(&xattrs)?;
    setter.set_mode(mode)?;
    setter.set_times()
}

struct Setter<'a> {
    handle: BorrowedFd<'a>,
    path: String,
    wanted: &'a Status,
    had: Status,
    /// Whether the mode may no longer be the one in `had`.
    mode_moved: bool,
    target: &'a Place,
    report: &'a Report<'a>,
}

impl Setter<'_> {
    /// Returns the mode to set: a program must not come to run as someone else.
    fn set_owner(&mut self) -> Result<Mode> {
        let Status { owner, group, kind, mut mode, .. } = *self.wanted;
        if self.had.group != group && !self.chown(None, Some(Gid::from_raw(group)))? {
            mode -= Mode::SGID;
        }
        if self.had.owner != owner && !self.chown(Some(Uid::from_raw(owner)), None)? {
            mode -= Mode::SUID;
        }
        Ok(if kind.is_dir() { self.wanted.mode } else { mode })
    }

    /// Returns whether it was permitted.
    fn chown(&mut self, owner: Option<Uid>, group: Option<Gid>) -> Result<bool> {
        match fs::chownat(self.handle, "", owner, group, AtFlags::EMPTY_PATH) {
            Err(Errno::PERM | Errno::ACCESS | Errno::INVAL | Errno::NOTSUP) => Ok(false),
            outcome => {
                self.mode_moved = true;
                outcome.map(|()| true).or_cannot("set the owner of", self.target)
            }
        }
    }

    fn set_xattrs(&mut self, wanted: &Xattrs) -> Result<()> {
        let had = xattrs_of(&self.path).or_cannot("read the attributes of", self.target)?;
        // A directory is merged into, so it keeps its own.
        let is_surplus = |name: &&Vec<u8>| {
            let is_ours = name.starts_with(b"user.") || *name == ACCESS_ACL;
            is_ours && !self.had.kind.is_dir() && !wanted.contains_key(*name)
        };
        let removals = had.keys().filter(is_surplus).map(|name| (name, None));
        let additions = wanted.iter().filter(|&(name, value)| had.get(name) != Some(value));
        let mut changes =
            Vec::from_iter(removals.chain(additions.map(|(name, value)| (name, Some(value)))));
        if changes.is_empty() {
            return Ok(());
        }
        // The others need the right to write, which an ACL may take away.
        changes.sort_by_key(|&(name, _)| name == ACCESS_ACL);
        self.mode_moved = true;
        if !self.had.mode.contains(Mode::WUSR) {
            let _ = fs::chmod(&self.path, self.had.mode | Mode::WUSR);
        }
        changes.into_iter().try_for_each(|(name, value)| self.change_xattr(name, value))
    }

    fn change_xattr(&self, name: &[u8], value: Option<&Vec<u8>>) -> Result<()> {
        let outcome = match value {
            Some(value) => fs::setxattr(&self.path, name, value, XattrFlags::empty()),
            None => fs::removexattr(&self.path, name),
        };
        let Err(errno) = outcome else { return Ok(()) };
        let name = name.escape_ascii().to_string();
        if !matches!(errno, Errno::NOTSUP | Errno::PERM | Errno::ACCESS) {
            let cause = Cause::Attribute { name, errno };
            return Err(self.target.cannot("set an attribute of", cause));
        }
        self.warn(&format!("the attribute {name}"), errno);
        Ok(())
    }

    fn set_mode(&self, mode: Mode) -> Result<()> {
        if self.had.kind.is_symlink() || (self.had.mode == mode && !self.mode_moved) {
            return Ok(());
        }
        self.excuse("the mode", fs::chmod(&self.path, mode))
            .or_cannot("set the mode of", self.target)
    }

    /// Setting them anew also makes the copy postdate its source, which spares the next comparison.
    fn set_times(&self) -> Result<()> {
        let Status { accessed, modified, .. } = *self.wanted;
        if self.had.modified == modified && postdates(&self.had, self.wanted) {
            return Ok(());
        }
        let times = Timestamps { last_access: accessed.into(), last_modification: modified.into() };
        self.excuse("the times", fs::utimensat(CWD, &self.path, &times, AtFlags::empty()))
            .or_cannot("set the times of", self.target)
    }

    /// What belongs to another user, such as a shared directory, stays as it is.
    fn excuse(&self, what: &str, outcome: io::Result<()>) -> io::Result<()> {
        if outcome == Err(Errno::PERM) && self.had.owner != geteuid().as_raw() {
            self.warn(what, Errno::PERM);
            return Ok(());
        }
        outcome
    }

    fn warn(&self, what: &str, errno: Errno) {
        let path = self.target.path();
        let message = format!("cannot set {what} of {}, and maybe others: {errno}", path.display());
        self.report.warn_once(what, message);
    }
}

fn xattrs_of(path: &str) -> io::Result<Xattrs> {
    let mut buffer = vec![0; XATTR_BYTES];
    let names = match fs::listxattr(path, &mut buffer[..]) {
        Err(Errno::NOTSUP) => Vec::new(),
        listed => buffer[..listed?].to_vec(),
    };
    let mut xattrs = Xattrs::new();
    for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        match fs::getxattr(path, name, &mut buffer[..]) {
            Err(Errno::NODATA) => {}
            read => drop(xattrs.insert(name.to_vec(), buffer[..read?].to_vec())),
        }
    }
    Ok(xattrs)
}
