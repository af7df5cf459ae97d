//! What is mounted on a directory, and how to take it off.

use std::path::Path;
use std::process::Command;
use std::{fs, io};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::Error;

/// An attribute of the mount's root, which its process answers without asking the cluster.
pub const PID_XATTR: &str = "system.penstock.pid";
const EXIT_LIMIT: Timespec = Timespec { tv_sec: 60, tv_nsec: 0 };

enum Occupant {
    Penstock(Pid),
    /// A FUSE mount whose process has gone.
    Dead,
    Other,
}

fn occupant(directory: &Path) -> Occupant {
    let mut value = [0; 16];
    match rustix::fs::getxattr(directory, PID_XATTR, &mut value) {
        Ok(bytes) => str::from_utf8(&value[..bytes])
            .ok()
            .and_then(|text| Pid::from_raw(text.parse::<i32>().ok()?.max(0)))
            .map_or(Occupant::Other, Occupant::Penstock),
        Err(Errno::NOTCONN | Errno::CONNABORTED) => Occupant::Dead,
        Err(_) => Occupant::Other,
    }
}

/// The process that serves a Penstock mount on `directory`.
pub fn server_of(directory: &Path) -> Option<Pid> {
    match occupant(directory) {
        Occupant::Penstock(pid) => Some(pid),
        Occupant::Dead | Occupant::Other => None,
    }
}

/// Takes off a mount whose process has gone, and leaves any other alone.
pub fn clear_dead(directory: &Path) -> Result<(), Error> {
    match occupant(directory) {
        Occupant::Dead => take_off(directory, UnmountFlags::DETACH),
        Occupant::Penstock(_) | Occupant::Other => Ok(()),
    }
}

/// Makes sure that `directory` can be mounted on, and clears any dead mount from it.
pub fn prepare(directory: &Path) -> Result<(), Error> {
    match occupant(directory) {
        Occupant::Penstock(_) => return Err(Error::AlreadyMounted(directory.into())),
        Occupant::Dead => take_off(directory, UnmountFlags::DETACH)?,
        Occupant::Other => {}
    }
    let opened = fs::read_dir(directory);
    opened.map(drop).map_err(|cause| Error::BadDirectory { directory: directory.into(), cause })
}

/// Ends the mount on `directory`, dead or alive, and returns once its process has flushed and gone.
pub fn unmount(directory: &Path) -> Result<(), Error> {
    let pid = match occupant(directory) {
        Occupant::Penstock(pid) => pid,
        Occupant::Dead => return take_off(directory, UnmountFlags::DETACH),
        Occupant::Other => return Err(Error::NotMounted(directory.into())),
    };
    let process = pidfd_open(pid, PidfdFlags::empty());
    take_off(directory, UnmountFlags::empty())?;
    // A kernel before 5.3, or another pid namespace, gives no means to wait.
    let Ok(process) = process else { return Ok(()) };
    let exit = || poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_LIMIT));
    match rustix::io::retry_on_intr(exit) {
        Ok(1) => Ok(()),
        _ => Err(Error::Lingering { directory: directory.into(), pid: pid.as_raw_pid() }),
    }
}

fn take_off(directory: &Path, flags: UnmountFlags) -> Result<(), Error> {
    let outcome = match rustix::mount::unmount(directory, flags) {
        Err(Errno::PERM) => take_off_as_user(directory, flags),
        outcome => outcome.map_err(io::Error::from),
    };
    outcome.map_err(|cause| Error::Unmount { directory: directory.into(), cause })
}

fn take_off_as_user(directory: &Path, flags: UnmountFlags) -> io::Result<()> {
    let lazily = flags.contains(UnmountFlags::DETACH).then_some("-z");
    let run = |helper| {
        let mut command = Command::new(helper);
        command.arg("-u").args(lazily).arg("--").arg(directory);
        command.output()
    };
    let output = run("fusermount3").or_else(|_| run("fusermount"));
    let output = output.map_err(|error| io::Error::other(format!("fusermount3: {error}")))?;
    if output.status.success() {
        return Ok(());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(complaint.trim().to_owned()))
}
