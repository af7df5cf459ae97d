//! Whose key a command has and what it reaches, to say why it was refused. The daemons decide.

use anyhow::{Result, anyhow};
use penstock_auth::{Access, Rights};
use penstock_client::{Errno, Error};
use penstock_cluster::{Actor, ClusterMap, Config, FilesystemId, Protection};

pub struct Holder<'a> {
    map: &'a ClusterMap,
    name: String,
    rights: Rights,
    is_delegated: bool,
}

impl<'a> Holder<'a> {
    /// `None` unless the key is a user's, since any other reaches all data.
    pub fn of(config: &Config, map: &'a ClusterMap) -> Option<Self> {
        let has_keys = config.security.mode != Protection::None;
        let key = has_keys.then(|| config.key(Actor::Client))?.ok()?;
        let rights = match &key.warrant {
            Some(warrant) => key.cluster.verify(warrant).ok()?.rights,
            None => map.principals.get(&key.name)?.rights.clone(),
        };
        let holder = Self { map, name: key.name, rights, is_delegated: key.warrant.is_some() };
        holder.rights.grants().is_some().then_some(holder)
    }

    /// For what only an administrator may do.
    pub fn lacks_role(&self, deed: &str) -> anyhow::Error {
        self.lacks(deed, "that takes an administrator's")
    }

    pub fn lacks_dataset(&self, dataset: &str, id: FilesystemId, access: Access) -> anyhow::Error {
        let grant = self.cure(&format!("--dataset {dataset}:{access}"));
        let cure = match (access, self.rights.on_dataset(id.0)) {
            (Access::Write, Some(Access::Read)) => format!(
                "it may only read it, so give a job --read-only or delegate --access read; to \
                 write, {grant}"
            ),
            _ => grant,
        };
        self.lacks(&format!("{access} {dataset}"), &cure)
    }

    fn lacks_pool(&self, pool: &str, access: Access) -> anyhow::Error {
        let held = self.map.pool_named(pool).and_then(|pool| self.rights.on_pool(pool.id.0));
        if held >= Some(access) {
            let cure = "a right to a pool does not reach the datasets in it";
            return self.lacks(&format!("{access} this object of the pool {pool}"), cure);
        }
        let cure = self.cure(&format!("--pool {pool}:{access}"));
        self.lacks(&format!("{access} the pool {pool}"), &cure)
    }

    fn cure(&self, flag: &str) -> String {
        let name = &self.name;
        match self.is_delegated {
            true => format!("set PENSTOCK_KEY to a key that has that right, such as {name}'s own"),
            false => format!("ask the administrator to add {flag} with `penstock auth set {name}`"),
        }
    }

    fn lacks(&self, deed: &str, cure: &str) -> anyhow::Error {
        let whose = if self.is_delegated { "this key, delegated by" } else { "the key of" };
        let comma = if self.is_delegated { "," } else { "" };
        anyhow!("{whose} {}{comma} gives no right to {deed}; {cure}", self.name)
    }
}

/// Turns an OSD's bare `EACCES` into the principal, the pool and the right that it lacks.
pub fn explain_refusal<T>(
    outcome: Result<T>,
    config: &Config,
    map: &ClusterMap,
    (pool, access): (&str, Access),
) -> Result<T> {
    outcome.map_err(|error| match error.downcast_ref() {
        Some(&Error::Refused(Errno::EACCES)) => {
            Holder::of(config, map).map_or(error, |holder| holder.lacks_pool(pool, access))
        }
        _ => error,
    })
}
