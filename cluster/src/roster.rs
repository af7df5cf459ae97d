//! Who has a group's data, where that is not whom CRUSH names.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_liop::Epoch;

use crate::{
    ClusterMap, Daemon, GroupId, MAX_REPLICAS, MAX_SHARES, OsdId, PoolInfo, Rollback, Share,
    can_read,
};

/// A group of copies that moves has its old holders and its new ones for a while. A coded group
/// has at most one holder for each share.
const MAX_COPIES: usize = 2 * MAX_REPLICAS as usize;

static SHARES_IN_ORDER: [Share; MAX_SHARES as usize] = {
    let (mut shares, mut next) = ([Share(0); MAX_SHARES as usize], 0);
    while next < MAX_SHARES {
        shares[next as usize] = Share(next);
        next += 1;
    }
    shares
};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Roster {
    /// Never empty.
    pub holders: Vec<OsdId>,
    /// Which share each holder has. Empty unless the pool is coded.
    pub shares: Vec<Share>,
    /// The epoch in which it was made or last changed.
    pub since: Epoch,
    /// A coded group's data was given up. Its holders are its targets, and what they still have of
    /// it is worthless, until their primary has emptied them and changes the roster.
    pub is_forfeit: bool,
}

/// A primary's request for other holders, made on what it saw in the map of epoch `based_on`.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct RosterChange {
    pub group: GroupId,
    pub based_on: Epoch,
    pub from: Vec<OsdId>,
    pub to: Vec<OsdId>,
    /// Those of `to`. Empty unless the pool is coded.
    pub shares: Vec<Share>,
    /// Recorded if the change applies.
    pub rollback: Option<Rollback>,
}

/// How a group fares, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Condition {
    Clean = 0,
    /// It has enough copies, but not on its targets.
    Moving = 1,
    /// Fewer holders are up than the pool has replicas.
    Degraded = 2,
    /// Too few holders of a coded group are up to take writes, but enough to serve reads.
    ReadOnly = 3,
    /// Too few holders are up to serve clients.
    BelowMinSize = 4,
    /// Too few holders are up to have the data at all: none, or fewer than K.
    Stranded = 5,
}

impl ClusterMap {
    /// The OSDs that have all the group's acknowledged writes, up or down. Empty if there is no
    /// such group.
    pub fn holders(&self, group: GroupId) -> &[OsdId] {
        self.rosters.get(&group).map_or_else(|| self.targets(group), |roster| &roster.holders)
    }

    /// The share of each of the [`holders`](Self::holders). Empty unless the pool is coded.
    pub fn shares(&self, group: GroupId) -> &[Share] {
        self.rosters.get(&group).map_or_else(|| self.target_shares(group), |roster| &roster.shares)
    }

    /// Whether the group is where it should be. It may have a roster all the same, for its shares.
    pub fn is_settled(&self, group: GroupId) -> bool {
        let is_in_place = |roster: &Roster| roster.holders == self.targets(group);
        self.rosters.get(&group).is_none_or(|roster| !roster.is_forfeit && is_in_place(roster))
    }

    /// See [`Roster::is_forfeit`].
    pub fn is_forfeit(&self, group: GroupId) -> bool {
        self.rosters.get(&group).is_some_and(|roster| roster.is_forfeit)
    }

    /// The first holder that is up, or the data server whose turn it is.
    pub fn primary(&self, group: GroupId) -> Option<OsdId> {
        if self.is_export() { self.data_server(group) } else { self.holders_up(group).next() }
    }

    pub fn condition(&self, group: GroupId) -> Condition {
        let up = self.holders_up(group).count();
        match self.pool(group.pool).filter(|_| up > 0) {
            None => Condition::Stranded,
            Some(_) if self.is_forfeit(group) => Condition::BelowMinSize,
            Some(pool) if up < pool.needed() => Condition::Stranded,
            Some(pool) if up < usize::from(pool.min_size) => {
                if can_read(up, self.holders(group).len(), pool.needed()) {
                    Condition::ReadOnly
                } else {
                    Condition::BelowMinSize
                }
            }
            Some(pool) if up < usize::from(pool.replicas) => Condition::Degraded,
            Some(_) if !self.is_settled(group) => Condition::Moving,
            Some(_) => Condition::Clean,
        }
    }

