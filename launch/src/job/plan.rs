//! Which node runs what.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::pattern;
use super::protocol::Facts;

/// A process that an agent keeps for the length of the job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Task {
    Monitor(u32),
    Osd(u32),
    Proxy(u32),
    /// One that a permanent cluster's monitors give an id.
    DatasetProxy(SocketAddr),
    Mount,
    /// The one for the stage-out, whose path the application does not know.
    StagingMount,
}

/// In the order that they start in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Role {
    Monitor,
    Osd,
    Proxy,
    Mount,
}

impl Task {
    pub fn role(self) -> Role {
        match self {
            Self::Monitor(_) => Role::Monitor,
            Self::Osd(_) => Role::Osd,
            Self::Proxy(_) | Self::DatasetProxy(_) => Role::Proxy,
            Self::Mount | Self::StagingMount => Role::Mount,
        }
    }
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Monitor(id) => write!(f, "mon.{id}"),
            Self::Osd(id) => write!(f, "osd.{id}"),
            Self::Proxy(id) => write!(f, "proxy.{id}"),
            Self::DatasetProxy(_) => f.write_str("proxy"),
            Self::Mount => f.write_str("mount"),
            Self::StagingMount => f.write_str("staging-mount"),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Plan {
    pub tasks: BTreeMap<String, Vec<Task>>,
    /// How many failure domains the data can do without.
    pub spare_domains: usize,
    /// Otherwise each node is one.
    pub is_each_osd_a_domain: bool,
}

/// The tasks that have ended, each with its node.
pub(super) type Losses = BTreeSet<(String, Task)>;

impl Plan {
    pub fn add(&mut self, node: &str, task: Task) {
        self.tasks.entry(node.into()).or_default().push(task);
    }

    /// Gives every node a mount, in place of any before. Nodes that are one machine share one if
    /// they have the same path for it.
    pub fn mount_on(&mut self, facts: &[(String, Facts)], path: &std::path::Path) {
        self.tasks.values_mut().for_each(|tasks| tasks.retain(|&task| task != Task::Mount));
        self.tasks.retain(|_, tasks| !tasks.is_empty());
        let mut places = BTreeSet::<(&str, u64, PathBuf)>::new();
        for (node, facts) in facts {
            if places.insert((&facts.machine, facts.mount_namespace, pattern::expand(path, node))) {
                self.add(node, Task::Mount);
            }
        }
    }

    pub fn on(&self, node: &str) -> impl Iterator<Item = Task> {
        self.tasks.get(node).into_iter().flatten().copied()
    }

    pub fn daemons(&self) -> impl Iterator<Item = (&String, Task)> {
        let all = self.tasks.keys().flat_map(|node| self.on(node).map(move |task| (node, task)));
        all.filter(|&(_, task)| task != Task::Mount)
    }

    /// The nodes that have daemons.
    pub fn servers(&self) -> Vec<String> {
        let nodes: BTreeSet<_> = self.daemons().map(|(node, _)| node.clone()).collect();
        nodes.into_iter().collect()
    }

    /// Whether the file system can still be read. A dataset has its cluster's proxies to fall back on.
    pub fn survives(&self, losses: &Losses) -> bool {
        let lost_and_all = |is_kind: fn(Task) -> bool| {
            let lost = losses.iter().filter(|&&(_, task)| is_kind(task)).count();
            (lost, self.daemons().filter(|&(_, task)| is_kind(task)).count())
        };
        let (lost_monitors, monitors) = lost_and_all(|task| matches!(task, Task::Monitor(_)));
        let (lost_proxies, proxies) = lost_and_all(|task| matches!(task, Task::Proxy(_)));
        let domains: BTreeSet<_> = losses
            .iter()
            .filter(|(_, task)| task.role() == Role::Osd)
            .map(|(node, task)| (node, self.is_each_osd_a_domain.then_some(task)))
            .collect();
        (lost_monitors == 0 || 2 * lost_monitors < monitors)
            && (lost_proxies == 0 || lost_proxies < proxies)
            && domains.len() <= self.spare_domains
    }
}
