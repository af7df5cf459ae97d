//! File systems, and which proxy serves each of their districts.

use std::path::PathBuf;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_auth::WrappedKey;
use penstock_liop::{Epoch, PoolId};
use penstock_p9p::{District, FilesystemId};
use penstock_transport::Endpoint;

use crate::protocol::Refusal;
use crate::{Actor, ClusterMap, Config, ProxyId};

/// With those that are being removed.
pub const MAX_FILESYSTEMS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct FilesystemSpec {
    pub name: String,
    pub metadata_pool: String,
    pub data_pool: String,
    pub districts: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Filesystem {
    pub id: FilesystemId,
    pub name: String,
    pub metadata_pool: PoolId,
    pub data_pool: PoolId,
    /// By number: at least one, and never fewer than before. A proxy that goes down keeps its
    /// places until another is there to take them.
    pub districts: Vec<Option<ActiveProxy>>,
    /// If its files are encrypted, which is settled when it is made.
    pub key: Option<WrappedKey>,
}

/// The one proxy that may serve a district.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ActiveProxy {
    pub id: ProxyId,
    /// The district's term, and its fencing token: the epoch at which this process took it.
    pub since: Epoch,
}

impl Filesystem {
    pub fn active(&self, district: District) -> Option<ActiveProxy> {
        *self.districts.get(usize::from(district.0))?
    }

    pub fn district_count(&self) -> u8 {
        self.districts.len() as u8
    }

    pub fn district_ids(&self) -> impl Iterator<Item = District> + use<> {
        District::first(self.district_count())
    }

    /// One that a configuration names may not be removed, since the monitors would make it again.
    pub fn check_unconfigured(&self, configured: &[FilesystemSpec]) -> Result<(), Refusal> {
        if configured.iter().all(|spec| spec.name != self.name) {
            return Ok(());
        }
        Err(Refusal::Invalid(format!(
            "the configuration names the file system {}; delete its [[filesystem]] table and \
             restart the monitors first",
            self.name
        )))
    }
}

impl Config {
    /// Where a client looks for the key file of the encrypted file system of this name.
    pub fn dataset_key_file(&self, name: &str) -> PathBuf {
        self.key_file(Actor::Client).with_file_name("datasets").join(format!("{name}.key"))
    }
}

impl ClusterMap {
    pub fn filesystem(&self, id: FilesystemId) -> Option<&Filesystem> {
        self.filesystems.iter().find(|filesystem| filesystem.id == id)
    }

    pub fn filesystem_named(&self, name: &str) -> Option<&Filesystem> {
        self.filesystems.iter().find(|filesystem| filesystem.name == name)
    }

    /// Every district of every file system.
    pub fn districts(&self) -> impl Iterator<Item = (&Filesystem, District)> {
        self.filesystems.iter().flat_map(|filesystem| {
            filesystem.district_ids().map(move |district| (filesystem, district))
        })
    }

    /// The districts that `proxy` is active for. With none, it stands by.
    pub fn districts_of(
        &self,
        proxy: ProxyId,
    ) -> impl Iterator<Item = (&Filesystem, District, ActiveProxy)> {
        self.districts().filter_map(move |(filesystem, district)| {
            let active = filesystem.active(district).filter(|active| active.id == proxy)?;
            Some((filesystem, district, active))
        })
    }

    /// Where the district's proxy listens: `None` while it is not up.
    pub fn proxy_endpoint(&self, filesystem: &Filesystem, district: District) -> Option<Endpoint> {
        let proxy = self.proxies.get(&filesystem.active(district)?.id)?;
        proxy.endpoint.filter(|_| proxy.up)
    }
}
