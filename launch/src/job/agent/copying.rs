//! An agent's part in a transfer.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, io, thread};

use super::child::Child;
use super::{ANSWER_LIMIT, Agent, Event, links, report};
use crate::Error;
use crate::job::Transfer;
use crate::job::plan::Plan;
use crate::job::protocol::{self, Answer, Report, Serial};

pub(super) struct Copying {
    serial: Serial,
    flags: Vec<String>,
    destination: PathBuf,
    /// The mount that it goes through.
    point: PathBuf,
    /// `None` until the source is found.
    child: Option<Child>,
}

impl Copying {
    pub fn kill(&mut self) {
        self.child.iter_mut().for_each(Child::kill);
    }
}

impl Agent {
    /// A thread follows the source's links, since either file system may hang.
    pub(super) fn copy(
        &mut self,
        serial: Serial,
        transfer: &Transfer,
        flags: &[&str],
    ) -> Result<Option<Answer>, Error> {
        let (point, aliases) = match transfer.is_outward() {
            true => (self.premises.staging_point(), Some(self.aliases()?)),
            false => (self.premises.mount_point(), None),
        };
        let (source, destination) = transfer.on(&self.node, &point);
        let (root, names_folder, events) =
            (point.clone(), transfer.names_folder(), self.events.clone());
        let target = destination.clone();
        thread::spawn(move || {
            let found = match aliases {
                Some(_) if source != root && is_empty(&root) => Ok(None),
                Some(aliases) => links::follow(&source, &root, &aliases).and_then(|path| {
                    if path == root {
                        close_root(&root, &target).map_err(Error::at("set the mode of", &root))?;
                    }
                    Ok(Some(if names_folder || path == root { path.join("") } else { path }))
                }),
                None => fs::canonicalize(&source).map(Some).map_err(Error::at("read", &source)),
            };
            events.send(Event::SourceFound(serial, found)).ok()
        });
        let flags = flags.iter().map(|&flag| flag.into()).collect();
        self.copy = Some(Copying { serial, flags, destination, point, child: None });
        Ok(None)
    }

    fn aliases(&self) -> Result<Vec<PathBuf>, Error> {
        let (plan, brief): (Plan, _) = (self.folder.read()?, &self.premises.brief);
        Ok(plan.tasks.keys().flat_map(|node| brief.aliases_on(node)).collect())
    }

    /// There is no source if the job has made nothing at all.
    pub(super) fn run_copy(&mut self, serial: Serial, source: Result<Option<PathBuf>, Error>) {
        let Some(copy) = self.copy.take_if(|copy| copy.serial == serial) else { return };
        let Some(source) = source.transpose() else { return self.answer(serial, Ok(Answer::Done)) };
        let started = source.and_then(|source| {
            let mut command = self.nursery.command();
            command.args(["cp", "--json", "--parents"]).args(&copy.flags);
            command.args([&source, &copy.destination]).stdout(Stdio::piped());
            self.nursery.start_helper("cp", &mut command)
        });
        let mut child = match started {
            Ok(child) => child,
            Err(error) => return self.answer(serial, Err(error)),
        };
        let lines = child.take_output().into_iter().flat_map(protocol::lines);
        self.copy = Some(Copying { child: Some(child), ..copy });
        let (node, events) = (self.node.clone(), self.events.clone());
        thread::spawn(move || {
            for progress in lines.flat_map(|line| serde_json::from_str(&line)) {
                report(&node, &Report::Progress(serial, progress));
            }
            events.send(Event::CopyEnded(serial)).ok()
        });
    }

    /// Its last progress has been reported by now, so the answer follows that.
    pub(super) fn end_copy(&mut self, serial: Serial) {
        let ended = self.copy.take_if(|copy| copy.serial == serial);
        let Some(Copying { child: Some(child), point, .. }) = ended else { return };
        // To the copy, a bare mount point is an empty tree.
        let gone = || Error::Job(format!("the mount on {} has gone", point.display()));
        let is_mounted = |()| penstock_mount::server_of(&point).ok_or_else(gone);
        self.answer(serial, child.finish(ANSWER_LIMIT).and_then(is_mounted).map(|_| Answer::Done));
    }
}

/// A bare mount point looks empty too, so the mount must be there before and after.
fn is_empty(root: &Path) -> bool {
    let is_mounted = || penstock_mount::server_of(root).is_some();
    is_mounted() && fs::read_dir(root).is_ok_and(|mut names| names.next().is_none()) && is_mounted()
}

/// A copy gets its source's mode, and a new root is open to all. So the root takes the mode that
/// the destination has, or else a private one.
fn close_root(root: &Path, destination: &Path) -> io::Result<()> {
    if fs::metadata(root)?.permissions().mode() & 0o7777 != 0o1777 {
        return Ok(());
    }
    let mode = fs::metadata(destination).map_or(0o700, |it| it.permissions().mode() | 0o700);
    fs::set_permissions(root, fs::Permissions::from_mode(mode))
}
