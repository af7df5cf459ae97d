//! What an administrator can ask of the monitors.

use std::fmt;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_auth::WrappedKey;
use penstock_crush::{Map, Weight};
use penstock_liop::Epoch;
use penstock_transport::Endpoint;

use crate::protocol::Refusal;
use crate::{
    Amendment, ClusterMap, FilesystemId, FilesystemSpec, GroupId, Location, Lost, MonitorId, OsdId,
    PoolSpec, ProxyId, RuleSpec,
};

/// Each is safe to send twice.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Order {
    /// A pool that is there already, just as asked, will do.
    CreatePool(PoolSpec) = 0,
    /// Splits the pool's groups.
    SetGroups {
        pool: String,
        groups: u32,
    } = 1,
    SetMinSize {
        pool: String,
        min_size: u8,
    } = 2,
    /// Its first boot adds an OSD too, unless the id was removed.
    AddOsd {
        id: OsdId,
        location: Location,
    } = 3,
    /// Moves all data off the OSD, which serves until that is done.
    Drain(OsdId) = 4,
    /// Takes the OSD in again.
    Restore(OsdId) = 5,
    Reweight {
        id: OsdId,
        weight: Weight,
    } = 6,
    RemoveOsd {
        id: OsdId,
        loss: Loss,
    } = 7,
    /// Forgets the store of an OSD that is down, so that it can come back with an empty one.
    ReplaceOsd {
        id: OsdId,
        loss: Loss,
    } = 8,
    AddMonitor {
        id: MonitorId,
        address: Endpoint,
    } = 9,
    RemoveMonitor(MonitorId) = 10,
    /// From the OSD that a rollback names, once it is back. If it lost nothing, the record goes.
    AccountForRollback {
        group: GroupId,
        term: Epoch,
        lost: Lost,
    } = 11,
    /// See [`ClusterMap::dismissal`].
    DismissRollbacks {
        keys: Vec<(GroupId, Epoch)>,
        overflowed_at: Option<Epoch>,
    } = 12,
    /// Installs the map, but for its reweights. See [`ClusterMap::with_crush`].
    SetCrush(Arc<Map>) = 13,
    SetRule {
        pool: String,
        rule: RuleSpec,
    } = 14,
    Classify {
        id: OsdId,
        class: Option<String>,
    } = 15,
    /// A file system that is there already, just as asked, will do.
    CreateFilesystem(FilesystemSpec) = 16,
    SetDistricts {
        filesystem: String,
        districts: u8,
    } = 17,
    /// Leaves its [`Remains`](crate::Remains) in the map.
    RemoveFilesystem(FilesystemId) = 18,
    /// Says that a removed file system has no objects left.
    ForgetRemains(FilesystemId) = 19,
    /// Lets a proxy boot that the monitors' configuration lacks. While it does, a new leader that
    /// finds the proxy down forgets it.
    AddProxy(ProxyId) = 20,
    AmendPrincipal {
        name: String,
        amendment: Amendment,
    } = 21,
    /// One that is there already, just as asked and under the same key file, will do.
    CreateEncryptedFilesystem {
        spec: FilesystemSpec,
        key: WrappedKey,
    } = 22,
    /// Both must wrap the same key, which the monitors cannot check.
    Rekey {
        filesystem: FilesystemId,
        old: WrappedKey,
        new: WrappedKey,
    } = 23,
}

/// What to do about the groups whose data is lost without an OSD.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Loss {
    Refuse = 0,
    /// Their targets become their holders, with whatever copies they have. Coded groups are forfeit.
    Accept = 1,
}

