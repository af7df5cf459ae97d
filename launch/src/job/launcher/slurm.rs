//! Agents as steps of the Slurm job that this process is in.

use std::env;
use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use super::{Inquiry, Launch, Needs, Standing, node_list};
use crate::Error;
use crate::job::quoted;

pub(super) const NODE_VARIABLE: &str = "SLURMD_NODENAME";

/// `srun` reads its flags from such variables too, and they describe the user's steps.
const FOREIGN_PREFIXES: &[&str] = &["SLURM_", "SRUN_", "PMI_", "PMIX_", "OMPI_"];
/// These only lead to the controller.
const NEEDED_VARIABLES: &[&str] =
    &["SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_WORKING_CLUSTER", "SLURM_JWT"];

/// Asked for to fetch kept data, if the job's own time limit is not known.
const RESCUE_TIME: &str = "1:00:00";

const STEP_FLAGS: &[&str] = &[
    "--job-name=penstock",
    "--ntasks-per-node=1",
    // The step may use all that the job has, and takes nothing from the other steps.
    "--overlap",
    "--whole",
    "--mem=0",
    "--gres=none",
    "--cpu-bind=none",
    "--mpi=none",
    // When one agent ends, Slurm must not kill the others before they have cleared their nodes.
    "--kill-on-bad-exit=0",
    "--wait=0",
    "--no-kill",
    "--input=all",
    "--export=ALL",
    "--chdir=/",
    "--quiet",
];

pub(in crate::job) struct Allocation {
    id: String,
    /// One, unless the job is heterogeneous.
    components: Vec<Component>,
}

struct Component {
    nodes: Vec<String>,
    partition: Option<String>,
    node_mib: Option<u64>,
    cpu_mib: Option<u64>,
}

pub(super) fn job_id() -> Option<String> {
    env::var("SLURM_JOB_ID").ok().filter(|id| id.parse::<u64>().is_ok())
}

impl Allocation {
    pub fn from_environment(id: String) -> Result<Self, Error> {
        if number("SLURM_STEP_NUM_TASKS").is_some_and(|tasks| tasks > 1) {
            return Err(Error::Options(
                "srun has started this command once for each task; run it once, with srun inside: \
                 penstock job run ... -- srun PROGRAM"
                    .into(),
            ));
        }
        let components = match number("SLURM_HET_SIZE") {
            Some(size @ 2..) => {
                (0..size).map(|group| Component::read(&format!("_HET_GROUP_{group}"))).collect()
            }
            _ => Component::read("").map(|only| vec![only]),
        };
        Ok(Self { id, components: components? })
    }

    /// Components may share a node, which then counts for the first.
    pub fn nodes(&self) -> Vec<String> {
        let mut nodes: Vec<String> = Vec::new();
        for node in self.components.iter().flat_map(|component| &component.nodes) {
            if !nodes.contains(node) {
                nodes.push(node.clone());
            }
        }
        nodes
    }

    pub fn group(&self, group: usize) -> Result<Vec<String>, Error> {
        let nodes = self.components.get(group).map(|component| component.nodes.clone());
        nodes.ok_or_else(|| {
            Error::Options(format!(
                "--io-group {group} names no component of this job, whose last is {}; ask for one \
                 with \"#SBATCH hetjob\"",
                self.components.len() - 1
            ))
        })
    }

    fn group_of(&self, node: &str) -> Option<usize> {
        self.components.iter().position(|component| component.nodes.iter().any(|it| it == node))
    }

    /// One step for each component.
    pub fn steps(&self, nodes: &[String], words: &[OsString]) -> Vec<Launch> {
        let step = |group| {
            let ours = nodes.iter().filter(|node| self.group_of(node) == Some(group));
            let nodes: Vec<_> = ours.cloned().collect();
            let mut command = client("srun");
            command.env("SLURM_JOB_ID", &self.id).args(STEP_FLAGS);
            command.args((self.components.len() > 1).then(|| format!("--het-group={group}")));
            command.args(["--nodes", "--ntasks"].map(|flag| format!("{flag}={}", nodes.len())));
            command.arg(format!("--nodelist={}", nodes.join(","))).args(words);
            (!nodes.is_empty()).then_some(Launch { command, nodes })
        };
        (0..self.components.len()).filter_map(step).collect()
    }

    pub fn squeue(&self, format: &str) -> Command {
        let mut command = client("squeue");
        command.args(["--noheader", "--states=all", "--format", format, "--jobs", &self.id]);
        command
    }

    pub fn time_limit(&self) -> Option<String> {
        let answer = ask(self.squeue("%l"))?;
        let limit = answer.split_whitespace().next()?;
        (limit == "UNLIMITED" || limit.contains(':')).then(|| limit.into())
    }

    pub fn memory_bytes(&self, node: &str, cpus: usize) -> Option<u64> {
        let Component { node_mib, cpu_mib, .. } = self.components[self.group_of(node)?];
        let mib = node_mib.or(cpu_mib.map(|mib| mib.saturating_mul(cpus as u64)));
        // Zero means all of the node's.
        mib.filter(|&mib| mib > 0).map(|mib| mib.saturating_mul(1 << 20))
    }

