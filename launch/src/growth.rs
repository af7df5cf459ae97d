//! Adding OSDs and monitors to a local cluster that is running.

use std::fs;
use std::path::Path;

use penstock_cluster::{ClusterMap, Config, Daemon, MonitorId, OsdId, Size, text};

use crate::folder::Folder;
use crate::member::Member;
use crate::readiness::glimpse;
use crate::startup::Startup;
use crate::{Error, Options, tables};

/// A daemon to add, and its table of the configuration.
struct Addition {
    member: Member,
    table: String,
}

/// Adds and starts the daemons that `options` have beyond those of `config`, and returns them.
pub(crate) fn grow(
    program: &Path,
    folder: &Folder,
    options: &Options,
    config: &Config,
    map: &ClusterMap,
) -> Result<Vec<Member>, Error> {
    let mut additions = monitors(options, config, map)?;
    additions.extend(osds(options, config, map)?);
    if additions.is_empty() {
        return Ok(Vec::new());
    }
    let home = |member: Member| folder.path.join(member.to_string());
    if let Some(leftover) = additions.iter().map(|one| home(one.member)).find(|home| home.exists())
    {
        return Err(Error::Leftover(leftover));
    }
    let before = text::read(&config.file).map_err(Error::at("read", &config.file))?;
    let write = |additions: &[Addition]| {
        let tables: String = additions.iter().map(|addition| addition.table.as_str()).collect();
        folder.write_config(&format!("{before}{tables}"))
    };
    write(&additions)?;
    let outcome = folder
        .config()
        .map_err(Error::from)
        .and_then(|grown| Startup::new(program, folder, &grown).run());
    // One that never joined holds nothing, and would only fail every later `dev up`.
    if outcome.is_err()
        && let Some(map) = glimpse(config)
    {
        for Addition { member, .. } in additions.extract_if(.., |one| !has_joined(one.member, &map))
        {
            let _ = fs::remove_dir_all(home(member));
        }
        write(&additions)?;
    }
    Ok(outcome?.0)
}

fn has_joined(member: Member, map: &ClusterMap) -> bool {
    match member {
        Member::Monitor(id) => map.monitors.contains_key(&id),
        Member::Daemon(daemon) => map.up_from(daemon).is_some(),
    }
}

fn monitors(options: &Options, config: &Config, map: &ClusterMap) -> Result<Vec<Addition>, Error> {
    let count = options.monitors.unwrap_or(0).saturating_sub(config.monitors.len());
    let taken: Vec<_> = config.monitors.iter().map(|monitor| monitor.listen).collect();
    let addresses = tables::free_addresses(taken[0].ip(), count, &taken)?;
    let is_unused =
        |&id: &MonitorId| config.monitor(id).is_err() && is_unknown(Member::Monitor(id), map);
    let addition = |(id, address)| Addition {
        member: Member::Monitor(id),
        table: tables::monitor(id, address) + "join = true\n",
    };
    Ok((0..).map(MonitorId).filter(is_unused).zip(addresses).map(addition).collect())
}

fn osds(options: &Options, config: &Config, map: &ClusterMap) -> Result<Vec<Addition>, Error> {
    let places = config.osds.len()..options.osds.unwrap_or(options.devices.len());
    let usual_size = config.osds.iter().find_map(|osd| osd.size_bytes).map(Size);
    let member = |id| Member::Daemon(Daemon::Osd(id));
    let is_unused = |&id: &OsdId| config.osd(id).is_err() && is_unknown(member(id), map);
    let addition = |(id, place)| {
        let drive = config.export.is_none().then(|| options.drive(place, usual_size));
        let table = tables::osd(id, config.monitors[0].listen.ip(), drive)?;
        Ok(Addition { member: member(id), table })
    };
    (0..).map(OsdId).filter(is_unused).zip(places).map(addition).collect()
}

fn is_unknown(member: Member, map: &ClusterMap) -> bool {
    !has_joined(member, map) && !member.is_removed(map)
}
