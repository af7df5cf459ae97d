//! `penstock fs check`

use anyhow::{Result, bail, ensure};
use penstock_client::Errno;
use penstock_cluster::{ClusterMap, Config, Filesystem, Remains};
use penstock_proxy::check::{self, Fault, Mode, Summary};
use serde_json::json;

use crate::output;
use crate::session::with_objects;

const MAX_FAULTS_IN_JSON: usize = 10_000;

#[derive(clap::Args)]
pub struct Args {
    /// The file system [default: the only one]
    name: Option<String>,
    /// Repair what is found
    #[arg(long)]
    repair: bool,
}

pub fn run(args: &Args, config: &Config, json: bool) -> Result<()> {
    ensure!(
        config.export.is_none(),
        "an export keeps no records; check the tree with its own tools"
    );
    let mode = if args.repair { Mode::Repair } else { Mode::Report };
    let (mut listed, mut printing) = (Vec::new(), Ok(()));
    let report = |fault: &Fault| {
        if !json && printing.is_ok() {
            printing = output::line(fault);
        } else if listed.len() < MAX_FAULTS_IN_JSON {
            let (kind, inode, text) = (fault.kind(), fault.inode().0, fault.to_string());
            listed.push(json!({ "kind": kind, "inode": inode, "text": text }));
        }
    };
    let (name, Summary { files, directories, objects, faults }) =
        with_objects(config, async |objects, _| {
            let map = objects.monitors().map();
            let filesystem = choose(&map, args.name.as_deref())?;
            let records = Remains::of(filesystem).namespace_objects().start;
            ensure!(
                objects.stat(filesystem.metadata_pool, &records).await != Err(Errno::EACCES.into()),
                "a check of {} takes an administrator's key, or one that may serve it",
                filesystem.name
            );
            Ok((filesystem.name.clone(), check::run(&objects, filesystem.id, mode, report).await?))
        })?;
    printing?;
    if json {
        output::json(&json!({
            "name": name,
            "files": files,
            "directories": directories,
            "objects": objects,
            "fault_count": faults,
            "repaired": args.repair && faults > 0,
            "faults": listed,
        }))?;
    } else {
        output::line(format_args!(
            "Checked {name}. Directories: {directories}, files: {files}, objects: {objects}, \
             faults: {faults}."
        ))?;
    }
    match mode {
        _ if faults == 0 => Ok(()),
        Mode::Report => bail!("{name} is damaged; add --repair to mend it"),
        Mode::Repair => bail!("{name} was damaged; check it again to confirm the repairs"),
    }
}

fn choose<'a>(map: &'a ClusterMap, name: Option<&str>) -> Result<&'a Filesystem> {
    let filesystem = match (name, &map.filesystems[..]) {
        (Some(name), _) => super::named(map, name)?,
        (None, [only]) => only,
        (None, []) => bail!("there is no file system; \"penstock fs create\" makes one"),
        (None, _) => {
            bail!("there are several file systems, so name one; \"penstock fs ls\" lists them")
        }
    };
    for district in filesystem.district_ids() {
        ensure!(
            map.proxy_endpoint(filesystem, district).is_some(),
            "no proxy serves {district} of {}; \"penstock status\" says what is down",
            filesystem.name
        );
    }
    Ok(filesystem)
}
