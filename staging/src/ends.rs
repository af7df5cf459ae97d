//! The source and the destination, and the checks that keep them apart.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path};
use std::sync::Arc;

use rustix::fs::{self, FileType, FsWord, Mode, OFlags};
use rustix::io::{self, Errno};

use crate::failure::{Cause, Context, Failure, Result};
use crate::place::{Folder, Place, path_of};
use crate::request::Request;
use crate::status::Status;
use crate::walk::Entry;

const FUSE_SUPER_MAGIC: FsWord = 0x6573_5546;
const DIRECTORY: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub struct Ends {
    pub source: Place,
    pub target: Place,
    original: OwnedFd,
    source_inode: u64,
}

impl Ends {
    /// Makes nothing unless the request is sound.
    pub fn find(request: &Request) -> Result<Self> {
        let Request { source: from, destination: to, .. } = request;
        let unreadable = |cause| Failure { action: "read", path: from.clone(), cause };
        let refusal = |cause| Failure { action: "copy to", path: to.clone(), cause };

        let source = locate(from).map_err(|errno| unreadable(errno.into()))?;
        let handle = source.open(OFlags::PATH).map_err(|errno| unreadable(errno.into()))?;
        let status = Status::of(&handle).map_err(|errno| unreadable(errno.into()))?;
        if status.kind.is_dir() && lies_within(to, &handle) {
            let is_source = open_directory(to).is_ok_and(|it| is_same(&it, &handle));
            return Err(refusal(if is_source { Cause::IsSource } else { Cause::InsideSource }));
        }
        if !status.kind.is_dir() && names_directory(to) {
            return Err(refusal(Cause::NotADirectoryName));
        }
        if status.kind.is_file() && is_special(to) {
            return Err(refusal(Cause::SpecialInTheWay));
        }
        if let Some(parent) = to.parent().filter(|_| request.parents) {
            std::fs::create_dir_all(parent).map_err(|error| refusal(error.into()))?;
        }
        let target = locate(to).or_else(|_| locate_in_parent(to)).map_err(|errno| match errno {
            Errno::NOENT => refusal(Cause::NoParent),
            errno => refusal(errno.into()),
        })?;
        if let Ok(existing) = target.handle() {
            if is_same(&existing, &handle) {
                return Err(refusal(Cause::IsSource));
            }
            if status.kind.is_dir() && target.status()?.kind.is_symlink() {
                return Err(refusal(Cause::LinkInTheWay));
            }
        }
        Ok(Self { source, target, original: handle, source_inode: status.id.inode })
    }

    /// Where the entry goes, given the copy of its directory.
    pub fn target_of(&self, entry: &Entry, folder: &Arc<Folder>) -> Place {
        if entry.is_root { self.target.clone() } else { folder.at(&entry.place.name) }
    }

    /// Opens the copy of a directory so that it can be written in, whatever its mode was.
    pub fn enter(&self, entry: &Entry, target: &Place) -> Result<Arc<Folder>> {
        // A bind mount can hide the destination in the source from `find`.
        if self.target.occupant()?.is_some_and(|root| root.id == entry.status.id) {
            return Err(self.target.cannot("copy to", Cause::InsideSource));
        }
        let folder = target.enter()?;
        let status = Status::of(&folder.handle).or_cannot("enter", target)?;
        if status.id.inode == self.source_inode && is_same(&folder.handle, &self.original) {
            return Err(target.cannot("copy to", Cause::IsSource));
        }
        if !status.mode.contains(Mode::RWXU) {
            // Another's directory may admit us as it is. If not, each file in it says so.
            let _ = fs::chmod(path_of(&folder.handle), status.mode | Mode::RWXU);
        }
        Ok(folder)
    }
}

/// Makes a directory that other parts may be making too. A symbolic link gives way to it.
pub fn make_directory(target: &Place) -> Result<()> {
    match target.occupant()?.map(|status| status.kind) {
        Some(FileType::Directory) => return Ok(()),
        // This fails if another part has been quicker. If the link stays, it cannot be entered.
        Some(FileType::Symlink) => drop(target.remove()),
        Some(_) => return Err(target.cannot("copy to", Cause::FileInTheWay)),
        None => {}
    }
    match fs::mkdirat(target.directory(), &target.name, Mode::RWXU) {
        Err(Errno::EXIST) => Ok(()),
        outcome => outcome.or_cannot("make", target),
    }
}

/// Whether `source` is a symbolic link that leads to `target`, at once or in the end. Its copy
/// would destroy that file, and lead to itself.
pub fn leads_to(source: &Entry, target: &Place) -> bool {
    if !source.status.kind.is_symlink() {
        return false;
    }
    let Ok(occupant) = target.handle() else { return false };
    let directory = source.place.directory();
    let Ok(text) = fs::readlinkat(directory, &source.place.name, Vec::new()) else { return false };
    [OFlags::NOFOLLOW, OFlags::empty()].into_iter().any(|flags| {
        fs::openat(directory, &text, flags | OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
            .is_ok_and(|reached| is_same(reached, &occupant))
    })
}

/// Whether `path` leads to a device, a FIFO or a socket.
fn is_special(path: &Path) -> bool {
    path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir())
}

fn names_directory(path: &Path) -> bool {
    let bytes = path.as_os_str().as_bytes();
    path.file_name().is_none() || bytes.ends_with(b"/") || bytes.ends_with(b"/.")
}

fn open_directory(path: &Path) -> io::Result<OwnedFd> {
    fs::open(path, DIRECTORY, Mode::empty())
}

fn locate(path: &Path) -> io::Result<Place> {
    if !names_directory(path) {
        return locate_in_parent(path);
    }
    Ok(Arc::new(Folder { handle: open_directory(path)?, path: path.into() }).itself())
}

fn locate_in_parent(path: &Path) -> io::Result<Place> {
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::NOENT)?;
    let handle = open_directory(&Path::new(".").join(parent))?;
    Ok(Arc::new(Folder { handle, path: parent.into() }).at(name))
}

/// Whether `path`, which need not exist, is `directory` or below it.
fn lies_within(path: &Path, directory: &OwnedFd) -> bool {
    let Ok(path) = path::absolute(path) else { return false };
    let nearest = path.ancestors().find_map(|ancestor| open_directory(ancestor).ok());
    let parent = |child: &OwnedFd| {
        let parent = fs::openat(child, "..", DIRECTORY, Mode::empty()).ok()?;
        (Status::of(&parent).ok()?.id != Status::of(child).ok()?.id).then_some(parent)
    };
    std::iter::successors(nearest, parent).any(|ancestor| is_same(&ancestor, directory))
}

/// Also sees one file through two FUSE mounts, which differ in their device numbers.
fn is_same(a: impl AsFd, b: impl AsFd) -> bool {
    let (Ok(first), Ok(second)) = (Status::of(&a), Status::of(&b)) else { return false };
    let is_fuse = |file| fs::fstatfs(file).is_ok_and(|it| it.f_type == FUSE_SUPER_MAGIC);
    first.id == second.id
        || (first.version() == second.version() && is_fuse(a.as_fd()) && is_fuse(b.as_fd()))
}
