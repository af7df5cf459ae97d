//! `job start` and `job stop`, and the supervisor that stays in the background between them.
//!
//! `start` runs its own command line again, and listens to that process on a socket that is its
//! standard input. `stop` asks by connecting to an abstract socket named after the job.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;

use super::audience::{Audience, Message};
use super::launcher::allocation_name;
use super::rendezvous::Rendezvous;
use super::supervisor::{self, RESCUE_FILE};
use super::{Environment, Notice, Options, program, protocol, restoration};
use crate::Error;
use crate::process::spawn_detached;

const MARKER: &str = "PENSTOCK_JOB_IN_BACKGROUND";

/// Returns once every node serves.
pub fn start(show: &mut dyn FnMut(Notice)) -> Result<Environment, Error> {
    let supervisor = run_again(&program()?).map_err(Error::doing("start the job's supervisor"))?;
    let ready = follow(supervisor, show)?;
    ready
        .map(restoration::record)
        .ok_or_else(|| Error::Job("the job was stopped as it started".into()))
}

fn run_again(program: &Path) -> io::Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = Command::new(program);
    command.args(env::args_os().skip(1)).env(MARKER, "1");
    command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(lasting_stderr()?);
    spawn_detached(&mut command).map(|_| ours)
}

/// Whether this is the process that [`start`] has left in the background.
pub fn is_supervisor() -> bool {
    env::var_os(MARKER).is_some()
}

/// The life of that process. Its callers hear how it ends.
pub fn supervise(options: &Options) -> Result<(), Error> {
    let starter = io::stdin().as_fd().try_clone_to_owned();
    let mut audience = Audience::Callers(Vec::new());
    audience.admit(starter.map_err(Error::doing("answer \"job start\""))?.into());
    let outcome = supervisor::serve(options, &mut audience);
    audience.send(Message::Ended(outcome.map_err(|error| error.to_string())));
    Ok(())
}

/// Stages out, and returns once all is cleared away. With no `folder`, it stops the only job that
/// has been started in this allocation.
pub fn stop(
    folder: Option<&Path>,
    parent: Option<&Path>,
    show: &mut dyn FnMut(Notice),
) -> Result<(), Error> {
    let folder = folder.map_or_else(|| only_job(parent), Rendezvous::open)?;
    let connected = address(&folder).and_then(|address| UnixStream::connect_addr(&address));
    let Some(supervisor) = connected.ok().filter(is_own) else {
        let cause = fs::read_to_string(folder.file(RESCUE_FILE)).unwrap_or(
            "\"job stop\" ends only what \"job start\" has begun, and on the same node".into(),
        );
        let path = folder.path().display();
        return Err(Error::Job(format!("no job of {path} waits to be stopped here; {cause}")));
    };
    follow(supervisor, show).map(drop)
}

/// Hands each `job stop` of this user to `deliver`.
pub(super) fn listen(
    folder: &Rendezvous,
    deliver: impl Fn(UnixStream) + Send + 'static,
) -> Result<(), Error> {
    let listener = address(folder).and_then(|address| UnixListener::bind_addr(&address));
    let listener = listener.map_err(Error::doing("listen for \"job stop\""))?;
    thread::spawn(move || listener.incoming().flatten().filter(is_own).for_each(deliver));
    Ok(())
}

fn address(folder: &Rendezvous) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("penstock-job-{}", folder.id()))
}

fn is_own(peer: &UnixStream) -> bool {
    socket_peercred(peer).is_ok_and(|peer| peer.uid == geteuid())
}

/// Whether its supervisor waits on this node for `job stop`.
pub(super) fn is_waiting(folder: &Rendezvous) -> bool {
    let sockets = fs::read("/proc/net/unix").unwrap_or_default();
    String::from_utf8_lossy(&sockets).contains(&format!("-job-{}\n", folder.id()))
}

/// Folders that only hold kept data count only if there is no other.
fn only_job(parent: Option<&Path>) -> Result<Rendezvous, Error> {
    let mut found = Rendezvous::find(parent, &allocation_name());
    if found.iter().any(is_waiting) {
        found.retain(is_waiting);
    }
    let paths: Vec<_> = found.iter().map(|folder| super::quoted(folder.path())).collect();
    match found.pop() {
        Some(only) if found.is_empty() => Ok(only),
        Some(_) => Err(Error::Job(format!("name the job to stop, one of: {}", paths.join(" ")))),
        None => Err(Error::Job(
            "there is no job to stop; if \"job start\" had --rendezvous, give it here too".into(),
        )),
    }
}

/// Shows what a supervisor says until it is ready, or has ended.
fn follow(
    supervisor: UnixStream,
    show: &mut dyn FnMut(Notice),
) -> Result<Option<Environment>, Error> {
    let mut outcome = Err("the job's supervisor has ended without a word".into());
    for message in protocol::lines(supervisor).flat_map(|line| serde_json::from_str(&line)) {
        match message {
            Message::Notice(notice) => show(notice),
            Message::Ready(environment) => return Ok(Some(environment)),
            Message::Ended(ending) => outcome = ending,
        }
    }
    outcome.map(|()| None).map_err(Error::Job)
}

/// A batch job's output or a terminal, but not a pipe, whose reader would wait for the job's end.
fn lasting_stderr() -> io::Result<Stdio> {
    let stderr = File::from(io::stderr().as_fd().try_clone_to_owned()?);
    let lasts = stderr.is_terminal() || stderr.metadata()?.is_file();
    Ok(if lasts { stderr.into() } else { Stdio::null() })
}
