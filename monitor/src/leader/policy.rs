//! Who is to go down, stay down or go out: all the leader's soft state, with no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use penstock_cluster::protocol::{Sign, Suspicion};
use penstock_cluster::{ClusterMap, Daemon, Healing, OsdId, Report};
use penstock_liop::Epoch;

use super::Moment;
use super::absence::Absences;
use super::damping::{Damping, Lapse};
use super::districts::Deal;
use super::docket::{Docket, Scene};
use super::probation::Probation;
use super::roll::Roll;

/// A longer gap between two looks at the clock means that the leader was stalled.
const STALL: Duration = Duration::from_secs(1);

pub struct Policy {
    pub healing: Healing,
    pub roll: Roll,
    pub docket: Docket,
    pub damping: Damping,
    pub probation: Probation,
    absences: Absences,
    /// The process of each daemon that has been seen to end, and is not down yet.
    exits: BTreeMap<Daemon, u64>,
    /// The process of each OSD that has said it is stopping. A beacon may have been overtaken.
    leavers: BTreeMap<OsdId, u64>,
    /// Why each OSD that is down was not let up at its last beacon.
    holds: BTreeMap<OsdId, Hold>,
    /// When each OSD that [was cut off](Self::is_cut_off) within the last grace was heard again.
    returns: BTreeMap<OsdId, Moment>,
    last_look: Moment,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hold {
    /// These peers and the OSD cannot reach each other.
    Estranged(BTreeSet<OsdId>),
    /// It has failed too often, and has this long to wait.
    Flapping(Duration),
}

/// A daemon that is to be marked down.
pub struct Casualty {
    pub daemon: Daemon,
    pub lapse: Lapse,
    pub cause: String,
}

impl Policy {
    pub fn new(healing: Healing) -> Self {
        Self {
            healing,
            roll: Roll::default(),
            docket: Docket::new(healing),
            damping: Damping::default(),
            probation: Probation::default(),
            absences: Absences::default(),
            exits: BTreeMap::new(),
            leavers: BTreeMap::new(),
            holds: BTreeMap::new(),
            returns: BTreeMap::new(),
            last_look: Moment::ZERO,
        }
    }

    /// To be called at least twice a second, and before anything else.
    pub fn look_at_clock(&mut self, now: Moment) {
        if now > std::mem::replace(&mut self.last_look, now) + STALL {
            self.roll.since = now;
            self.docket.clear();
        }
    }

    /// Whether the leader has listened for long enough to have heard all who have something to say.
    pub fn is_informed(&self, now: Moment) -> bool {
        now >= self.roll.since + self.docket.charge_life()
    }

    pub fn hear(&mut self, daemon: Daemon, report: Report, now: Moment) {
        if let Daemon::Osd(id) = daemon
            && self.roll.is_quiet(daemon, now)
        {
            self.docket.acquit(id);
            if self.is_cut_off(id, now) {
                self.returns.insert(id, now);
            }
        }
        self.roll.heard(daemon, report, now);
    }

    /// Files the suspicions that can be believed.
    pub fn suspect(
        &mut self,
        map: &ClusterMap,
        reporter: OsdId,
        up_from: Epoch,
        mut suspicions: Vec<Suspicion>,
        now: Moment,
    ) {
        if map.up_from(Daemon::Osd(reporter)) != Some(up_from) {
            return;
        }
        // Those of or against an OSD that is down take nobody down, and are needed to hold it.
        let is_up = |osd| map.is_up(Daemon::Osd(osd));
        if is_up(reporter) && !self.has_kept_in_touch(reporter, now) {
            suspicions.retain(|suspicion| suspicion.sign != Sign::Silent || !is_up(suspicion.osd));
        }
        self.docket.file(map, reporter, &suspicions, now);
    }

    /// If not, the silence that it reports may be that of an outage which has ended.
    fn has_kept_in_touch(&self, osd: OsdId, now: Moment) -> bool {
        let is_just_back =
            self.returns.get(&osd).is_some_and(|&back| now < back + self.healing.grace);
        self.is_informed(now) && !self.is_cut_off(osd, now) && !is_just_back
    }

