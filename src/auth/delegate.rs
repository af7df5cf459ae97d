//! `penstock auth delegate`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures::future::select_ok;
use penstock_auth::{Access, Grants, Identity, Rights, Secret};
use penstock_cluster::keys::Draft;
use penstock_cluster::{ClusterMap, Config, Monitors, parse_duration, with_connections};
use penstock_transport::{self as transport, Connections};

use super::{Holder, cannot_write, own_key, refuse_to_overwrite};

#[derive(clap::Args)]
pub struct Args {
    /// The one file system that it reaches
    #[arg(long, value_name = "NAME")]
    dataset: String,
    /// read, write, or serve, which is for ephemeral proxies
    #[arg(long, default_value = "write")]
    access: Access,
    /// How long it is good for, such as 90m or 2d
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    lifetime: Duration,
    /// The new key's file
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    refuse_to_overwrite(&args.out)?;
    let own = own_key(config)?;
    let identity = with_connections(config, async |connections| {
        let map = Monitors::connect(config, connections.clone()).await?.map();
        delegate(&args, config, own, &map, &connections).await
    })??;
    Draft::write(&args.out, &identity).and_then(Draft::publish).context(cannot_write(&args.out))
}

async fn delegate(
    Args { dataset, access, lifetime, .. }: &Args,
    config: &Config,
    own: Identity,
    map: &ClusterMap,
    connections: &Connections,
) -> Result<Identity> {
    let (id, secret) = (crate::fs::named(map, dataset)?.id, Secret::random());
    let users = super::named(map, &own.name)?.rights.users().clone();
    let datasets = BTreeMap::from([(id.0, *access)]);
    let rights = Rights::User(Grants { pools: BTreeMap::new(), datasets, users });
    let ask = async |&monitor| {
        let channel = connections.channel(monitor).await?;
        transport::delegate(&*channel, secret.public_key(), rights.clone(), *lifetime).await
    };
    let (answer, _) = select_ok(map.monitors.values().map(|it| Box::pin(ask(it)))).await?;
    let warrant = answer.map_err(|flaw| match Holder::of(config, map) {
        Some(holder) => holder.lacks_dataset(dataset, id, *access),
        None => anyhow!("the key of {} cannot be passed on: {flaw}", own.name),
    })?;
    Ok(Identity { secret: secret.clone(), warrant: Some(warrant), ..own })
}
