//! `penstock fs`

mod check;
mod keys;
mod remove;
pub mod report;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::RangedI64ValueParser;
use penstock_cluster::{
    ClusterMap, Config, Filesystem, FilesystemSpec, MAX_DISTRICTS, Monitors, Order,
};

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
    /// Make a file system
    Create(Create),
    /// List the file systems
    Ls,
    /// Change a file system while it is in use
    Set {
        name: String,
        /// Raise the number of districts, each of which one proxy serves
        #[arg(long, value_name = "N", value_parser = district_count())]
        districts: u8,
    },
    /// Print which of your key files opens an encrypted file system
    Key { name: String },
    /// Put an encrypted file system under another key file
    Rekey(keys::Rekey),
    /// Look for damage in a file system while it is in use
    Check(check::Args),
    /// Remove a file system and all its files
    Rm(remove::Args),
}

#[derive(clap::Args)]
struct Create {
    name: String,
    /// The pool for directories and inodes [default: that of the first file system]
    #[arg(long, value_name = "POOL")]
    metadata_pool: Option<String>,
    /// The pool for the contents of files [default: that of the first file system]
    #[arg(long, value_name = "POOL")]
    data_pool: Option<String>,
    /// The number of districts, each of which one proxy serves
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = district_count())]
    districts: u8,
    /// Encrypt the contents of its files under this key file, which is made unless it exists
    #[arg(long, value_name = "KEYFILE")]
    encrypt: Option<PathBuf>,
}

impl Create {
    fn order(self, map: &ClusterMap, config: &Config) -> Result<Order> {
        let first = map.filesystems.first();
        let or_usual = |given: Option<String>, usual: Option<_>, flag| {
            given.or_else(|| Some(map.pool(usual?)?.name.clone())).with_context(|| {
                format!("there is no file system yet to take the pools from; give {flag} POOL")
            })
        };
        let (metadata_pool, data_pool) = first.map(|it| (it.metadata_pool, it.data_pool)).unzip();
        let spec = FilesystemSpec {
            name: self.name,
            metadata_pool: or_usual(self.metadata_pool, metadata_pool, "--metadata-pool")?,
            data_pool: or_usual(self.data_pool, data_pool, "--data-pool")?,
            districts: self.districts,
        };
        match self.encrypt {
            Some(file) => keys::creation(map, config, spec, &file),
            None => Ok(Order::CreateFilesystem(spec)),
        }
    }
}

pub fn run(Args { action, json }: Args, config: &Config) -> Result<()> {
    let change = async |monitors: Monitors, name: String, order| {
        let map = wait::for_monitors(monitors.order(order)).await?;
        match named(&map, &name)? {
            filesystem if json => output::json(&report::to_json(&map, filesystem)),
            filesystem => report::print(&map, std::slice::from_ref(filesystem), &[]),
        }
    };
    match action {
        Action::Create(create) => with_monitors(config, async |monitors| {
            let (name, order) = (create.name.clone(), create.order(&monitors.map(), config)?);
            change(monitors, name, order).await
        }),
        Action::Key { name } => with_monitors(config, async |monitors| {
            keys::show(named(&monitors.map(), &name)?, config, json)
        }),
        Action::Rekey(rekey) => with_monitors(config, async |monitors| {
            let (name, order) = (rekey.name.clone(), rekey.order(&monitors.map(), config)?);
            change(monitors, name, order).await
        }),
        Action::Set { name, districts } => with_monitors(config, async |monitors| {
            change(monitors, name.clone(), Order::SetDistricts { filesystem: name, districts })
                .await
        }),
        Action::Ls => with_monitors(config, async |monitors| match monitors.map() {
            map if json => output::json(&report::all_to_json(&map)),
            map => report::print(&map, &map.filesystems, &map.remains),
        }),
        Action::Check(args) => check::run(&args, config, json),
        Action::Rm(args) => remove::run(&args, config, json),
    }
}

fn district_count() -> RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(1..=i64::from(MAX_DISTRICTS))
}

pub fn named<'a>(map: &'a ClusterMap, name: &str) -> Result<&'a Filesystem> {
    map.filesystem_named(name)
        .with_context(|| format!("there is no file system {name:?}; \"penstock fs ls\" lists them"))
}
