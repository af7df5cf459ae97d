//! What a principal may do.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};

/// Pools, and again datasets, of one principal. With [`MAX_GROUPS`], a ticket fits a handshake.
pub const MAX_GRANTS: usize = 128;
pub const MAX_GROUPS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Rights {
    /// Everything.
    Monitor = 0,
    /// All data, and to be an OSD.
    Osd = 1,
    /// All data, and to be a proxy.
    Proxy = 2,
    /// All data, and to give the monitors orders.
    Admin = 3,
    User(Grants) = 4,
}

/// Pools and datasets go by their ids, which are never used again.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Grants {
    /// For the named objects of a pool. They do not reach the datasets in it.
    pub pools: BTreeMap<u32, Access>,
    pub datasets: BTreeMap<u16, Access>,
    pub users: Users,
}

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Access {
    Read = 0,
    Write = 1,
    /// To run a dataset's proxies, and so to read and change all of it, whoever owns the files.
    Serve = 2,
}

/// As whom a key acts on files.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Users {
    /// As this one, whoever it claims to be.
    One(Account) = 0,
    /// As whoever it claims, but for root, who becomes nobody. For a node's shared mount.
    AllButRoot = 1,
    All = 2,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

impl Rights {
    /// `None` for those that reach all data, as any user.
    pub fn grants(&self) -> Option<&Grants> {
        if let Self::User(grants) = self { Some(grants) } else { None }
    }

    pub fn on_pool(&self, pool: u32) -> Option<Access> {
        self.grants().map_or(Some(Access::Write), |grants| grants.pools.get(&pool).copied())
    }

    pub fn on_dataset(&self, dataset: u16) -> Option<Access> {
        self.grants().map_or(Some(Access::Serve), |grants| grants.datasets.get(&dataset).copied())
    }

    pub fn users(&self) -> &Users {
        self.grants().map_or(&Users::All, |grants| &grants.users)
    }

    /// Whether `other` allows nothing that these do not.
    pub fn cover(&self, other: &Self) -> bool {
        let Some(Grants { pools, datasets, users }) = other.grants() else {
            return self == other || *self == Self::Monitor;
        };
        pools.iter().all(|(&pool, &access)| self.on_pool(pool) >= Some(access))
            && datasets.iter().all(|(&dataset, &access)| self.on_dataset(dataset) >= Some(access))
            && self.users().cover(users)
    }

    pub fn is_within_bounds(&self) -> bool {
        self.grants().is_none_or(|Grants { pools, datasets, users }| {
            let groups = if let Users::One(account) = users { account.groups.len() } else { 0 };
            pools.len().max(datasets.len()) <= MAX_GRANTS && groups <= MAX_GROUPS
        })
    }
}

impl Users {
    fn cover(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::AllButRoot, Self::One(Account { uid, gid, groups })) => {
                ![uid, gid].into_iter().chain(groups).any(|&id| id == 0)
            }
            _ => *self == Self::All || self == other,
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Serve => "serve",
        })
    }
}

impl FromStr for Access {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        [Self::Read, Self::Write, Self::Serve]
            .into_iter()
            .find(|access| access.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| format!("unknown access {text:?}: use read, write or serve"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn user(datasets: &[(u16, Access)], users: Users) -> Rights {
        let datasets = datasets.iter().copied().collect();
        Rights::User(Grants { pools: BTreeMap::new(), datasets, users })
    }

    fn one(uid: u32) -> Users {
        Users::One(Account { uid, gid: 100, groups: Vec::new() })
    }

    #[test]
    fn rights_cover_only_what_is_no_more() {
        let writer = user(&[(1, Access::Write)], Users::AllButRoot);
        for (other, is_covered) in [
            (user(&[(1, Access::Read)], one(7)), true),
            (writer.clone(), true),
            (user(&[(1, Access::Serve)], one(7)), false),
            (user(&[(2, Access::Read)], one(7)), false),
            (user(&[(1, Access::Read)], one(0)), false),
            (user(&[(1, Access::Read)], Users::All), false),
            (Rights::Admin, false),
        ] {
            assert_eq!(writer.cover(&other), is_covered, "{other:?}");
            assert!(Rights::Admin.cover(&other));
        }
        assert!(!user(&[], one(7)).cover(&user(&[], one(8))));
        assert!(!Rights::Admin.cover(&Rights::Monitor) && !Rights::Proxy.cover(&Rights::Osd));
    }
}
