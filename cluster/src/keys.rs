//! Key files: making a cluster's first ones, and reading and writing any.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use penstock_auth::{Authority, Identity, Secret};
use tempfile::NamedTempFile;

use crate::config::key_file;
use crate::{Actor, Config, ConfigError, Protection, shown, text};

/// Daemons may be started together with the monitor that makes their keys.
const KEY_PATIENCE: Duration = Duration::from_secs(5);
const KEY_POLL: Duration = Duration::from_millis(5);

pub fn read(file: &Path) -> Result<Identity, ConfigError> {
    let refuse = |cause: String| ConfigError::of_file(file, cause);
    let text = text::read(file).map_err(|error| refuse(format!("cannot read the key: {error}")))?;
    if fs::metadata(file).is_ok_and(|file| file.permissions().mode() & 0o007 != 0) {
        let word = shown::word(file.as_os_str().as_encoded_bytes());
        return Err(refuse(format!("the key is open to every user; run `chmod -- o= {word}`")));
    }
    let identity = key_file::parse(file, &text)?;
    check_term(&identity).map_err(refuse).map(|()| identity)
}

/// The monitors would refuse it too, but cannot tell an ended key from a wrong clock.
fn check_term(Identity { name, cluster, warrant, .. }: &Identity) -> Result<(), String> {
    let ticket = warrant.as_ref().and_then(|warrant| cluster.verify(warrant).ok());
    let past_s = ticket.and_then(|ticket| {
        SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs().checked_sub(ticket.expires_s)
    });
    past_s.map_or(Ok(()), |past_s| {
        Err(format!(
            "this delegated key expired {past_s} s ago; make another with `penstock auth \
             delegate` and {name}'s own key, or give a job a longer --key-life"
        ))
    })
}

/// A key that is on the disk, for its owner alone, and does not yet have its name.
pub struct Draft {
    temporary: NamedTempFile,
    file: PathBuf,
}

impl Draft {
    pub fn write(file: &Path, identity: &Identity) -> io::Result<Self> {
        let mut temporary = NamedTempFile::new_in(folder_of(file))?;
        temporary.write_all(key_file::print(identity).as_bytes())?;
        temporary.as_file().sync_all()?;
        Ok(Self { temporary, file: file.into() })
    }

    /// It replaces whatever has the name.
    pub fn publish(self) -> io::Result<()> {
        self.temporary.persist(&self.file)?;
        File::open(folder_of(&self.file))?.sync_all()
    }
}

/// Makes the keys of a new cluster, all or none, unless `folder` holds something already. Returns
/// whether it did.
pub fn make_first(folder: &Path) -> io::Result<bool> {
    if fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some()) {
        return Ok(false);
    }
    fs::create_dir_all(folder_of(folder))?;
    let private = Permissions::from_mode(0o700);
    let draft = tempfile::Builder::new().permissions(private).tempdir_in(folder_of(folder))?;
    for identity in Authority::new(Secret::random()).first_identities() {
        Draft::write(&draft.path().join(format!("{}.key", identity.name)), &identity)?.publish()?;
    }
    match fs::rename(draft.path(), folder) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => Ok(false),
        outcome => outcome.and_then(|()| File::open(folder_of(folder))?.sync_all()).map(|()| true),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

impl Config {
    pub fn key_file(&self, actor: Actor) -> PathBuf {
        let usual = |name| self.security.keys.join(name);
        match actor {
            Actor::Monitor => usual("monitor.key"),
            Actor::Osd => usual("osd.key"),
            Actor::Proxy => usual("proxy.key"),
            Actor::Client => self.security.client_key.clone().unwrap_or_else(|| usual("admin.key")),
        }
    }

    /// For a process that may start with the cluster: blocks a little while, if its key is not there yet.
    pub fn await_key(&self, actor: Actor) {
        let (start, file) = (Instant::now(), self.key_file(actor));
        let is_missing = || matches!(file.try_exists(), Ok(false));
        while self.security.mode != Protection::None
            && is_missing()
            && start.elapsed() < KEY_PATIENCE
        {
            std::thread::sleep(KEY_POLL);
        }
    }
}
