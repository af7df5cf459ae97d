//! `penstock proxy`

use anyhow::{Result, ensure};
use penstock_cluster::{Config, ProxyId};
use penstock_transport::Endpoint;

#[derive(clap::Args)]
pub struct Args {
    /// Which [[proxy]] of the configuration to be
    #[arg(long, required_unless_present = "dataset", conflicts_with_all = ["dataset", "listen"])]
    id: Option<u32>,
    /// Be an ephemeral proxy instead: serve this file system alone, for as long as this runs
    #[arg(long, value_name = "NAME", requires = "listen")]
    dataset: Option<String>,
    /// Where the ephemeral proxy listens; port 0 takes any free one
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<Endpoint>,
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    let Some((dataset, listen)) = args.dataset.zip(args.listen) else {
        let id = ProxyId(args.id.unwrap_or_default());
        match &config.export {
            Some(tree) => return Ok(penstock_export::run_proxy(config, id, tree)?),
            None => match penstock_proxy::run(config, id)? {},
        }
    };
    ensure!(
        config.export.is_none(),
        "an export has no datasets, and one proxy; run that with --id"
    );
    ensure!(
        !listen.ip().is_unspecified(),
        "clients cannot connect to {listen}; give --listen an address of this node"
    );
    match penstock_proxy::run_ephemeral(config, &dataset, listen)? {}
}
