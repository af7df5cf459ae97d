//! `penstock crush`

mod change;
mod mappings;
mod report;
mod what_if;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use penstock_cluster::{Config, Order};
use penstock_crush::{MAX_PLACES, MAX_TEXT_BYTES, Map, RuleId};
use serde_json::json;

use crate::session::with_monitors;
use crate::{output, wait};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print what a map file gives each input, as "crushtool --test --show-mappings" does
    Test(mappings::Args),
    /// Show how evenly devices fill, and how much data a change would move
    WhatIf(what_if::Args),
    /// Print the cluster's CRUSH map, in Ceph's text format
    Get,
    /// Install a CRUSH map in the cluster. Data moves in the background
    Set {
        /// In Ceph's text format
        file: PathBuf,
    },
}

/// `config` is called only by what needs a cluster.
pub fn run(Args { action, json }: Args, config: impl FnOnce() -> Result<Config>) -> Result<()> {
    match action {
        Action::Test(args) if json => output::json(&args.prepare()?.to_json()?),
        Action::Test(args) => args.prepare()?.print(),
        Action::WhatIf(args) => {
            let reports = args.reports(config)?;
            if json {
                return output::json(&reports.iter().map(report::Report::to_json).collect());
            }
            report::print(&reports)
        }
        Action::Get => {
            let map = with_monitors(&config()?, async |monitors| Ok(monitors.map()))?;
            let text = map.crush.to_string();
            if json {
                return output::json(&json!({ "epoch": map.epoch.0, "text": text }));
            }
            output::verbatim(text.trim_end())
        }
        Action::Set { file } => {
            let crush = Arc::new(load(&file)?);
            let epoch = with_monitors(&config()?, async |monitors| {
                // One that is too long could not even be sent, to be refused.
                monitors.map().check_crush(&crush)?;
                wait::for_monitors(monitors.order(Order::SetCrush(crush))).await?;
                Ok(monitors.map().epoch)
            })?;
            if json {
                return output::json(&json!({ "epoch": epoch.0 }));
            }
            output::line("The map is installed; \"penstock status --wait\" waits for data to move.")
        }
    }
}

fn load(file: &Path) -> Result<Map> {
    let mut text = Vec::new();
    File::open(file)
        .and_then(|file| file.take(MAX_TEXT_BYTES as u64 + 1).read_to_end(&mut text))
        .with_context(|| format!("cannot read the CRUSH map {}", file.display()))?;
    Map::parse(&text).with_context(|| file.display().to_string())
}

/// The rule with that id or name, or all rules.
fn rules(map: &Map, named: Option<&str>) -> Result<Vec<RuleId>> {
    let all = || map.rules.iter().map(|(id, rule)| format!("{} ({})", id.0, rule.name));
    let numbered =
        |text: &str| text.parse().ok().map(RuleId).filter(|id| map.rules.contains_key(id));
    match named {
        _ if map.rules.is_empty() => bail!("the map has no rule; add one"),
        None => Ok(map.rules.keys().copied().collect()),
        Some(text) => {
            numbered(text).or(map.rule_named(text)).map(|id| vec![id]).with_context(|| {
                format!("the map has no rule {text}; it has {}", Vec::from_iter(all()).join(", "))
            })
        }
    }
}

fn num_rep() -> impl clap::builder::TypedValueParser<Value = u16> {
    clap::value_parser!(u16).range(1..=MAX_PLACES as i64)
}
