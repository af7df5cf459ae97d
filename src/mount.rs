//! `penstock mount`

use std::path::PathBuf;
use std::process;

use anyhow::{Context, Result, bail};
use penstock_cluster::Config;
use penstock_mount::{Access, Background, Mount};

#[derive(clap::Args)]
pub struct Args {
    /// The directory to mount on
    dir: PathBuf,
    /// The file system to mount [default: the first in the configuration]
    #[arg(long, value_name = "NAME")]
    filesystem: Option<String>,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
    /// The key file of an encrypted file system [default: from PENSTOCK_DATASET_KEY]
    #[arg(long, value_name = "FILE")]
    dataset_key: Option<PathBuf>,
    /// Mount an encrypted file system even without its key, to list, move and remove files
    #[arg(long, conflicts_with_all = ["dataset_key", "read_only"])]
    allow_no_key: bool,
    /// Serve from this process, until the directory is unmounted
    #[arg(long)]
    foreground: bool,
    /// Where the background process logs once it has mounted [default: nowhere]
    #[arg(long, value_name = "FILE", conflicts_with = "foreground")]
    log_file: Option<PathBuf>,
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    let access = match args {
        Args { read_only: true, .. } => Access::ReadOnly,
        Args { allow_no_key: true, .. } => Access::KeyOptional,
        Args { .. } => Access::ReadWrite,
    };
    let (filesystem, key_file) = (args.filesystem.as_deref(), args.dataset_key.as_deref());
    let mount = || Mount::new(config, filesystem, &args.dir, access, key_file);
    if args.foreground {
        return Ok(mount()?.serve()?);
    }
    let context = "cannot go into the background";
    if Background::is_this_process() {
        let background = Background::enter(args.log_file.as_deref()).context(context)?;
        let mount = mount()?;
        background.detach().context(context)?;
        return Ok(mount.serve()?);
    }
    let Err(status) = Background::start().context(context)? else {
        return Ok(());
    };
    match status.code() {
        // It has said why.
        Some(code @ 1..) => process::exit(code),
        _ => bail!("the mount's process ended before it had mounted: {status}"),
    }
}
