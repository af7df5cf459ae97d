//! `penstock auth`

mod delegate;
mod holder;
mod lockout;
mod report;
mod rights;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use penstock_auth::{Identity, Principal, Secret};
use penstock_cluster::keys::{self, Draft};
use penstock_cluster::{Actor, Amendment, ClusterMap, Config, Monitors, Order, Protection};

pub use self::holder::{Holder, explain_refusal};
use self::rights::RightsFlags;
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
    /// Make a cluster's first keys now, rather than at its first monitor's first start
    Init,
    /// Make a fresh key that reaches one dataset, for a time, with rights of your own
    Delegate(delegate::Args),
    #[command(flatten)]
    OnPrincipals(PrincipalAction),
}

#[derive(clap::Subcommand)]
enum PrincipalAction {
    /// List the principals and their rights
    Ls,
    /// Add a principal, and write its key
    Add {
        name: String,
        /// The new key's file
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        #[command(flatten)]
        rights: RightsFlags,
    },
    /// Replace a principal's rights
    Set {
        name: String,
        #[command(flatten)]
        rights: RightsFlags,
    },
    /// Give a principal a new key. Its old ones stay good until `retire`
    Rotate {
        name: String,
        /// The new key's file, which may be the old key's
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Revoke all of a principal's keys but the newest, and what they have delegated
    Retire { name: String },
    /// Remove a principal, and so revoke its keys and what they have delegated
    Rm { name: String },
}

pub fn run(Args { action, json }: Args, config: &Config) -> Result<()> {
    ensure!(
        config.security.mode != Protection::None,
        "this cluster uses no keys: {} has mode = \"none\" under [security]",
        config.file.display()
    );
    match action {
        Action::Init => init(&config.security.keys),
        Action::Delegate(args) => delegate::run(args, config),
        Action::OnPrincipals(action) => with_monitors(config, async |monitors| {
            let name = carry_out(action, config, &monitors).await?;
            report::print(&monitors.map(), name.as_deref(), json)
        }),
    }
}

fn init(folder: &Path) -> Result<()> {
    let shown = folder.display();
    let is_new = keys::make_first(folder).with_context(|| format!("cannot make {shown}"))?;
    ensure!(is_new, "{shown} has keys already, and a cluster's keys are never overwritten");
    output::line(format_args!("Made monitor.key, osd.key, proxy.key and admin.key in {shown}."))
}

/// Returns the principal to show, if not all of them.
async fn carry_out(
    action: PrincipalAction,
    config: &Config,
    monitors: &Monitors,
) -> Result<Option<String>> {
    let (map, secret) = (monitors.map(), Secret::random());
    let key = secret.public_key();
    let (name, amendment, out) = match action {
        PrincipalAction::Ls => return Ok(None),
        PrincipalAction::Add { name, out, rights } => {
            refuse_to_overwrite(&out)?;
            (name, Amendment::Add(key, rights.resolve(&map)?), Some(out))
        }
        PrincipalAction::Set { name, rights } => {
            (name, Amendment::SetRights(rights.resolve(&map)?), None)
        }
        PrincipalAction::Rotate { name, out } => {
            let is_own = |old: Identity| old.name == name && old.authority().is_none();
            if !keys::read(&out).is_ok_and(is_own) {
                refuse_to_overwrite(&out)?;
            }
            (name, Amendment::AddKey(key), Some(out))
        }
        PrincipalAction::Retire { name } => {
            let newest = named(&map, &name)?.keys.last().context("it has no key")?;
            (name, Amendment::RetireBefore(*newest), None)
        }
        PrincipalAction::Rm { name } => {
            named(&map, &name).map(|_| (name, Amendment::Remove, None))?
        }
    };
    let own = own_key(config)?;
    lockout::check_own(&own, &name, &amendment)?;
    if Holder::of(config, &map).is_none() {
        lockout::check_daemons(&map, &name, &amendment)?;
    }
    let identity = Identity { name: name.clone(), secret, warrant: None, ..own };
    // The key is on the disk before the cluster has it, and has its name only after.
    let draft = out.as_deref().map(|out| Draft::write(out, &identity).context(cannot_write(out)));
    let draft = draft.transpose()?;
    let is_removed = amendment == Amendment::Remove;
    wait::for_monitors(monitors.order(Order::AmendPrincipal { name, amendment })).await?;
    if let Some((draft, out)) = draft.zip(out) {
        draft.publish().context(cannot_write(&out))?;
    }
    Ok(Some(identity.name).filter(|_| !is_removed))
}

fn named<'a>(map: &'a ClusterMap, name: &str) -> Result<&'a Principal> {
    let missing = || format!("there is no principal {name:?}; `penstock auth ls` lists them");
    map.principals.get(name).with_context(missing)
}

fn own_key(config: &Config) -> Result<Identity> {
    config.key(Actor::Client).map_err(anyhow::Error::msg)
}

fn refuse_to_overwrite(file: &Path) -> Result<()> {
    if file.symlink_metadata().is_ok() {
        bail!("{} exists already; give --out another name", file.display());
    }
    Ok(())
}

fn cannot_write(file: &Path) -> String {
    format!("cannot write the key {}", file.display())
}