    fn holders_up(&self, group: GroupId) -> impl Iterator<Item = OsdId> {
        self.holders(group).iter().copied().filter(|&osd| self.is_up(Daemon::Osd(osd)))
    }

    /// Makes the change on a draft, unless what it was based on has changed since.
    ///
    /// A copy of a request may arrive at any later time. So a change that adds a holder must be
    /// turned down only for reasons that hold for good: by the time of the copy, the learner may
    /// have missed writes. A group without a roster has no `since` to judge by, and therefore
    /// takes only changes that add nobody, which are safe at any time.
    pub fn change_roster(&mut self, change: &RosterChange) -> bool {
        let &RosterChange { group, based_on, ref from, ref to, ref shares, ref rollback } = change;
        let Some(pool) = self.pool(group.pool) else { return false };
        let is_steady =
            |id| self.osds.get(id).is_some_and(|osd| osd.up_from.max(osd.down_at) <= based_on);
        let keeps_its_share = |(osd, share): (&OsdId, &Share)| {
            to.iter().zip(shares).all(|(next, next_share)| next != osd || next_share == share)
        };
        let applies = change.is_well_formed(pool)
            && self.holders(group) == from
            && from.iter().zip(self.shares(group)).all(keeps_its_share)
            && match self.rosters.get(&group) {
                Some(roster) => roster.since <= based_on,
                None => to.iter().all(|osd| from.contains(osd)),
            }
            && pool.split_at <= based_on
            && from.iter().chain(to).all(is_steady);
        if applies {
            self.set_holders(group, to.clone(), shares.clone());
            rollback.iter().for_each(|rollback| self.note_rollback(rollback));
        }
        applies
    }

    pub(crate) fn set_holders(&mut self, group: GroupId, holders: Vec<OsdId>, shares: Vec<Share>) {
        if self.needs_no_roster(group, &holders, &shares) {
            self.rosters.remove(&group);
        } else {
            let roster = Roster { holders, shares, since: self.epoch, is_forfeit: false };
            self.rosters.insert(group, roster);
        }
    }

    pub(crate) fn needs_no_roster(
        &self,
        group: GroupId,
        holders: &[OsdId],
        shares: &[Share],
    ) -> bool {
        holders == self.targets(group) && shares == self.target_shares(group)
    }

    /// Gives the group's data up, and the group to its targets.
    pub(crate) fn forfeit(&mut self, group: GroupId) {
        let (holders, shares) = (self.targets(group).to_vec(), self.target_shares(group).to_vec());
        if shares.is_empty() {
            self.rosters.remove(&group);
        } else {
            let roster = Roster { holders, shares, since: self.epoch, is_forfeit: true };
            self.rosters.insert(group, roster);
        }
    }

    /// The shares of a group without a roster.
    fn target_shares(&self, group: GroupId) -> &'static [Share] {
        match self.pool(group.pool).and_then(PoolInfo::coding) {
            Some(_) => SHARES_IN_ORDER.get(..self.targets(group).len()).unwrap_or_default(),
            None => &[],
        }
    }
}

impl RosterChange {
    fn is_well_formed(&self, pool: &PoolInfo) -> bool {
        let Self { group, from, to, shares, rollback, .. } = self;
        let fits_scheme = match pool.coding() {
            Some(coding) => {
                (pool.needed()..=coding.shares().into()).contains(&to.len())
                    && shares.len() == to.len()
                    && shares.iter().all(|share| share.0 < coding.shares())
            }
            None => (1..=MAX_COPIES).contains(&to.len()) && shares.is_empty(),
        };
        fits_scheme
            && !from.is_empty()
            && are_distinct(to)
            && are_distinct(shares)
            && rollback.as_ref().is_none_or(|it| it.group == *group && it.fits(pool))
    }
}

fn are_distinct<T: PartialEq>(items: &[T]) -> bool {
    (0..items.len()).all(|place| !items[..place].contains(&items[place]))
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Clean => "clean",
            Self::Moving => "moving",
            Self::Degraded => "degraded",
            Self::ReadOnly => "read-only",
            Self::BelowMinSize => "below min_size",
            Self::Stranded => "stranded",
        })
    }
}
