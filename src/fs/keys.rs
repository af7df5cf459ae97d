//! `penstock fs key` and `rekey`, and the key files of `create --encrypt`.

use std::env;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use penstock_auth::{DatasetKey, Secret};
use penstock_client::Error;
use penstock_client::files::{DATASET_KEY_VARIABLE, Keyring, key_file};
use penstock_cluster::{ClusterMap, Config, Filesystem, FilesystemSpec, Order};
use serde_json::json;

use crate::auth::Holder;
use crate::output;

#[derive(clap::Args)]
pub struct Rekey {
    pub name: String,
    /// The new key file, which is made unless it exists
    #[arg(long, value_name = "FILE")]
    to: PathBuf,
    /// The present one [default: from PENSTOCK_DATASET_KEY]
    #[arg(long, value_name = "FILE")]
    dataset_key: Option<PathBuf>,
}

impl Rekey {
    pub fn order(self, map: &ClusterMap, config: &Config) -> Result<Order> {
        require_administrator(config, map, "rekey a file system")?;
        let Filesystem { id, name, key, .. } = super::named(map, &self.name)?;
        let old = key.ok_or_else(|| Error::NotEncrypted(name.clone()))?;
        let keyring = self.dataset_key.map_or_else(|| Keyring::usual(config), Keyring::only);
        let (_, key) = keyring.open(name, &old)?;
        Ok(Order::Rekey { filesystem: *id, old, new: key.wrap_in(&read_or_create(&self.to)?) })
    }
}

pub fn creation(
    map: &ClusterMap,
    config: &Config,
    spec: FilesystemSpec,
    file: &Path,
) -> Result<Order> {
    require_administrator(config, map, "create a file system")?;
    if !exists(file) {
        // A mistake should leave no key behind.
        map.clone().add_filesystem(&spec).map_err(|error| anyhow::anyhow!(error.cause))?;
    }
    let key = DatasetKey::random().wrap_in(&read_or_create(file)?);
    Ok(Order::CreateEncryptedFilesystem { spec, key })
}

/// Prints the path of the file that opens it, or nothing if it is not encrypted.
pub fn show(filesystem: &Filesystem, config: &Config, json: bool) -> Result<()> {
    if filesystem.key.is_none()
        && env::var_os(DATASET_KEY_VARIABLE).is_some_and(|it| !it.is_empty())
    {
        let name = &filesystem.name;
        let _ = writeln!(
            io::stderr(),
            "penstock: warning: {name} is not encrypted, though {DATASET_KEY_VARIABLE} is set"
        );
    }
    let open = |wrapped| Keyring::usual(config).open(&filesystem.name, &wrapped);
    match filesystem.key.map(open).transpose()?.map(|(file, _)| file) {
        file if json => output::json(&json!({ "file": file.as_deref().map(output::path_to_json) })),
        Some(file) if io::stdout().is_terminal() => output::line(file.display()),
        Some(file) => Ok(io::stdout().write_all(&[file.as_os_str().as_bytes(), b"\n"].concat())?),
        None => Ok(()),
    }
}

/// The monitors would refuse too, but only after a key file had been made.
fn require_administrator(config: &Config, map: &ClusterMap, deed: &str) -> Result<()> {
    Holder::of(config, map).map_or(Ok(()), |holder| Err(holder.lacks_role(deed)))
}

/// The file is durable before any data can depend on it.
fn read_or_create(file: &Path) -> Result<Secret> {
    if exists(file) {
        return Ok(key_file::read(file)?);
    }
    let secret = key_file::create(file)?;
    let advice = "keep a copy, since the data cannot be read without it";
    let _ = writeln!(io::stderr(), "penstock: made the key file {}; {advice}", file.display());
    Ok(secret)
}

fn exists(file: &Path) -> bool {
    file.symlink_metadata().is_ok()
}
