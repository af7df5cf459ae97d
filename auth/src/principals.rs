//! The names that a cluster knows, each with its keys and rights. They are part of its map.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Flaw, PublicKey, Rights, Ticket};

pub const MAX_PRINCIPALS: usize = 16_384;
/// Of one principal: its newest, and those that are not yet retired.
pub const MAX_KEYS: usize = 4;

pub type Principals = BTreeMap<String, Principal>;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Principal {
    /// The oldest first.
    pub keys: Vec<PublicKey>,
    pub rights: Rights,
}

/// The principals as of one epoch of the map.
#[derive(Clone, Debug)]
pub struct Roll {
    pub epoch: u64,
    pub principals: Arc<Principals>,
}

impl Roll {
    pub fn ticket_for(&self, key: PublicKey, expires_s: u64) -> Result<Ticket, Flaw> {
        let owner = self.principals.iter().find(|(_, principal)| principal.keys.contains(&key));
        let (name, Principal { rights, .. }) = owner.ok_or(Flaw::Unknown)?;
        let (name, rights) = (name.clone(), rights.clone());
        Ok(Ticket { name, holder: key, stem: key, rights, epoch: self.epoch, expires_s })
    }

    /// A roll that is no newer than the ticket knows of nothing that could void it.
    pub fn honour(&self, ticket: &Ticket) -> Result<(), Flaw> {
        let stands = |principal: &Principal| {
            principal.keys.contains(&ticket.stem) && principal.rights.cover(&ticket.rights)
        };
        let is_good = ticket.rights == Rights::Monitor
            || self.epoch <= ticket.epoch
            || self.principals.get(&ticket.name).is_some_and(stands);
        is_good.then_some(()).ok_or(Flaw::Revoked)
    }
}