    /// The command that allocates these nodes again, up to the command to run there.
    pub fn salloc(&self, nodes: &[String], needs: &Needs) -> String {
        let mut line = format!("salloc --nodes={} --nodelist={}", nodes.len(), nodes.join(","));
        line.push_str(" --no-kill --ntasks-per-node=1");
        let group = nodes.first().and_then(|node| self.group_of(node)).unwrap_or(0);
        let Component { partition, node_mib, cpu_mib, .. } = &self.components[group];
        let node_mib = node_mib.or(cpu_mib.zip(needs.cpus).map(|(mib, cpus)| mib * cpus as u64));
        for (flag, value) in [
            ("cpus-per-task", needs.cpus.map(|cpus| cpus.to_string())),
            ("time", Some(needs.time.clone().unwrap_or(RESCUE_TIME.into()))),
            ("partition", partition.clone()),
            ("account", env::var("SLURM_JOB_ACCOUNT").ok()),
            ("mem", node_mib.map(|mib| format!("{mib}M"))),
        ] {
            line.extend(value.map(|value| format!(" --{flag}={}", quoted(value))));
        }
        line
    }
}

impl Component {
    fn read(suffix: &str) -> Result<Self, Error> {
        let name = format!("SLURM_JOB_NODELIST{suffix}");
        let list = env::var(&name).map_err(|_| {
            Error::Options(format!(
                "SLURM_JOB_ID is set and {name} is not; run this under sbatch or salloc, or unset it"
            ))
        })?;
        Ok(Self {
            nodes: node_list::expand(&list)?,
            partition: env::var(format!("SLURM_JOB_PARTITION{suffix}")).ok(),
            node_mib: number(&format!("SLURM_MEM_PER_NODE{suffix}")),
            cpu_mib: number(&format!("SLURM_MEM_PER_CPU{suffix}")),
        })
    }
}

/// Reads a line such as `srun: error: n[2-3]: tasks 1-2: Killed`.
pub(super) fn ended_nodes(line: &str) -> Vec<String> {
    let said = line.strip_prefix("srun: error: ").unwrap_or_default();
    let list = said.split_once(": task").map(|(list, _)| list);
    let list = list.or(said.strip_prefix("Node failure on "));
    list.and_then(|list| node_list::expand(list).ok()).unwrap_or_default()
}

pub(super) fn kill_wait() -> Option<Duration> {
    let mut command = client("scontrol");
    command.args(["show", "config"]);
    let settings = ask(command)?;
    let value = settings.lines().find_map(|line| line.strip_prefix("KillWait"))?;
    value.split_whitespace().find_map(|word| word.parse().ok()).map(Duration::from_secs)
}

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok()?.parse().ok()
}

fn client(program: &str) -> Command {
    let mut command = Command::new(program);
    for name in env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let is_foreign = FOREIGN_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
        if is_foreign && !NEEDED_VARIABLES.contains(&name.as_str()) || name.starts_with("SQUEUE_") {
            command.env_remove(name);
        }
    }
    command
}

fn ask(command: Command) -> Option<String> {
    Inquiry::start(command).ok()?.wait()
}

/// `squeue` gives a line for each component, and the first to end ends the job.
pub(in crate::job) fn parse_standing(lines: &str) -> Option<Standing> {
    let rows: Vec<_> = lines.lines().filter_map(|line| line.trim().split_once(' ')).collect();
    let goes_on =
        |state| ["RUNNING", "SUSPENDED", "CONFIGURING", "RESIZING", "SIGNALING"].contains(state);
    match rows.iter().all(|(state, _)| goes_on(state)) {
        _ if rows.is_empty() => None,
        true => Some(Standing::Running {
            time_left: rows.iter().filter_map(|(_, left)| parse_time_left(left)).min(),
        }),
        false => Some(Standing::Ending),
    }
}

/// Reads `[[DAYS-]HOURS:]MINUTES:SECONDS`. A job that is over its limit has `INVALID`.
fn parse_time_left(text: &str) -> Option<Duration> {
    if text == "INVALID" {
        return Some(Duration::ZERO);
    }
    let parts = text.rsplit([':', '-']).zip([1, 60, 3600, 86_400]);
    let seconds = parts.map(|(part, unit_s)| Some(u64::from(part.parse::<u32>().ok()?) * unit_s));
    seconds.sum::<Option<u64>>().map(Duration::from_secs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_component_with_least_time_decides() {
        let running =
            |left: Option<u64>| Standing::Running { time_left: left.map(Duration::from_secs) };
        assert_eq!(parse_standing("RUNNING 1-02:03:04\n"), Some(running(Some(93_784))));
        assert_eq!(parse_standing("RUNNING UNLIMITED\nRUNNING 0:59\n"), Some(running(Some(59))));
        assert_eq!(parse_standing("RUNNING UNLIMITED\n"), Some(running(None)));
        assert_eq!(parse_standing("RUNNING 5:00\nCOMPLETING 5:00\n"), Some(Standing::Ending));
        assert_eq!(parse_standing(""), None);
    }
}
