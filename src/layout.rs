//! `penstock layout`

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use penstock_client::{NamedLayout, Origin, StripingChoice};
use penstock_cluster::{Size, parse_size};
use penstock_mount::layout;
use serde_json::json;

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Choose the pool and striping of the files that are made in and below a directory from now on
    Set {
        /// A directory of yours, in a mount
        dir: PathBuf,
        /// The pool for the files' data
        #[arg(long, value_name = "NAME")]
        pool: String,
        /// What goes to one object before the next has its turn [default: 4m, or the object size]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        stripe_unit: Option<u64>,
        /// How many objects take turns [default: 1]
        #[arg(long, value_name = "N")]
        stripe_count: Option<u64>,
        /// A multiple of the stripe unit [default: as many units as fit in 4m, or one]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        object_size: Option<u64>,
    },
    /// Show a file's layout, or the one that a directory gives to new files, and where it comes from
    Get {
        /// A file or directory in a mount
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Take away a directory's own layout, so that it follows the directories above it
    #[command(alias = "unset")]
    Clear {
        /// A directory of yours, in a mount
        dir: PathBuf,
    },
}

pub fn run(args: Args) -> Result<()> {
    match args.action {
        Action::Set { dir, pool, stripe_unit, stripe_count, object_size } => {
            let striping = StripingChoice { stripe_unit, stripe_count, object_size }.complete()?;
            Ok(layout::set(&dir, &pool, striping)?)
        }
        Action::Get { path, json: true } => print_json(&path, layout::get(&path)?),
        Action::Get { path, json: false } => print_text(&path, layout::get(&path)?),
        Action::Clear { dir } => Ok(layout::clear(&dir)?),
    }
}

fn print_json(path: &Path, NamedLayout { pool, striping, origin }: NamedLayout) -> Result<()> {
    let (origin, source) = match origin {
        Origin::File => ("file", None),
        Origin::Directory => ("directory", None),
        Origin::Ancestor { levels } => ("ancestor", ancestor(path, levels)),
        Origin::Default => ("default", None),
    };
    output::json(&json!({
        "pool": pool,
        "stripe_unit": striping.stripe_unit,
        "stripe_count": striping.stripe_count,
        "object_size": striping.object_size,
        "origin": origin,
        "inherited_from": source.as_deref().map(output::path_to_json),
    }))
}

fn print_text(path: &Path, NamedLayout { pool, striping, origin }: NamedLayout) -> Result<()> {
    let origin = match origin {
        Origin::File => "the file's own, since it was made".into(),
        Origin::Directory => "set on this directory".into(),
        Origin::Ancestor { levels } => match ancestor(path, levels) {
            Some(source) => format!("inherited from {}", source.display()),
            None => "inherited from a directory above what is mounted here".into(),
        },
        Origin::Default => "the file system's default".into(),
    };
    output::line(format_args!("pool          {pool}"))?;
    output::line(format_args!("stripe unit   {}", exactly(striping.stripe_unit)))?;
    output::line(format_args!("stripe count  {}", striping.stripe_count))?;
    output::line(format_args!("object size   {}", exactly(striping.object_size)))?;
    output::line(format_args!("origin        {origin}"))
}

/// Unrounded, so that it can be given to `set` again.
fn exactly(bytes: u32) -> String {
    if bytes.is_multiple_of(1 << 20) {
        Size(bytes.into()).to_string()
    } else {
        format!("{} KiB", bytes >> 10)
    }
}

/// `None` if it is out of sight, as it can be from a bind mount.
fn ancestor(path: &Path, levels: u16) -> Option<PathBuf> {
    let path = fs::canonicalize(path).ok()?;
    let ancestor = path.ancestors().nth(levels.into())?;
    let device = |path: &Path| fs::metadata(path).ok().map(|found| found.dev());
    (device(ancestor)? == device(&path)?).then(|| ancestor.into())
}
