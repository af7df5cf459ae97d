//! Adding, changing and removing principals.

use std::fmt;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_auth::{
    MAX_GRANTS, MAX_GROUPS, MAX_KEYS, MAX_PRINCIPALS, Principal, PublicKey, Rights,
};

use super::require;
use crate::protocol::Refusal;
use crate::{ClusterMap, name};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Amendment {
    /// One that is there already, with this key, will do.
    Add(PublicKey, Rights) = 0,
    SetRights(Rights) = 1,
    /// Its other keys stay good.
    AddKey(PublicKey) = 2,
    RetireBefore(PublicKey) = 3,
    Remove = 4,
}

impl ClusterMap {
    pub(super) fn amend(&mut self, name: &str, amendment: &Amendment) -> Result<(), Refusal> {
        let amended = self.amended(name, amendment)?;
        let is_admin = |principal: &Principal| principal.rights == Rights::Admin;
        let mut others = self.principals.iter().filter(|(other, _)| *other != name);
        require(
            amended.as_ref().is_some_and(is_admin) || others.any(|(_, it)| is_admin(it)),
            || "that would leave the cluster without an administrator; add another first".into(),
        )?;
        let principals = Arc::make_mut(&mut self.principals);
        match amended {
            Some(principal) => principals.insert(name.into(), principal),
            None => principals.remove(name),
        };
        Ok(())
    }

    fn amended(&self, name: &str, amendment: &Amendment) -> Result<Option<Principal>, Refusal> {
        let known = self.principals.get(name).cloned();
        let mut principal = match (known, amendment) {
            (_, Amendment::Remove) => return Ok(None),
            (Some(known), _) => known,
            (None, Amendment::Add(key, rights)) => {
                self.check_newcomer(name, *key)?;
                Principal { keys: vec![*key], rights: rights.clone() }
            }
            (None, _) => {
                let cause =
                    format!("there is no principal {name:?}; `penstock auth ls` lists them");
                return Err(Refusal::Invalid(cause));
            }
        };
        match amendment {
            Amendment::Add(key, _) => require(principal.keys.contains(key), || {
                format!("there is a principal {name} already; `penstock auth set` changes it")
            })?,
            Amendment::SetRights(rights) => principal.rights = rights.clone(),
            Amendment::AddKey(key) if !principal.keys.contains(key) => {
                require(principal.keys.len() < MAX_KEYS, || {
                    format!("{name} has {MAX_KEYS} keys; run `penstock auth retire {name}` first")
                })?;
                self.check_unused(*key)?;
                principal.keys.push(*key);
            }
            Amendment::RetireBefore(key) => {
                require(principal.keys.contains(key), || format!("{name} has no key {key}"))?;
                // One that was added since is none of this order's business.
                let retired = principal.keys.iter().take_while(|&older| older != key).count();
                principal.keys.drain(..retired);
            }
            Amendment::AddKey(_) | Amendment::Remove => {}
        }
        require(principal.rights != Rights::Monitor, || "monitors share one key".into())?;
        require(principal.rights.is_within_bounds(), || {
            format!(
                "a principal has at most {MAX_GRANTS} pools, as many datasets, and {MAX_GROUPS} groups"
            )
        })?;
        Ok(Some(principal))
    }

    fn check_newcomer(&self, name: &str, key: PublicKey) -> Result<(), Refusal> {
        name::check(name).map_err(Refusal::Invalid)?;
        require(name != "monitor", || "that name is the monitors'; choose another".into())?;
        require(self.principals.len() < MAX_PRINCIPALS, || {
            format!("the cluster has {MAX_PRINCIPALS} principals, which is the most it can")
        })?;
        self.check_unused(key)
    }

    fn check_unused(&self, key: PublicKey) -> Result<(), Refusal> {
        let is_unused = self.principals.values().all(|principal| !principal.keys.contains(&key));
        require(is_unused, || format!("the key {key} is another principal's"))
    }
}

/// It reads on with the principal's name.
impl fmt::Display for Amendment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Add(..) => "add the principal",
            Self::SetRights(_) => "set the rights of",
            Self::AddKey(_) => "add a key for",
            Self::RetireBefore(_) => "retire the old keys of",
            Self::Remove => "remove the principal",
        })
    }
}
