//! Making, growing and removing file systems, and adding the proxies that serve them.

use penstock_auth::WrappedKey;
use penstock_liop::PoolId;
use penstock_p9p::{FilesystemId, MAX_DISTRICTS};

use super::require;
use crate::protocol::Refusal;
use crate::{
    ClusterMap, Filesystem, FilesystemSpec, MAX_FILESYSTEMS, MAX_PROXIES, ProxyId, Remains, Scheme,
    SpecError, name,
};

impl ClusterMap {
    /// Adds the file system, with no proxy for any district.
    pub fn add_filesystem(&mut self, spec: &FilesystemSpec) -> Result<(), SpecError> {
        self.add_filesystem_under(spec, None)
    }

    fn add_filesystem_under(
        &mut self,
        spec: &FilesystemSpec,
        key: Option<WrappedKey>,
    ) -> Result<(), SpecError> {
        self.check_new_filesystem(&spec.name).map_err(|cause| SpecError { key: "name", cause })?;
        self.check_districts(spec.districts)?;
        let metadata_pool = self.pool_for("metadata_pool", &spec.metadata_pool)?;
        let data_pool = self.pool_for("data_pool", &spec.data_pool)?;
        let scheme = self.pool(metadata_pool).map(|pool| pool.scheme);
        SpecError::unless(
            matches!(scheme, Some(Scheme::Replicated | Scheme::Export)),
            "metadata_pool",
            || {
                format!(
                    "the pool {} is coded or PROAR, which only a data pool may be; give the metadata \
                 a pool of replicas with strong consistency",
                    spec.metadata_pool
                )
            },
        )?;
        self.filesystems_made += 1;
        self.filesystems.push(Filesystem {
            id: FilesystemId(self.filesystems_made),
            name: spec.name.clone(),
            metadata_pool,
            data_pool,
            districts: vec![None; spec.districts.into()],
            key,
        });
        Ok(())
    }

    /// Whether the file system is on the pools that `spec` names.
    pub fn has_pools_of(&self, filesystem: &Filesystem, spec: &FilesystemSpec) -> bool {
        let id = |name| self.pool_named(name).map(|pool| pool.id);
        id(&spec.metadata_pool) == Some(filesystem.metadata_pool)
            && id(&spec.data_pool) == Some(filesystem.data_pool)
    }

    /// The new districts have no proxy.
    pub fn set_districts(&mut self, name: &str, districts: u8) -> Result<(), Refusal> {
        name::check(name).map_err(Refusal::Invalid)?;
        self.check_districts(districts)?;
        let filesystem = self.filesystems.iter_mut().find(|filesystem| filesystem.name == name);
        let filesystem = filesystem.ok_or_else(|| {
            Refusal::Invalid(format!(
                "there is no file system named {name}; `penstock fs ls` lists them"
            ))
        })?;
        require(districts >= filesystem.district_count(), || {
            format!(
                "the file system {name} has {} districts, and districts cannot be merged; ask for \
                 more",
                filesystem.district_count()
            )
        })?;
        filesystem.districts.resize(districts.into(), None);
        Ok(())
    }

    pub(super) fn create_filesystem(
        &mut self,
        spec: &FilesystemSpec,
        key: Option<WrappedKey>,
    ) -> Result<(), Refusal> {
        require(key.is_none() || !self.is_export(), || "an export cannot be encrypted".into())?;
        let fingerprint = |key: Option<WrappedKey>| key.map(|key| key.fingerprint);
        let is_there = self.filesystem_named(&spec.name).is_some_and(|filesystem| {
            self.has_pools_of(filesystem, spec)
                && filesystem.district_count() == spec.districts
                && fingerprint(filesystem.key) == fingerprint(key)
        });
        if !is_there {
            self.add_filesystem_under(spec, key)?;
        }
        Ok(())
    }

    pub(super) fn rekey(
        &mut self,
        id: FilesystemId,
        old: WrappedKey,
        new: WrappedKey,
    ) -> Result<(), Refusal> {
        let filesystem = self.filesystems.iter_mut().find(|filesystem| filesystem.id == id);
        let key = filesystem.and_then(|filesystem| filesystem.key.as_mut());
        let key = key.filter(|key| [old, new].contains(key)).ok_or_else(|| {
            Refusal::Invalid(format!(
                "file system {} no longer has the key {}; `penstock fs ls` shows which it has",
                id.0, old.fingerprint
            ))
        })?;
        *key = new;
        Ok(())
    }

    pub(super) fn remove_filesystem(&mut self, id: FilesystemId) {
        let removed = self.filesystems.extract_if(.., |filesystem| filesystem.id == id);
        self.remains.extend(removed.map(|filesystem| Remains::of(&filesystem)));
    }

    pub(super) fn add_proxy(&mut self, id: ProxyId) -> Result<(), Refusal> {
        require(
            self.permanent_proxy_count() < MAX_PROXIES || self.proxies.contains_key(&id),
            || format!("the cluster has {MAX_PROXIES} proxies, which is the most it can"),
        )?;
        self.proxies.entry(id).or_default();
        Ok(())
    }

    fn check_new_filesystem(&self, name: &str) -> Result<(), String> {
        name::check(name)?;
        if self.filesystem_named(name).is_some() {
            Err(format!("there is a file system named {name} already"))
        } else if self.is_export() && !self.filesystems.is_empty() {
            Err("an export has one file system, its tree; make another cluster for this".into())
        } else if self.remains.iter().any(|remains| remains.name == name) {
            Err(format!(
                "the file system {name} is being removed; finish that with `penstock fs rm {name} \
                 --yes`"
            ))
        } else if self.filesystems.len() + self.remains.len() >= MAX_FILESYSTEMS {
            Err(format!("the cluster has {MAX_FILESYSTEMS} file systems, which is the most it can"))
        } else if self.filesystems_made == u16::MAX {
            Err(format!("the cluster has made {} file systems, which is all it can", u16::MAX))
        } else {
            Ok(())
        }
    }

    fn pool_for(&self, key: &'static str, name: &str) -> Result<PoolId, SpecError> {
        name::check(name).map_err(|cause| SpecError { key, cause })?;
        let unknown = || SpecError { key, cause: format!("there is no pool named {name:?}") };
        Ok(self.pool_named(name).ok_or_else(unknown)?.id)
    }

    fn check_districts(&self, districts: u8) -> Result<(), SpecError> {
        SpecError::unless(districts == 1 || !self.is_export(), "districts", || {
            "an export has one district, since one proxy serves its tree".into()
        })?;
        SpecError::unless((1..=MAX_DISTRICTS).contains(&districts), "districts", || {
            format!("a file system cannot have {districts} districts; give it 1 to {MAX_DISTRICTS}")
        })
    }
}
