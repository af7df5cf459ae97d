//! From an allocation to a mount on every node.

use std::time::Duration;

use super::asking::Round;
use super::{Phase, Supervisor};
use crate::Error;
use crate::job::brief::Brief;
use crate::job::launcher::Standing;
use crate::job::layout::{self, Layout, Node, Usage};
use crate::job::plan::{Plan, Role, Task};
use crate::job::protocol::{Answer, Facts, Order};
use crate::job::{Environment, Source, configuration, dataset};

/// Lets an agent that has given up say why before the supervisor gives up on it.
const ANSWER_MARGIN: Duration = Duration::from_secs(5);

impl Supervisor<'_, '_> {
    pub(super) fn bring_up(&mut self) -> Result<Environment, Error> {
        let (brief, facts) = self.survey()?;
        let nodes = self.describe(&brief, &facts)?;
        self.plan = self.lay_out(&brief, &nodes)?;
        self.plan.mount_on(&facts, &brief.mount);
        self.folder.write(&self.plan)?;

        let (limit, mut epoch) = (self.options.start_limit, 0);
        for role in [Role::Monitor, Role::Osd, Role::Proxy, Role::Mount] {
            let order = Order::Start { role, epoch, limit };
            for answer in self.ask(order, limit + ANSWER_MARGIN)?.into_values() {
                if let (Role::Monitor, Answer::Serving(latest)) = (role, answer) {
                    epoch = epoch.max(latest);
                }
            }
        }
        let preload = self.options.preload.as_deref();
        let environment = Environment::prepare(&brief, &self.folder, &self.crew.launcher, preload)?;
        self.stage_in()?;
        self.phase = Phase::Serving;
        Ok(environment)
    }

    /// Starts the agents, and returns what they find, in the order of the allocation.
    pub(super) fn survey(&mut self) -> Result<(Brief, Vec<(String, Facts)>), Error> {
        let launcher = &self.crew.launcher;
        let io_nodes = match (&self.options.source, &self.options.io_nodes) {
            (Source::Kept { .. }, _) => {
                self.plan = self.folder.read()?;
                self.plan.servers()
            }
            (_, Some(choice)) => launcher.select(choice)?,
            (_, None) => launcher.nodes(),
        };
        let brief = Brief::new(self.options, &self.folder, &io_nodes)?;
        self.folder.write(&brief)?;
        self.crew.launch(&self.folder)?;
        self.clock.grace = self.crew.launcher.grace();
        if brief.is_resumed || !self.options.stage_out.is_empty() {
            self.needs.time = self.crew.launcher.time_limit();
        }

        let mut answers = self.gather(&mut Round::new(0, self.options.start_limit))??;
        let launcher = &self.crew.launcher;
        let facts = launcher.nodes().into_iter().filter_map(|node| {
            let Answer::Surveyed(mut facts) = answers.remove(&node)? else { return None };
            let allotted = launcher.memory_bytes(&node, &facts).unwrap_or(u64::MAX);
            facts.memory_bytes = facts.memory_bytes.min(allotted);
            Some((node, facts))
        });
        let facts: Vec<_> = facts.collect();
        let servers = facts.iter().filter(|(node, _)| brief.is_io_node(node));
        self.needs.cpus = servers.map(|(_, facts)| facts.cpus).min();
        Ok((brief, facts))
    }

    fn describe(&self, brief: &Brief, facts: &[(String, Facts)]) -> Result<Vec<Node>, Error> {
        let addresses = layout::addresses(facts, brief.interface.is_some())?;
        let nodes = facts.iter().cloned().zip(addresses).map(|((name, facts), address)| {
            let usage = match brief.is_io_node(&name) {
                false => Usage::Compute,
                true if self.options.io_nodes.is_some() => Usage::Dedicated,
                true if brief.cores.is_some() => Usage::Divided,
                true => Usage::Shared,
            };
            Node { name, facts, address, usage }
        });
        Ok(nodes.collect())
    }

    /// Writes the configuration or the keys, and says which node runs which daemons.
    fn lay_out(&mut self, brief: &Brief, nodes: &[Node]) -> Result<Plan, Error> {
        let (source, counts) = (&self.options.source, &self.options.counts);
        let of = |layout: Layout| {
            Ok::<_, Error>((configuration::of_layout(&layout, brief, source)?, layout.plan()))
        };
        let (keys, plan) = match source {
            Source::Scratch(_) => of(Layout::of_scratch(nodes, counts)?)?,
            Source::Export(_) => of(Layout::of_export(nodes, counts))?,
            Source::Kept { .. } => {
                self.count_missing(nodes)?;
                (configuration::of_earlier_job(&self.folder)?, self.plan.clone())
            }
            Source::Dataset { name, key_life, .. } => {
                let plan = layout::dataset_plan(nodes, counts)?;
                let may_serve = self.delegate(name, *key_life, brief)?;
                return Ok(if may_serve { plan } else { Plan::default() });
            }
        };
        configuration::write(keys, nodes, self.options, &self.folder)?;
        Ok(plan)
    }

    /// Says whether the job may run proxies of its own.
    fn delegate(
        &mut self,
        name: &str,
        life: Option<Duration>,
        brief: &Brief,
    ) -> Result<bool, Error> {
        let time_left = match self.crew.launcher.standing() {
            Some(Standing::Running { time_left }) => time_left,
            Some(Standing::Ending) | None => None,
        };
        let life = life.unwrap_or(dataset::key_life(time_left));
        let refusal = dataset::delegate(name, life, brief, &self.folder)?;
        if let Some(cause) = &refusal {
            self.audience.say(format!("the job uses the cluster's own proxies: {cause}"));
        }
        Ok(refusal.is_none())
    }

    /// Kept data can do without as many nodes as it could while its job ran.
    fn count_missing(&mut self, nodes: &[Node]) -> Result<(), Error> {
        let mut missing = self.plan.servers();
        missing.retain(|name| !nodes.iter().any(|node| node.name == *name && node.facts.has_data));
        let lost = self.plan.daemons().filter(|(node, _)| missing.contains(node));
        self.losses.extend(lost.map(|(node, task): (&String, Task)| (node.clone(), task)));
        let lack = format!("the job lacks {}, or the data is gone from there", missing.join(","));
        if !self.plan.survives(&self.losses) {
            return Err(Error::Job(format!("cannot bring the scratch data up: {lack}")));
        }
        if !missing.is_empty() {
            self.audience.say(format!("{lack}; the other nodes' copies are used"));
        }
        Ok(())
    }
}
