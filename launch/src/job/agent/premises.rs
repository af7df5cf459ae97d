//! All that a job makes in a node's own file tree.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::process::geteuid;

use super::bare_point::BarePoint;
use crate::Error;
use crate::job::brief::Brief;
use crate::job::plan::Task;
use crate::job::rendezvous::unless_missing;

/// In a store, it tells a site's epilog to leave the store alone.
const KEPT_FILE: &str = "KEPT";

pub(super) struct Premises {
    pub brief: Brief,
    node: String,
    /// Whether the stores outlive the job.
    pub is_keeping: bool,
    pub bare_point: Option<BarePoint>,
    /// Folders that the user named and that were missing, outermost first.
    made: Vec<PathBuf>,
}

impl Premises {
    pub fn new(brief: Brief, node: &str) -> Self {
        let is_keeping = brief.is_resumed;
        Self { is_keeping, brief, node: node.into(), bare_point: None, made: Vec::new() }
    }

    pub fn mount_point(&self) -> PathBuf {
        self.brief.mount_on(&self.node)
    }

    pub fn has_data(&self) -> bool {
        self.brief.stores(&self.node).iter().all(|store| is_own(store))
    }

    /// A job that resumes makes none, so that it cannot take a blank drive for the one that it had.
    pub fn make_stores(&mut self) -> Result<(), Error> {
        if self.brief.is_resumed {
            return Ok(());
        }
        for store in self.brief.stores(&self.node) {
            let drive = store.parent().unwrap_or(&store);
            let made = self.make_missing(drive).and_then(|()| make_private(&store));
            made.map_err(Error::at("keep scratch data in", drive))?;
        }
        Ok(())
    }

    pub fn make_mount_point(&mut self) -> Result<(), Error> {
        let point = self.mount_point();
        penstock_mount::clear_dead(&point)?;
        let made = match self.brief.has_usual_mount() {
            true => make_private(&point),
            false => self.make_missing(&point),
        };
        // An agent that was killed may have left it sealed.
        if is_own(&point) && point.metadata().is_ok_and(|it| it.mode() & 0o777 == 0) {
            let _ = fs::set_permissions(&point, Permissions::from_mode(0o700));
        }
        let is_made = self.brief.has_usual_mount() || self.made.contains(&point);
        let opened = made.and_then(|()| BarePoint::open(&point, is_made));
        self.bare_point = Some(opened.map_err(Error::at("make the mount point", &point))?);
        Ok(())
    }

    pub fn staging_point(&self) -> PathBuf {
        self.brief.point_of(Task::StagingMount, &self.node)
    }

    pub fn make_staging_point(&self) -> Result<(), Error> {
        let point = self.staging_point();
        penstock_mount::clear_dead(&point)?;
        make_private(&point).map_err(Error::at("make the mount point", &point))
    }

    /// Of nodes that share a file tree, the first makes it.
    pub fn make_link(&self) -> Result<(), Error> {
        let Some(link) = self.brief.link() else { return Ok(()) };
        unless_own(symlink(self.mount_point(), &link), &link).map_err(Error::at("make", &link))
    }

    pub fn keep(&mut self) -> Result<(), Error> {
        self.is_keeping = true;
        let stores = self.brief.stores(&self.node).into_iter().filter(|store| is_own(store));
        stores.map(|store| store.join(KEPT_FILE)).try_for_each(|mark| {
            fs::write(&mark, "A stage-out is owed.\n").map_err(Error::at("write", &mark))
        })
    }

    pub fn discard(&mut self) -> Result<(), Error> {
        self.is_keeping = false;
        let mut stores = self.brief.stores(&self.node).into_iter().filter(|store| is_own(store));
        stores.try_for_each(|store| {
            unless_missing(fs::remove_dir_all(&store)).map_err(Error::at("remove", &store))
        })
    }

    /// Call it once the daemons and the mount's process have ended.
    pub fn clear(&mut self) -> Result<(), Error> {
        let unmounted = penstock_mount::clear_dead(&self.mount_point())
            .and(penstock_mount::clear_dead(&self.staging_point()));
        // An epilog counts the age of kept data from the mark's last writing.
        let settled = if self.is_keeping { self.keep() } else { self.discard() };
        self.bare_point = None;
        // These stay if they are in use or hold anything, and another node may have been first.
        if let Some(link) = self.brief.link() {
            let _ = fs::remove_file(link);
        }
        let usual = self.brief.has_usual_mount().then(|| self.mount_point());
        for folder in self.made.iter().chain(&usual).chain([&self.staging_point()]).rev() {
            let _ = fs::remove_dir(folder);
        }
        settled.and(unmounted.map_err(Error::from))
    }

    fn make_missing(&mut self, folder: &Path) -> io::Result<()> {
        let missing: Vec<_> = folder.ancestors().take_while(|it| !it.exists()).collect();
        self.made.extend(missing.into_iter().rev().map(PathBuf::from));
        fs::create_dir_all(folder)
    }
}

/// Such names are in folders that anyone may write to, so one that exists must be this user's.
fn make_private(folder: &Path) -> io::Result<()> {
    unless_own(DirBuilder::new().mode(0o700).create(folder), folder)
}

fn unless_own(outcome: io::Result<()>, path: &Path) -> io::Result<()> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && is_own(path) => Ok(()),
        outcome => outcome,
    }
}

fn is_own(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.uid() == geteuid().as_raw())
}
