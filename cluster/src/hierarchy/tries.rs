//! The bound on a CRUSH map's retries.
//!
//! A place that cannot be filled uses up all its tries, in every group, on every monitor, OSD and
//! client. What is bearable for one placement in `crush test` would there stop the cluster.

use penstock_crush::{Choice, Level, Map, Mode, Setting, Step, Tunables};

use crate::ClusterMap;
use crate::protocol::Refusal;

/// For any one tunable or step. Ceph's own maps have 100 at most.
const MAX_TRIES: u32 = 1000;
/// For one place, over all the steps of a rule. Ceph's rule for coded pools takes 500.
const MAX_DESCENTS: u64 = 20_000;

impl ClusterMap {
    /// The monitors install no map that fails this, so a follower takes one that does for garbled.
    pub fn check_tries(&self) -> Result<(), Refusal> {
        check_tries(&self.crush)
    }
}

pub(super) fn check_tries(crush: &Map) -> Result<(), Refusal> {
    let tunables = crush.tunables;
    // A new pool may add such a rule at any time.
    let plain = [Step::ChooseLeaf(Choice::first_n(0, Level::DEVICE))];
    let counts = [
        ("choose_total_tries", tunables.choose_total_tries),
        ("choose_local_tries", tunables.choose_local_tries),
        ("choose_local_fallback_tries", tunables.choose_local_fallback_tries),
    ];
    check("its tunables", counts, descents(tunables, &plain))?;
    crush.rules.values().try_for_each(|rule| {
        let counts = rule.steps.iter().filter_map(|&step| count(step));
        check(&format!("the rule {}", rule.name), counts, descents(tunables, &rule.steps))
    })
}

fn check(
    part: &str,
    counts: impl IntoIterator<Item = (&'static str, u32)>,
    descents: u64,
) -> Result<(), Refusal> {
    let excess = match counts.into_iter().find(|&(_, tries)| tries > MAX_TRIES) {
        Some((name, tries)) => format!("{name} {tries} in {part}, and a cluster takes {MAX_TRIES}"),
        None if descents > MAX_DESCENTS => format!(
            "tries in {part} that multiply to {descents} for one place, and a cluster takes \
             {MAX_DESCENTS}"
        ),
        None => return Ok(()),
    };
    Err(Refusal::Invalid(format!(
        "the CRUSH map has {excess} at most, since more can stall every monitor and client; ask \
         for fewer tries"
    )))
}

fn count(step: Step) -> Option<(&'static str, u32)> {
    let Step::Set(setting, tries) = step else { return None };
    let name = match setting {
        Setting::Tries => "set_choose_tries",
        Setting::LeafTries => "set_chooseleaf_tries",
        Setting::LocalTries => "set_choose_local_tries",
        Setting::LocalFallbackTries => "set_choose_local_fallback_tries",
        Setting::LeafVaryR | Setting::LeafStable => return None,
    };
    Some((name, tries))
}

/// How often `steps` may try for one place. Each try at a domain makes all the tries at a leaf.
fn descents(tunables: Tunables, steps: &[Step]) -> u64 {
    let (mut tries, mut leaf_tries) = (tunables.choose_total_tries.saturating_add(1), None);
    let (mut local, mut fallback) =
        (tunables.choose_local_tries, tunables.choose_local_fallback_tries);
    let mut descents = 0_u64;
    for &step in steps {
        match step {
            Step::Set(Setting::Tries, count @ 1..) => tries = count,
            Step::Set(Setting::LeafTries, count @ 1..) => leaf_tries = Some(count),
            Step::Set(Setting::LocalTries, count) => local = count,
            Step::Set(Setting::LocalFallbackTries, count) => fallback = count,
            Step::Choose(choice) | Step::ChooseLeaf(choice) => {
                let (nearby, usual_leaf_tries) = match choice.mode {
                    Mode::Indep => (0, 1),
                    Mode::FirstN if tunables.chooseleaf_descend_once != 0 => {
                        (local.max(fallback), 1)
                    }
                    Mode::FirstN => (local.max(fallback), tries),
                };
                let below = match step {
                    Step::ChooseLeaf(_) => {
                        leaf_tries.unwrap_or(usual_leaf_tries).saturating_add(nearby)
                    }
                    _ => 1,
                };
                let above = tries.saturating_add(nearby);
                descents = descents.saturating_add(u64::from(above) * u64::from(below));
            }
            Step::Take(_) | Step::Emit | Step::Set(..) => {}
        }
    }
    descents
}
