//! How a job's command and its ranks find the storage.

use std::path::Path;
use std::{env, fmt};

use penstock_cluster::KEY_VARIABLE;
use rustix::process::Pid;
use rustix::thread::sched_setaffinity;
use serde::{Deserialize, Serialize};

use super::brief::Brief;
use super::launcher::Launcher;
use super::rendezvous::Rendezvous;
use super::{cores, program, quoted};
use crate::Error;

pub(super) const JOB_VARIABLE: &str = "PENSTOCK_JOB";
const MOUNT_VARIABLE: &str = "PENSTOCK_MOUNT";
const PRELOAD_VARIABLE: &str = "LD_PRELOAD";
const PROLOG_VARIABLE: &str = "SLURM_TASK_PROLOG";
/// Names files of `-x` flags for Open MPI's `mpirun`, which passes no other variable to other hosts.
const TUNING_VARIABLE: &str = "OMPI_MCA_mca_base_envar_file_prefix";

/// Variables and their values. It displays as commands for a shell.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Environment(pub Vec<(String, String)>);

impl Environment {
    pub(super) fn prepare(
        brief: &Brief,
        folder: &Rendezvous,
        launcher: &Launcher,
        preload: Option<&Path>,
    ) -> Result<Self, Error> {
        let nodes = launcher.nodes();
        let mount = brief.link().filter(|_| nodes.len() > 1);
        let mut all = Self::default();
        all.set(MOUNT_VARIABLE, mount.unwrap_or_else(|| brief.mount_on(&nodes[0])));
        all.set("PENSTOCK_CONFIG", &brief.config);
        all.set(KEY_VARIABLE, &brief.key);
        all.set(JOB_VARIABLE, folder.path());
        all.set("PENSTOCK_IO_NODES", brief.io_nodes.join(","));
        if let Some(name) = &brief.dataset {
            all.set("PENSTOCK_DATASET", name);
        }
        if let Some(library) = preload {
            all.add_preload(library);
        }
        match launcher {
            Launcher::Slurm(_) if brief.link().is_some() || brief.cores.is_some() => {
                all.add_task_prolog(folder)?
            }
            Launcher::Hosts(_) => all.add_tuning_file(folder)?,
            Launcher::Slurm(_) | Launcher::Local(_) => {}
        }
        Ok(all)
    }

    fn set(&mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) {
        self.0.push((name.into(), value.as_ref().to_string_lossy().into()));
    }

    /// After the user's own libraries, so that a profiler among them still sees every call.
    fn add_preload(&mut self, library: &Path) {
        let own = env::var(PRELOAD_VARIABLE).ok().filter(|own| !own.is_empty());
        let own = own.map(|own| own + ":").unwrap_or_default();
        self.set(PRELOAD_VARIABLE, format!("{own}{}", library.display()));
    }

    /// Has Slurm run [`enter_task`] before each task, and then any prolog that the user had.
    fn add_task_prolog(&mut self, folder: &Rendezvous) -> Result<(), Error> {
        let enter = format!("{} job enter-task {}", quoted(program()?), quoted(folder.path()));
        let own = env::var_os(PROLOG_VARIABLE).map(quoted).unwrap_or_default();
        folder.put("task-prolog", &format!("#!/bin/sh\n{enter}\n{own}\n"), 0o700)?;
        self.set(PROLOG_VARIABLE, folder.file("task-prolog"));
        Ok(())
    }

    fn add_tuning_file(&mut self, folder: &Rendezvous) -> Result<(), Error> {
        let flags: String = self.0.iter().map(|(name, _)| format!("-x {name}\n")).collect();
        folder.put("mpirun.tune", &flags, 0o600)?;
        let own = env::var(TUNING_VARIABLE).map(|files| files + ",").unwrap_or_default();
        self.set(TUNING_VARIABLE, format!("{own}{}", folder.file("mpirun.tune").display()));
        Ok(())
    }
}

impl fmt::Display for Environment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let export = |(name, value): &(String, String)| format!("export {name}={}", quoted(value));
        f.write_str(&self.0.iter().map(export).collect::<Vec<_>>().join("\n"))
    }
}

/// Slurm's task prolog. Moves the task off the daemons' cores, and returns the line that tells it
/// where its own node's mount is.
pub fn enter_task(folder: &Path, node: &str, task: i32) -> Result<String, Error> {
    let folder = Rendezvous::open(folder)?;
    let brief: Brief = folder.read()?;
    if let Some(task) = Pid::from_raw(task.max(0))
        && let Some(cpus) = cores::left_to_ranks(Some(task), &folder, node)
    {
        sched_setaffinity(Some(task), &cpus)
            .map_err(|errno| Error::doing("move the task off the daemons' cores")(errno.into()))?;
    }
    // Slurm takes the rest of the line as it is, so it is not quoted.
    Ok(format!("export {MOUNT_VARIABLE}={}", brief.mount_on(node).display()))
}
