//! The folder that all nodes of a job share, and that only its user can enter.
//!
//! Nobody polls it: a file is read only once a message has said that it is there, so a network file
//! system's caches cannot delay a job.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{env, io::Write};

use rustix::process::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::brief::Brief;
use super::plan::Plan;
use super::{Transfer, portable, protocol};
use crate::Error;
use crate::folder::CONFIG_FILE;

const PREFIX: &str = ".penstock-job-";
/// Has a file for each agent that is at work.
const PRESENT: &str = "present";

#[derive(Clone, Debug)]
pub(super) struct Rendezvous {
    path: PathBuf,
    id: String,
}

/// Something that the folder holds one of.
pub(super) trait Record: Serialize + DeserializeOwned {
    const FILE: &str;
}

impl Record for Brief {
    const FILE: &str = "brief.json";
}

impl Record for Plan {
    const FILE: &str = "plan.json";
}

/// The stage-out that is owed. While it is there, the scratch data is kept.
impl Record for Vec<Transfer> {
    const FILE: &str = "stage-out.json";
}

impl Rendezvous {
    /// Makes a new one in `parent`, or else in the first usual place that allows it.
    pub fn create(parent: Option<&Path>, allocation: &str) -> Result<Self, Error> {
        let id = format!("{allocation}-{:08x}", fastrand::u32(..));
        let mut outcome = Err(Error::Job("no folder can hold the job; give --rendezvous".into()));
        for parent in parents(parent) {
            let path = portable(&parent)?.join(format!("{PREFIX}{id}"));
            let made = DirBuilder::new().mode(0o700).create(&path);
            outcome = made.map_err(Error::at("make the rendezvous folder", &path)).map(|()| path);
            if outcome.is_ok() {
                break;
            }
        }
        Ok(Self { path: outcome?, id })
    }

    /// One that this user has made.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let path = portable(path)?;
        let owner = path.metadata().map_err(Error::at("open the job's folder", &path))?.uid();
        let id = path.file_name().and_then(|name| name.to_str()?.strip_prefix(PREFIX));
        match id.filter(|_| owner == geteuid().as_raw()) {
            Some(id) => Ok(Self { id: id.into(), path }),
            None => Err(Error::Job(format!(
                "{} is not the folder of a job of yours; those are named {PREFIX}*",
                path.display()
            ))),
        }
    }

    /// Those that `create` has made with these arguments.
    pub fn find(parent: Option<&Path>, allocation: &str) -> Vec<Self> {
        let entries = parents(parent).into_iter().flat_map(fs::read_dir).flatten().flatten();
        let start = format!("{PREFIX}{allocation}-");
        let ours = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&start));
        let mut found: Vec<_> = ours.flat_map(|entry| Self::open(&entry.path())).collect();
        found.sort_by(|a, b| a.id.cmp(&b.id));
        found.dedup_by(|a, b| a.id == b.id);
        found
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub fn config_file(&self) -> PathBuf {
        self.file(CONFIG_FILE)
    }

    /// Held by the supervisor. On a file system without locks, the stores' own locks must do.
    pub fn lock(&self) -> Result<File, Error> {
        let path = self.file("lock");
        let file = File::create(&path).map_err(Error::at("write", &path))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => Err(Error::Job(format!(
                "the job of {} is still running; let it end first",
                self.path.display()
            ))),
            Ok(()) | Err(TryLockError::Error(_)) => Ok(file),
        }
    }

    /// The file appears whole or not at all.
    pub fn put(&self, name: &str, text: &str, mode: u32) -> Result<(), Error> {
        let (draft, path) = (self.file(&format!("{name}.draft")), self.file(name));
        let written = || {
            let mut options = File::options();
            let mut file =
                options.write(true).create(true).truncate(true).mode(mode).open(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        };
        written().map_err(Error::at("write", &path))
    }

    pub fn write<R: Record>(&self, record: &R) -> Result<(), Error> {
        self.put(R::FILE, &protocol::line(record), 0o600)
    }

    pub fn read<R: Record>(&self) -> Result<R, Error> {
        let path = self.file(R::FILE);
        let read = || Ok(serde_json::from_slice(&fs::read(&path)?)?);
        read().map_err(Error::at("read", &path))
    }

    pub fn has<R: Record>(&self) -> Result<bool, Error> {
        let path = self.file(R::FILE);
        path.try_exists().map_err(Error::at("look for", &path))
    }

    pub fn erase<R: Record>(&self) -> Result<(), Error> {
        let path = self.file(R::FILE);
        unless_missing(fs::remove_file(&path)).map_err(Error::at("remove", &path))
    }

    pub fn arrive(&self, node: &str) -> Result<(), Error> {
        let present = self.file(PRESENT);
        let noted = fs::create_dir_all(&present).and_then(|()| fs::write(present.join(node), ""));
        noted.map_err(Error::at("write in", &self.path))
    }

    /// Says whether no other agent is left.
    pub fn leave(&self, node: &str) -> bool {
        let present = self.file(PRESENT);
        fs::remove_file(present.join(node)).and_then(|()| fs::remove_dir(present)).is_ok()
    }

    pub fn remove(&self) -> Result<(), Error> {
        unless_missing(fs::remove_dir_all(&self.path)).map_err(Error::at("remove", &self.path))
    }
}

pub(super) fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn parents(given: Option<&Path>) -> Vec<PathBuf> {
    match given {
        Some(parent) => vec![parent.into()],
        None => [env::home_dir(), env::current_dir().ok(), Some(env::temp_dir())]
            .into_iter()
            .flatten()
            .collect(),
    }
}
