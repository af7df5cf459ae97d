//! `penstock proxy`

use anyhow::Result;
use penstock_cluster::{Config, ProxyId};

#[derive(clap::Args)]
pub struct Args {
    /// Which [[proxy]] of the configuration to be
    #[arg(long)]
    id: u32,
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    let id = ProxyId(args.id);
    match &config.export {
        Some(tree) => Ok(penstock_export::run_proxy(config, id, tree)?),
        None => match penstock_proxy::run(config, id)? {},
    }
}
