//! Refuses changes to principals that would shut out the daemons, or the command itself.

use anyhow::{Result, ensure};
use penstock_auth::{Identity, Rights};
use penstock_cluster::{Amendment, ClusterMap};

/// The last principal of the OSDs, or of the proxies, must stay one: all I/O would stop.
pub fn check_daemons(map: &ClusterMap, name: &str, amendment: &Amendment) -> Result<()> {
    let Some(rights) = map.principals.get(name).map(|it| &it.rights) else { return Ok(()) };
    let daemons = match rights {
        Rights::Osd => "OSDs",
        Rights::Proxy => "proxies",
        _ => return Ok(()),
    };
    let loses_role = match amendment {
        Amendment::SetRights(new) => new != rights,
        other => *other == Amendment::Remove,
    };
    ensure!(
        !loses_role || map.principals.values().filter(|it| it.rights == *rights).count() > 1,
        "that would leave the {daemons} without a key, and stop all I/O; to replace their key, \
         use `penstock auth rotate` and then `retire`"
    );
    Ok(())
}

/// A command that revoked its own key could not hear that it had succeeded.
pub fn check_own(own: &Identity, name: &str, amendment: &Amendment) -> Result<()> {
    let is_own = own.name == name && own.warrant.is_none();
    let is_retired =
        matches!(amendment, Amendment::RetireBefore(newest) if *newest != own.secret.public_key());
    ensure!(
        !(is_own && is_retired),
        "this command has one of the old keys of {name}; set PENSTOCK_KEY to the newest first"
    );
    Ok(())
}
