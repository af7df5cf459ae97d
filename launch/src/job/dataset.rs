//! Fresh keys to one dataset of a permanent cluster, and the way to its key file if it is encrypted.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use penstock_cluster::{Config, Protection};

use super::brief::Brief;
use super::program;
use super::rendezvous::Rendezvous;
use crate::Error;

/// Beyond the time limit, for a job that is suspended or extended.
const KEY_MARGIN: Duration = Duration::from_secs(3600);
const KEY_LIFE_WITHOUT_LIMIT: Duration = Duration::from_secs(7 * 86_400);

pub(super) fn proxy_key(folder: &Rendezvous) -> PathBuf {
    folder.file("proxy.key")
}

pub(super) fn key_life(time_left: Option<Duration>) -> Duration {
    time_left.map_or(KEY_LIFE_WITHOUT_LIMIT, |left| left + KEY_MARGIN)
}

/// Makes the job's keys. Returns why it may not run proxies of its own, if so.
pub(super) fn delegate(
    name: &str,
    life: Duration,
    brief: &Brief,
    folder: &Rendezvous,
) -> Result<Option<String>, Error> {
    let refusal = match Config::load(&brief.config)?.security.mode {
        Protection::None => None,
        _ => make_keys(name, life, brief, folder)?,
    };
    link_key_file(name, brief).map(|()| refusal)
}

fn make_keys(
    name: &str,
    life: Duration,
    brief: &Brief,
    folder: &Rendezvous,
) -> Result<Option<String>, Error> {
    let refusal = |access: &str, key: PathBuf| {
        let mut command = command(brief)?;
        command.args(["auth", "delegate", "--dataset", name, "--access", access]);
        command.args(["--for", &format!("{}s", life.as_secs())]).arg("--out").arg(key);
        let output = command.output().map_err(Error::doing("run \"penstock auth delegate\""))?;
        Ok::<_, Error>(complaint(&output))
    };
    let access = if brief.read_only { "read" } else { "write" };
    match refusal(access, brief.key.clone())? {
        Some(cause) => Err(Error::Job(format!("cannot {access} the dataset {name}: {cause}"))),
        None => refusal("serve", proxy_key(folder)),
    }
}

/// Puts a link where the job's mounts and ranks will look. The secret itself is copied nowhere.
fn link_key_file(name: &str, brief: &Brief) -> Result<(), Error> {
    let output = command(brief)?.args(["fs", "key", "--", name]).output();
    let output = output.map_err(Error::doing("run \"penstock fs key\""))?;
    if let Some(cause) = complaint(&output) {
        return Err(Error::Job(cause));
    }
    let Some(file) = output.stdout.strip_suffix(b"\n") else { return Ok(()) };
    let link = brief.load_config()?.dataset_key_file(name);
    let made = link.parent().map_or(Ok(()), fs::create_dir_all);
    made.and_then(|()| symlink(OsStr::from_bytes(file), &link)).map_err(Error::at("make", &link))
}

/// This binary, with the user's own keys.
fn command(brief: &Brief) -> Result<Command, Error> {
    let mut command = Command::new(program()?);
    command.arg("--config").arg(&brief.config).stdin(Stdio::null());
    Ok(command)
}

fn complaint(output: &Output) -> Option<String> {
    let said = String::from_utf8_lossy(&output.stderr);
    (!output.status.success()).then(|| said.trim().trim_start_matches("penstock: ").into())
}