    /// Whether its beacons have been missing for as long as it takes to find a peer silent.
    fn is_cut_off(&self, osd: OsdId, now: Moment) -> bool {
        let Healing { grace, heartbeat, .. } = self.healing;
        self.roll.is_quiet(Daemon::Osd(osd), now)
            && self.roll.silence(Daemon::Osd(osd), now) + heartbeat >= grace
    }

    pub fn note_leaving(&mut self, osd: OsdId, process: u64) {
        self.leavers.insert(osd, process);
        self.holds.remove(&osd);
    }

    pub fn has_left(&self, osd: OsdId, process: u64) -> bool {
        self.leavers.get(&osd) == Some(&process)
    }

    pub fn note_exit(&mut self, daemon: Daemon, process: u64) {
        self.exits.insert(daemon, process);
    }

    /// Who should serve which district.
    pub fn deal(&self, map: &ClusterMap, now: Moment) -> Deal {
        Deal::new(map, |id| {
            self.roll.is_present(Daemon::Proxy(id), now) && !self.probation.holds(id, now)
        })
    }

    pub fn casualties(&mut self, map: &ClusterMap, now: Moment) -> Vec<Casualty> {
        let verdicts = self.docket.verdicts(Scene { map, roll: &self.roll, now });
        let reported = verdicts.into_iter().map(|verdict| Casualty {
            daemon: Daemon::Osd(verdict.osd),
            lapse: verdict.lapse,
            cause: match verdict.lapse {
                Lapse::Exit => format!("{} hosts find its process gone", verdict.hosts),
                Lapse::Silence => format!("{} hosts are out of touch with it", verdict.hosts),
            },
        });
        self.exits.retain(|&it, process| map.is_up(it) && map.process(it) == Some(*process));
        let exited = self.exits.keys().map(|&daemon| Casualty {
            daemon,
            lapse: Lapse::Exit,
            cause: "its process is gone".into(),
        });
        let overdue = self.roll.overdue(map, &self.healing, now).into_iter();
        let overdue = overdue.map(|daemon| Casualty {
            daemon,
            lapse: Lapse::Silence,
            cause: "its beacons stopped".into(),
        });
        reported.chain(exited).chain(overdue).collect()
    }

    /// Why an OSD that is down, and has just sent a beacon, should stay down.
    pub fn hold(&mut self, map: &ClusterMap, osd: OsdId, now: Moment) -> Option<Hold> {
        let estranged = self.docket.estranged(osd, Scene { map, roll: &self.roll, now });
        let hold = match estranged.is_empty() {
            true => self.damping.hold(osd, now).map(Hold::Flapping),
            false => Some(Hold::Estranged(estranged)),
        };
        self.holds.remove(&osd);
        self.holds.extend(hold.clone().map(|hold| (osd, hold)));
        hold
    }

    /// What holds the OSD down, if it still runs.
    pub fn recent_hold(&self, osd: OsdId, now: Moment) -> Option<&Hold> {
        self.holds.get(&osd).filter(|_| !self.roll.is_quiet(Daemon::Osd(osd), now))
    }

    /// Forgets what no longer matters, and returns the OSDs to take out.
    pub fn review(&mut self, map: &ClusterMap, now: Moment) -> Vec<OsdId> {
        self.roll.forget_removed(map);
        self.damping.forget_forgiven(now);
        self.probation.forget_forgiven(now);
        self.leavers.retain(|&id, process| map.process(Daemon::Osd(id)) == Some(*process));
        self.holds.retain(|id, _| map.osds.get(id).is_some_and(|osd| !osd.up));
        self.returns.retain(|_, back| now < *back + self.healing.grace);
        let due = self.absences.review(map, self.healing.out_after, now);
        if self.is_informed(now) { due } else { Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::leader::fixture::{cluster, secs};

    #[test]
    fn a_suspicion_from_before_its_reporter_last_went_up_counts_for_nothing() {
        let (mut map, mut policy) = (cluster("ab"), Policy::new(Healing::default()));
        map.osds.get_mut(&OsdId(0)).unwrap().up_from = Epoch(5);
        let suspicion = Suspicion { osd: OsdId(1), up_from: Epoch(1), sign: Sign::Refused };
        for (up_from, casualties) in [(1, 0), (5, 1)] {
            policy.suspect(&map, OsdId(0), Epoch(up_from), vec![suspicion], secs(1.0));
            assert_eq!(policy.casualties(&map, secs(1.0)).len(), casualties);
        }
    }
}
