//! `penstock pool`

use anyhow::{Context, Result};
use penstock_cluster::{
    ClusterMap, Coding, Config, Consistency, FailureDomain, Order, PoolInfo, PoolSpec, RuleSpec,
    Scheme, Size,
};
use serde_json::{Value, json};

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
    /// Make a pool
    Create(Create),
    /// List the pools
    Ls,
    /// Change a pool while it is in use
    Set(Set),
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
struct Set {
    name: String,
    /// Raise the number of placement groups to this power of two
    #[arg(long, value_name = "N", group = "change")]
    groups: Option<u32>,
    /// The fewest holders that a group takes writes with
    #[arg(long, value_name = "N", group = "change")]
    min_size: Option<u8>,
    /// Move it so that two holders of a group never share this: osd, host or rack
    #[arg(long, value_name = "DOMAIN", group = "change")]
    failure_domain: Option<FailureDomain>,
    /// With --failure-domain: move it to the OSDs of this class [default: to those of any]
    #[arg(long, value_name = "CLASS", requires = "failure_domain", conflicts_with = "rule")]
    device_class: Option<String>,
    /// Move it to where this rule of the CRUSH map places it
    #[arg(long, value_name = "NAME", group = "change", conflicts_with = "failure_domain")]
    rule: Option<String>,
}

impl Set {
    /// A split cannot be undone, so it comes last, and is not made if another change is refused.
    fn orders(&self) -> impl Iterator<Item = Order> {
        let pool = || self.name.clone();
        let spread = |domain| RuleSpec::Spread { domain, class: self.device_class.clone() };
        let rule = self.rule.clone().map(RuleSpec::Named).or(self.failure_domain.map(spread));
        let orders = [
            self.min_size.map(|min_size| Order::SetMinSize { pool: pool(), min_size }),
            rule.map(|rule| Order::SetRule { pool: pool(), rule }),
            self.groups.map(|groups| Order::SetGroups { pool: pool(), groups }),
        ];
        orders.into_iter().flatten()
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("scheme").required(true).args(["replicas", "erasure"]))]
struct Create {
    name: String,
    /// The number of copies of each object
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// What a write waits for: every copy (strong), or its primary's (proar) [default: strong]
    #[arg(long, value_name = "strong|proar", conflicts_with = "erasure")]
    consistency: Option<Consistency>,
    /// Code each object as K data shares and M parity shares, any M of which may be lost
    #[arg(long, value_name = "K+M", conflicts_with = "replicas")]
    erasure: Option<Coding>,
    /// How much goes to one data share before the next, a power of two [default: 64KiB]
    #[arg(long, value_name = "SIZE", conflicts_with = "replicas")]
    stripe_unit: Option<Size>,
    /// The fewest holders that a group takes writes with [default: half, rounded up, or K+1]
    #[arg(long, value_name = "N")]
    min_size: Option<u8>,
    /// The number of placement groups, a power of two [default: by the number of OSDs]
    #[arg(long, value_name = "N")]
    groups: Option<u32>,
    /// What two holders of a group never share: osd, host or rack
    #[arg(long, value_name = "DOMAIN", default_value_t)]
    failure_domain: FailureDomain,
    /// Use only the OSDs of this class
    #[arg(long, value_name = "CLASS")]
    device_class: Option<String>,
    /// Place it by this rule of the CRUSH map
    #[arg(long, value_name = "NAME", conflicts_with_all = ["failure_domain", "device_class"])]
    rule: Option<String>,
}

impl Create {
    fn spec(self) -> Result<PoolSpec> {
        let Self { name, min_size, groups, failure_domain, device_class, rule, .. } = self;
        let shape = match (self.erasure, self.stripe_unit) {
            (Some(coding), Some(unit)) => PoolSpec::coded(&name, coding.with_unit(unit.0)?),
            (Some(coding), None) => PoolSpec::coded(&name, coding),
            (None, _) => {
                let replicas = self.replicas.context("give --replicas N or --erasure K+M")?;
                let scheme = self.consistency.unwrap_or_default().scheme();
                PoolSpec { scheme, ..PoolSpec::replicated(&name, replicas) }
            }
        };
        Ok(PoolSpec { min_size, groups, failure_domain, device_class, rule, ..shape })
    }
}

pub fn run(Args { action, json }: Args, config: &Config) -> Result<()> {
    let (map, name) = match action {
        Action::Create(create) => {
            let spec = create.spec()?;
            with_monitors(config, async |monitors| {
                wait::for_monitors(monitors.create_pool(spec.clone())).await?;
                Ok((monitors.map(), Some(spec.name)))
            })?
        }
        Action::Set(set) => with_monitors(config, async |monitors| {
            for order in set.orders() {
                wait::for_monitors(monitors.order(order)).await?;
            }
            Ok((monitors.map(), Some(set.name)))
        })?,
        Action::Ls => with_monitors(config, async |monitors| Ok((monitors.map(), None)))?,
    };
    match name.and_then(|name| map.pool_named(&name)) {
        Some(pool) if json => output::json(&to_json(&map, pool)),
        Some(pool) => print(&map, [pool]),
        None if json => output::json(&map.pools.values().map(|pool| to_json(&map, pool)).collect()),
        None => print(&map, map.pools.values()),
    }
}

pub fn named<'a>(map: &'a ClusterMap, name: &str) -> Result<&'a PoolInfo> {
    let pool = map.pool_named(name);
    pool.with_context(|| format!("there is no pool {name:?}; \"penstock pool ls\" lists them"))
}

pub fn print<'a>(map: &ClusterMap, pools: impl IntoIterator<Item = &'a PoolInfo>) -> Result<()> {
    let row = |pool: &PoolInfo| {
        [
            pool.name.clone(),
            pool.id.0.to_string(),
            match pool.scheme {
                Scheme::Replicated => format!("replicas {}", pool.replicas),
                Scheme::Proar => format!("replicas {}, proar", pool.replicas),
                Scheme::Export => "export".into(),
                Scheme::Erasure(coding) => {
                    format!("erasure {coding}, unit {}", Size(coding.unit_bytes.into()))
                }
            },
            pool.min_size.to_string(),
            pool.groups.to_string(),
            map.rule_name(pool).into(),
        ]
    };
    output::table(
        ["POOL", "ID", "SCHEME", "MIN_SIZE", "GROUPS", "RULE"],
        pools.into_iter().map(row),
    )
}

pub fn to_json(map: &ClusterMap, pool: &PoolInfo) -> Value {
    json!({
        "name": pool.name,
        "id": pool.id,
        "scheme": match pool.scheme {
            Scheme::Replicated => "replicated",
            Scheme::Proar => "proar",
            Scheme::Erasure(_) => "erasure",
            Scheme::Export => "export",
        },
        "replicas": pool.replicas,
        "erasure": pool.coding().map(|coding| json!({
            "data": coding.data,
            "parity": coding.parity,
            "stripe_unit_bytes": coding.unit_bytes,
        })),
        "min_size": pool.min_size,
        "groups": pool.groups,
        "rule": map.rule_name(pool),
    })
}
