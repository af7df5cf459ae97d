//! `penstock crush test`

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use penstock_crush::{Item, Map, Mapping, RuleId, Weight, hash_pair};
use serde_json::{Value, json};

use crate::output;

/// JSON is put together in memory.
const MAX_JSON_MAPPINGS: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// A CRUSH map in Ceph's text format
    #[arg(long, value_name = "FILE")]
    map: PathBuf,
    /// The rule's id or name [default: each in turn]
    #[arg(long, value_name = "N")]
    rule: Option<String>,
    /// How many devices to ask for
    #[arg(long, value_name = "N", value_parser = super::num_rep())]
    num_rep: u16,
    /// The first input
    #[arg(long, value_name = "N", default_value_t = 0)]
    min_x: u32,
    /// The last input
    #[arg(long, value_name = "N", default_value_t = 1023)]
    max_x: u32,
    /// Hash each input with this number first, as a pool's groups are
    #[arg(long, value_name = "N")]
    pool_id: Option<u32>,
    /// Let a device keep only this part of its inputs, from 0 (out) to 1. May be repeated
    #[arg(long, num_args = 2, value_names = ["DEVICE", "WEIGHT"])]
    weight: Vec<String>,
}

pub struct Trial {
    map: Map,
    rules: Vec<RuleId>,
    wanted: usize,
    inputs: RangeInclusive<u32>,
    pool_id: Option<u32>,
}

impl Args {
    pub fn prepare(self) -> Result<Trial> {
        let Self { min_x, max_x, pool_id, .. } = self;
        ensure!(min_x <= max_x, "--min-x {min_x} is above --max-x {max_x}; raise --max-x");
        let mut map = super::load(&self.map)?;
        for [device, weight] in self.weight.as_chunks().0 {
            let id = super::change::known_device(&map, device).context("--weight")?;
            let share = weight.parse().ok().filter(|&share| share <= Weight::ONE);
            let share = share.with_context(|| {
                format!("--weight {device} {weight}: give a number from 0 to 1")
            })?;
            map.reweights.insert(id, share);
        }
        let (rules, wanted) = (super::rules(&map, self.rule.as_deref())?, self.num_rep.into());
        Ok(Trial { map, rules, wanted, inputs: min_x..=max_x, pool_id })
    }
}

impl Trial {
    fn mappings(&self) -> impl Iterator<Item = (RuleId, u32, Mapping)> {
        self.rules.iter().flat_map(move |&rule| {
            self.inputs.clone().map(move |x| {
                let input = self.pool_id.map_or(x, |pool| hash_pair(x, pool));
                (rule, x, self.map.run(rule, input, self.wanted))
            })
        })
    }

    /// Like `crushtool`, it prints nothing for a map in which no device is in.
    pub fn print(&self) -> Result<()> {
        let is_out = |device| self.map.reweights.get(&device) == Some(&Weight::ZERO);
        if self.map.device_weights().into_keys().all(is_out) {
            tracing::warn!("there are no mappings, since no bucket has a device that is in");
            return Ok(());
        }
        output::verbatim(self)
    }

    pub fn to_json(&self) -> Result<Value> {
        let inputs = (self.inputs.end() - self.inputs.start()) as usize + 1;
        ensure!(
            inputs * self.rules.len() <= MAX_JSON_MAPPINGS,
            "--json prints {MAX_JSON_MAPPINGS} mappings at most; lower --max-x, or leave --json out"
        );
        let entry = |(rule, x, Mapping(items)): (RuleId, u32, Mapping)| {
            let devices: Vec<_> = items.into_iter().map(|item| item.map(Item::number)).collect();
            json!({ "rule": rule.0, "x": x, "devices": devices })
        };
        Ok(self.mappings().map(entry).collect())
    }
}

/// Each line is computed as it is written, so that a reader that leaves ends the work.
impl Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.mappings().enumerate().try_for_each(|(index, (rule, x, mapping))| {
            let line_end = if index == 0 { "" } else { "\n" };
            write!(f, "{line_end}CRUSH rule {} x {x} {mapping}", rule.0)
        })
    }
}
