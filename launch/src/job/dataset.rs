//! Fresh keys to one dataset of a permanent cluster.

use std::path::PathBuf;
use std::process::{Command, Stdio};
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
    if Config::load(&brief.config)?.security.mode == Protection::None {
        return Ok(None);
    }
    let refusal = |access: &str, key: PathBuf| {
        let mut command = Command::new(program()?);
        command.args(["auth", "delegate", "--dataset", name, "--access", access]);
        command.args(["--for", &format!("{}s", life.as_secs())]).arg("--out").arg(key);
        command.arg("--config").arg(&brief.config).stdin(Stdio::null());
        let output = command.output().map_err(Error::doing("run \"penstock auth delegate\""))?;
        let said = String::from_utf8_lossy(&output.stderr);
        let cause = said.trim().trim_start_matches("penstock: ").to_owned();
        Ok::<_, Error>((!output.status.success()).then_some(cause))
    };
    let access = if brief.read_only { "read" } else { "write" };
    match refusal(access, brief.key.clone())? {
        Some(cause) => Err(Error::Job(format!("cannot {access} the dataset {name}: {cause}"))),
        None => refusal("serve", proxy_key(folder)),
    }
}
