//! The ways to run one agent on each node of a job: all that differs between Slurm, a host file and
//! this machine alone.

mod hosts;
mod inquiry;
mod node_list;
mod slurm;

use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use self::hosts::Hosts;
pub use self::hosts::parse as parse_hosts;
pub(super) use self::inquiry::Inquiry;
pub use self::node_list::expand as expand_node_list;
use self::slurm::Allocation;
pub(super) use self::slurm::parse_standing;
use super::protocol::Facts;
use super::{IoNodes, Options};
use crate::Error;

/// How long the storage outlives a SIGTERM where no scheduler sets a limit. Slurm's default.
const DEFAULT_GRACE: Duration = Duration::from_secs(30);

pub(super) enum Launcher {
    Slurm(Allocation),
    Hosts(Hosts),
    /// With this machine's name.
    Local(String),
}

/// A process whose standard streams lead to the agents of some nodes.
pub(super) struct Launch {
    pub command: Command,
    pub nodes: Vec<String>,
}

/// What the scheduler says of the job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Running { time_left: Option<Duration> },
    Ending,
}

/// What to ask a scheduler for, to bring kept data up again.
#[derive(Default)]
pub(super) struct Needs {
    /// On each node.
    pub cpus: Option<usize>,
    /// As the scheduler writes it.
    pub time: Option<String>,
}

/// Names this allocation among the user's others.
pub(super) fn allocation_name() -> String {
    slurm::job_id().unwrap_or("local".into())
}

impl Launcher {
    pub fn choose(options: &Options) -> Result<Self, Error> {
        Ok(match (&options.hostfile, slurm::job_id()) {
            (Some(file), _) => Self::Hosts(Hosts::read(file, &options.remote_shell)?),
            (None, Some(id)) => Self::Slurm(Allocation::from_environment(id)?),
            (None, None) => Self::Local(hosts::own_name()),
        })
    }

    /// There is at least one, and none twice.
    pub fn nodes(&self) -> Vec<String> {
        match self {
            Self::Slurm(allocation) => allocation.nodes(),
            Self::Hosts(hosts) => hosts.names.clone(),
            Self::Local(name) => vec![name.clone()],
        }
    }

    /// The name of the node that this process is on, which need not be one of the job's.
    pub fn own_node(&self) -> String {
        std::env::var(slurm::NODE_VARIABLE).unwrap_or_else(|_| hosts::own_name())
    }

    pub fn select(&self, choice: &IoNodes) -> Result<Vec<String>, Error> {
        let (nodes, chosen) = match (choice, self) {
            (IoNodes::Listed(list), _) => (self.nodes(), node_list::expand(list)?),
            (&IoNodes::HetGroup(group), Self::Slurm(allocation)) => return allocation.group(group),
            (IoNodes::HetGroup(_), _) => {
                return Err(Error::Options("--io-group needs a heterogeneous Slurm job".into()));
            }
        };
        let as_spelled_here = |name: &String| {
            nodes.iter().find(|node| node.eq_ignore_ascii_case(name)).cloned().ok_or_else(|| {
                Error::Options(format!(
                    "the IO node {name} is not one of the job's nodes, which are {}",
                    nodes.join(",")
                ))
            })
        };
        chosen.iter().map(as_spelled_here).collect()
    }

    /// Runs `words` once on each of `nodes`, with the node's name in `--node` or the environment.
    pub fn launches(&self, nodes: &[String], words: &[OsString]) -> Vec<Launch> {
        match self {
            Self::Slurm(allocation) => allocation.steps(nodes, words),
            Self::Hosts(hosts) => nodes.iter().map(|node| hosts.launch(node, words)).collect(),
            Self::Local(name) => vec![hosts::launch_here(name, words)],
        }
    }

    /// The nodes whose agents have ended, if this line of a launch's standard error says so.
    pub fn ended_nodes(&self, line: &str) -> Vec<String> {
        match self {
            Self::Slurm(_) => slurm::ended_nodes(line),
            Self::Hosts(_) | Self::Local(_) => Vec::new(),
        }
    }

    pub fn has_scheduler(&self) -> bool {
        matches!(self, Self::Slurm(_))
    }

    /// The command whose output [`parse_standing`] reads, if there is a scheduler.
    pub fn standing_question(&self) -> Option<Command> {
        match self {
            Self::Slurm(allocation) => Some(allocation.squeue("%T %L")),
            Self::Hosts(_) | Self::Local(_) => None,
        }
    }

    /// Waits for the answer. `None` without a scheduler, or if it gives none.
    pub fn standing(&self) -> Option<Standing> {
        parse_standing(&Inquiry::start(self.standing_question()?).ok()?.wait()?)
    }

    /// Likewise.
    pub fn time_limit(&self) -> Option<String> {
        match self {
            Self::Slurm(allocation) => allocation.time_limit(),
            Self::Hosts(_) | Self::Local(_) => None,
        }
    }

    /// The time from SIGTERM to SIGKILL.
    pub fn grace(&self) -> Duration {
        match self {
            Self::Slurm(_) => slurm::kill_wait().unwrap_or(DEFAULT_GRACE),
            Self::Hosts(_) | Self::Local(_) => DEFAULT_GRACE,
        }
    }

    /// The job's memory on a node, if that is less than all of it.
    pub fn memory_bytes(&self, node: &str, facts: &Facts) -> Option<u64> {
        match self {
            Self::Slurm(allocation) => allocation.memory_bytes(node, facts.cpus),
            Self::Hosts(_) | Self::Local(_) => None,
        }
    }

    /// The command line that runs `job_run`, another, on these nodes later.
    pub fn again(&self, nodes: &[String], needs: &Needs, job_run: &str) -> String {
        match self {
            Self::Slurm(allocation) => format!("{} {job_run}", allocation.salloc(nodes, needs)),
            Self::Hosts(hosts) => format!("{job_run} {}", hosts.flags()),
            Self::Local(_) => job_run.into(),
        }
    }
}
