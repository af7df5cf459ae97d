//! The identifiers of daemons and placement groups.

use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_liop::PoolId;
use penstock_p9p::FilesystemId;

/// Where the role lies in a group's index.
const ROLE_SHIFT: u32 = 24;
/// An ephemeral proxy's id has this bit, which no other id has, then its dataset, then its serial.
const EPHEMERAL: u32 = 1 << 31;
const SERIAL_BITS: u32 = 15;

/// Drawn at random when the cluster is founded.
pub type ClusterId = [u8; 16];
/// Drawn at random when an OSD's store is formatted.
pub type StoreId = [u8; 16];

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct OsdId(pub u32);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct ProxyId(pub u32);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct MonitorId(pub u32);

/// A daemon that the monitors watch over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Daemon {
    Osd(OsdId) = 0,
    Proxy(ProxyId) = 1,
}

/// A placement group: the objects of one pool that live on the same OSDs.
///
/// Each role of a PROAR group is a group of its own.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct GroupId {
    pub pool: PoolId,
    /// The role in the top byte, and the number below it.
    pub index: u32,
}

impl ProxyId {
    /// Of a proxy that serves one dataset, and is forgotten when it stops. Only the low bits of
    /// `serial` count.
    pub fn ephemeral(dataset: FilesystemId, serial: u32) -> Self {
        Self(EPHEMERAL | u32::from(dataset.0) << SERIAL_BITS | (serial % (1 << SERIAL_BITS)))
    }

    /// `None` unless it is ephemeral.
    pub fn dataset(self) -> Option<FilesystemId> {
        (self.0 & EPHEMERAL != 0).then_some(FilesystemId((self.0 >> SERIAL_BITS) as u16))
    }
}

impl GroupId {
    pub const fn new(pool: PoolId, number: u32, role: u8) -> Self {
        Self { pool, index: (role as u32) << ROLE_SHIFT | number }
    }

    /// The low bits that its objects' hashes have in common.
    pub const fn number(self) -> u32 {
        self.index & ((1 << ROLE_SHIFT) - 1)
    }

    /// Its position on a PROAR ring. Zero in other pools.
    pub const fn role(self) -> u8 {
        (self.index >> ROLE_SHIFT) as u8
    }

    /// The group that had this one's objects when the pool had `groups`, a power of two.
    pub const fn ancestor(self, groups: u32) -> Self {
        Self::new(self.pool, self.number() & groups.wrapping_sub(1), self.role())
    }

    /// The shard that owns the group, in an OSD that has `shards` of them.
    pub fn shard(self, shards: usize) -> usize {
        self.number().wrapping_add(self.pool.0) as usize % shards.max(1)
    }
}

impl fmt::Display for OsdId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "osd.{}", self.0)
    }
}

impl fmt::Display for ProxyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.dataset() {
            Some(dataset) => write!(f, "proxy.{}-{}", dataset.0, self.0 % (1 << SERIAL_BITS)),
            None => write!(f, "proxy.{}", self.0),
        }
    }
}

impl fmt::Display for MonitorId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mon.{}", self.0)
    }
}

impl fmt::Display for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Osd(id) => id.fmt(f),
            Self::Proxy(id) => id.fmt(f),
        }
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.pool.0, self.number())?;
        match self.role() {
            0 => Ok(()),
            role => write!(f, "/{role}"),
        }
    }
}

impl FromStr for GroupId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (group, role) = text.split_once('/').unwrap_or((text, "0"));
        let group = group.split_once('.').and_then(|(pool, number)| {
            let number = number.parse().ok().filter(|&number| number < 1 << ROLE_SHIFT)?;
            Some(Self::new(PoolId(pool.parse().ok()?), number, role.parse().ok()?))
        });
        group.ok_or(
            "a group is its pool's id and its number, such as 1.17, or 1.17/2 for a PROAR role",
        )
    }
}
