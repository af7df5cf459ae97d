//! `penstock scrub`

use anyhow::{Result, ensure};
use futures::{StreamExt, stream};
use penstock_client::Objects;
use penstock_cluster::{Condition, Config, GroupId, Size};
use penstock_liop::{Depth, ScrubTally};
use serde_json::{Value, json};

use crate::auth::Holder;
use crate::session::with_objects;
use crate::{group, output};

const GROUPS_AT_ONCE: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// Only this pool [default: every pool]
    pool: Option<String>,
    /// Also read all data, and check it against its checksums and the other copies
    #[arg(long)]
    deep: bool,
    /// Only this group, such as 1.17, or 1.17/2 for one role of a PROAR group
    #[arg(long)]
    group: Option<GroupId>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default)]
struct Findings {
    scrubbed: u64,
    tally: ScrubTally,
    /// The groups that need attention, and why.
    problems: Vec<(GroupId, String)>,
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    let depth = if args.deep { Depth::Deep } else { Depth::Light };
    let mut findings = with_objects(config, async |objects, _| {
        if let Some(holder) = Holder::of(config, &objects.monitors().map()) {
            return Err(holder.lacks_role("scrub"));
        }
        let mut groups = group::select(&objects.monitors().map(), args.pool.as_deref())?;
        if let Some(only) = args.group {
            ensure!(
                objects.monitors().map().pool(only.pool).is_some_and(|pool| pool.has(only)),
                "there is no such group as {only}; \"penstock group ls --all\" lists them"
            );
            ensure!(
                groups.contains(&only),
                "the group {only} is in another pool; leave the pool's name out"
            );
            groups = vec![only];
        }
        let outcomes = stream::iter(groups)
            .map(async |group| (group, scrub(&objects, group, depth).await))
            .buffer_unordered(GROUPS_AT_ONCE);
        Ok(outcomes.fold(Findings::default(), async |all, (group, one)| all.with(group, one)).await)
    })?;
    findings.problems.sort();
    if args.json { output::json(&findings.to_json()) } else { findings.print() }?;
    let problems = findings.problems.len();
    ensure!(problems == 0, "groups that could not be scrubbed or repaired: {problems}");
    Ok(())
}

async fn scrub(objects: &Objects, group: GroupId, depth: Depth) -> Result<ScrubTally, String> {
    let map = objects.monitors().map();
    if map.condition(group) > Condition::Degraded {
        return Err(format!("it waits for {}", group::waits_for(&map, group).unwrap_or_default()));
    }
    objects.scrub(group, depth).await.map_err(|error| error.to_string())
}

impl Findings {
    fn with(mut self, group: GroupId, outcome: Result<ScrubTally, String>) -> Self {
        match outcome {
            Ok(ScrubTally { objects, bytes, repaired, unrepairable }) => {
                self.scrubbed += 1;
                self.tally.objects += objects;
                self.tally.bytes += bytes;
                self.tally.repaired += repaired;
                self.tally.unrepairable += unrepairable;
                if unrepairable > 0 {
                    self.problems
                        .push((group, format!("objects with no good copy: {unrepairable}")));
                }
            }
            Err(cause) => self.problems.push((group, format!("not scrubbed: {cause}"))),
        }
        self
    }

    fn print(&self) -> Result<()> {
        for (group, problem) in &self.problems {
            output::line(format_args!("group {group}: {problem}"))?;
        }
        let ScrubTally { objects, bytes, repaired, unrepairable } = self.tally;
        output::table(
            ["GROUPS", "OBJECTS", "DATA", "REPAIRED", "UNREPAIRABLE"],
            [[
                self.scrubbed.to_string(),
                objects.to_string(),
                Size(bytes).to_string(),
                repaired.to_string(),
                unrepairable.to_string(),
            ]],
        )
    }

    fn to_json(&self) -> Value {
        let problem =
            |(group, text): &(GroupId, String)| json!({ "group": group.to_string(), "text": text });
        json!({
            "groups": self.scrubbed,
            "objects": self.tally.objects,
            "bytes": self.tally.bytes,
            "repaired": self.tally.repaired,
            "unrepairable": self.tally.unrepairable,
            "problems": Value::from_iter(self.problems.iter().map(problem)),
        })
    }
}
