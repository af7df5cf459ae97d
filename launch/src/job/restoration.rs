//! Giving a shell back the variables that `job start` has displaced.
//!
//! The record of them is a variable too, so it outlasts the job's folder and its supervisor.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{env, fmt};

use serde::{Deserialize, Serialize};

use super::environment::JOB_VARIABLE;
use super::rendezvous::Rendezvous;
use super::{Environment, control, program, protocol, quoted};
use crate::Error;

const RECORD_VARIABLE: &str = "PENSTOCK_DISPLACED";

#[derive(Serialize, Deserialize)]
struct Change {
    name: String,
    before: Option<OsString>,
    /// `None` for the record itself.
    after: Option<String>,
}

/// It displays as commands for a shell.
pub struct Restoration(Vec<Change>);

/// Adds the record of what `environment` displaces in this process's.
pub(super) fn record(mut environment: Environment) -> Environment {
    let change = |name: &str, after| Change { name: name.into(), before: env::var_os(name), after };
    let changes = environment.0.iter().map(|(name, value)| change(name, Some(value.clone())));
    let changes: Vec<_> = changes.chain([change(RECORD_VARIABLE, None)]).collect();
    environment.0.push((RECORD_VARIABLE.into(), protocol::line(&changes).trim_end().into()));
    environment
}

impl Restoration {
    /// If this process has the variables of a job that has ended, or of the one `stopped`. Those
    /// that the user has changed since are left alone.
    pub fn find(stopped: Option<&Path>) -> Option<Self> {
        let mut changes: Vec<Change> =
            serde_json::from_str(&env::var(RECORD_VARIABLE).ok()?).ok()?;
        let job =
            changes.iter().find(|it| it.name == JOB_VARIABLE)?.after.as_ref().map(Path::new)?;
        if stopped != Some(job) && Rendezvous::open(job).is_ok_and(|it| control::is_waiting(&it)) {
            return None;
        }
        changes.retain(|it| it.after.is_none() || it.after == env::var(&it.name).ok());
        Some(Self(changes))
    }

    /// Runs this process's command line anew, with the variables restored.
    pub fn begin_again(self) -> Result<(), Error> {
        let mut command = Command::new(program()?);
        command.args(env::args_os().skip(1)).env_remove(RECORD_VARIABLE);
        for Change { name, before, .. } in self.0 {
            match before {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        Err(Error::doing("leave an ended job's variables behind")(command.exec()))
    }
}

impl fmt::Display for Restoration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |Change { name, before, .. }: &Change| match before {
            Some(value) => format!("export {}={}", quoted(name), quoted(value)),
            None => format!("unset {}", quoted(name)),
        };
        f.write_str(&self.0.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}