impl ClusterMap {
    /// Carries out any order but those on monitors, whose membership takes more than an edit.
    pub async fn administer(&mut self, order: &Order) -> Result<(), Refusal> {
        match *order {
            Order::CreatePool(ref spec) => self.create_pool(spec),
            Order::SetGroups { ref pool, groups } => self.split(pool, groups).await,
            Order::SetMinSize { ref pool, min_size } => self.set_min_size(pool, min_size),
            Order::SetRule { ref pool, ref rule } => self.set_rule(pool, rule).await,
            Order::SetCrush(ref crush) => self.set_crush(crush).await,
            Order::Classify { id, ref class } => self.classify(id, class.as_deref()).await,
            Order::AddOsd { id, ref location } => self.add_osd(id, location).await,
            Order::Drain(id) => self.drain(id).await,
            Order::Restore(id) => self.restore(id).await,
            Order::Reweight { id, weight } => self.reweight(id, weight).await,
            Order::RemoveOsd { id, loss } => self.remove_osd(id, loss).await,
            Order::ReplaceOsd { id, loss } => self.replace_osd(id, loss).await,
            Order::AccountForRollback { group, term, ref lost } => {
                self.account_for_rollback(group, term, lost);
                Ok(())
            }
            Order::DismissRollbacks { ref keys, overflowed_at } => {
                self.dismiss_rollbacks(keys, overflowed_at);
                Ok(())
            }
            Order::CreateFilesystem(ref spec) => self.create_filesystem(spec, None),
            Order::CreateEncryptedFilesystem { ref spec, key } => {
                self.create_filesystem(spec, Some(key))
            }
            Order::Rekey { filesystem, old, new } => self.rekey(filesystem, old, new),
            Order::SetDistricts { ref filesystem, districts } => {
                self.set_districts(filesystem, districts)
            }
            Order::RemoveFilesystem(id) => {
                self.remove_filesystem(id);
                Ok(())
            }
            Order::ForgetRemains(id) => {
                self.remains.retain(|remains| remains.id != id);
                Ok(())
            }
            Order::AddProxy(id) => self.add_proxy(id),
            Order::AmendPrincipal { ref name, ref amendment } => self.amend(name, amendment),
            Order::AddMonitor { .. } | Order::RemoveMonitor(_) => Err(Refusal::Invalid(format!(
                "an edit of the map cannot {order}; send the order to the monitors"
            ))),
        }
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CreatePool(spec) => write!(f, "make the pool {}", spec.name),
            Self::SetGroups { pool, groups } => write!(f, "give the pool {pool} {groups} groups"),
            Self::SetMinSize { pool, min_size } => {
                write!(f, "give the pool {pool} a min_size of {min_size}")
            }
            Self::SetRule { pool, .. } => write!(f, "give the pool {pool} another rule"),
            Self::SetCrush(_) => write!(f, "install a CRUSH map"),
            Self::Classify { id, class } => {
                write!(f, "give {id} the class {}", class.as_deref().unwrap_or("none"))
            }
            Self::AddOsd { id, location } => write!(f, "add {id} ({location})"),
            Self::Drain(id) => write!(f, "drain {id}"),
            Self::Restore(id) => write!(f, "restore {id}"),
            Self::Reweight { id, weight } => {
                write!(f, "give {id} the weight {:.3}", weight.to_f64())
            }
            Self::RemoveOsd { id, .. } => write!(f, "remove {id}"),
            Self::ReplaceOsd { id, .. } => write!(f, "replace {id}"),
            Self::AddMonitor { id, address } => write!(f, "add {id} at {address}"),
            Self::RemoveMonitor(id) => write!(f, "remove {id}"),
            Self::AccountForRollback { group, lost, .. } => {
                write!(f, "record that the group {group} rolled back {} writes", lost.writes)
            }
            Self::DismissRollbacks { keys, .. } => write!(f, "dismiss {} rollbacks", keys.len()),
            Self::AmendPrincipal { name, amendment } => write!(f, "{amendment} {name:?}"),
            Self::AddProxy(id) => write!(f, "add {id}"),
            Self::CreateFilesystem(spec) | Self::CreateEncryptedFilesystem { spec, .. } => {
                write!(f, "make the file system {}", spec.name)
            }
            Self::Rekey { filesystem, new, .. } => {
                write!(f, "give file system {} the key {}", filesystem.0, new.fingerprint)
            }
            Self::SetDistricts { filesystem, districts } => {
                write!(f, "give the file system {filesystem} {districts} districts")
            }
            Self::RemoveFilesystem(id) => write!(f, "remove file system {}", id.0),
            Self::ForgetRemains(id) => write!(f, "forget file system {}", id.0),
        }
    }
}
