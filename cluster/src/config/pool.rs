//! A `[[pool]]` table.

use penstock_crush::is_name;

use super::section::{Field, Result, Section};
use crate::{Coding, Consistency, MAX_REPLICAS, MAX_SHARES, PoolSpec};

pub(super) const POOL_KEYS: &[&str] = &[
    "name",
    "replicas",
    "consistency",
    "erasure",
    "stripe_unit",
    "min_size",
    "groups",
    "failure_domain",
    "device_class",
    "rule",
];

pub(super) fn pool(section: &Section) -> Result<PoolSpec> {
    let name = section.required("name")?.name()?;
    let shape = match section.optional("erasure", Field::parsed)? {
        Some(coding) => coded(section, &name, coding)?,
        None => copied(section, &name)?,
    };
    let rule = section.optional("rule", rule_name)?;
    if rule.is_some() {
        forbid(section, &["failure_domain", "device_class"], "the rule decides this")?;
    }
    Ok(PoolSpec {
        min_size: section.optional("min_size", |size| size.integer(1..=MAX_SHARES))?,
        groups: section.optional("groups", |groups| groups.integer(0..=u32::MAX))?,
        failure_domain: section.optional("failure_domain", Field::parsed)?.unwrap_or_default(),
        device_class: section.optional("device_class", Field::class)?,
        rule,
        ..shape
    })
}

fn coded(section: &Section, name: &str, coding: Coding) -> Result<PoolSpec> {
    forbid(section, &["replicas", "consistency"], "a pool with `erasure` has no replicas")?;
    let coding = section
        .optional("stripe_unit", |unit| {
            coding.with_unit(unit.size(0..=u64::MAX)?).map_err(|error| unit.error(error))
        })?
        .unwrap_or(coding);
    Ok(PoolSpec::coded(name, coding))
}

fn copied(section: &Section, name: &str) -> Result<PoolSpec> {
    let missing = || section.error("replicas", "give this key, or else one like erasure = \"4+2\"");
    let replicas = section.get("replicas").ok_or_else(missing)?.integer(1..=MAX_REPLICAS)?;
    forbid(section, &["stripe_unit"], "only a pool with `erasure` has stripes")?;
    let consistency: Option<Consistency> = section.optional("consistency", Field::parsed)?;
    Ok(PoolSpec {
        scheme: consistency.unwrap_or_default().scheme(),
        ..PoolSpec::replicated(name, replicas)
    })
}

fn rule_name(field: &Field) -> Result<String> {
    let name = field.text()?.trim();
    let refusal =
        || field.error(format!("{name:?} is not the name of a CRUSH rule, such as \"by-host\""));
    is_name(name).then(|| name.into()).ok_or_else(refusal)
}

fn forbid(section: &Section, keys: &[&str], cause: &str) -> Result<()> {
    match keys.iter().find(|key| section.get(key).is_some()) {
        Some(key) => Err(section.error(key, format!("{cause}; drop this key"))),
        None => Ok(()),
    }
}
