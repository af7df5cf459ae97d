//! The leader's dealings with daemons that boot, report, fail and leave.

use std::collections::BTreeSet;

use penstock_cluster::protocol::{Boot, Refusal, Suspicion};
use penstock_cluster::{ClusterMap, Daemon, MAX_REPORT_BYTES, OsdId, Report, Size};
use penstock_liop::Epoch;

use super::Leader;
use super::damping::Lapse;
use super::edits::{self, Arrival, check_process};
use super::petitions::Petition;
use super::policy::Hold;
use crate::keeper::Rejection;

impl Leader {
    /// Returns the daemon's `up_from`. The map knows the process, so any leader can tell a retry.
    pub(super) async fn boot(
        &self,
        process: u64,
        predecessor: u64,
        boot: Boot,
    ) -> Result<Epoch, Rejection> {
        let daemon = boot.daemon();
        if process == 0 {
            return Err(Refusal::Invalid(format!("the boot of {daemon} names no process")).into());
        }
        let map = self.keeper.map();
        if let Some(up_from) = map.up_from(daemon).filter(|_| map.process(daemon) == Some(process))
        {
            return Ok(up_from);
        }
        drop(map);
        let up_from = self.petitions.submit(Petition::Boot { process, predecessor, boot }).await?;
        let is_up = self.keeper.map().is_up(daemon);
        let held = if is_up { "" } else { ", and is held down: it fails too often" };
        tracing::info!("epoch {up_from}: {daemon} booted{held}");
        Ok(up_from)
    }

    pub(super) async fn admit(
        &self,
        map: &mut ClusterMap,
        process: u64,
        boot: Boot,
    ) -> Result<(), Refusal> {
        let daemon = boot.daemon();
        let was_up = map.is_up(daemon);
        match boot {
            Boot::Proxy { id, endpoint } => {
                edits::boot_proxy(map, id, process, endpoint)?;
                if was_up {
                    self.note_lapse(daemon, Lapse::Exit);
                }
            }
            Boot::Osd { id, store, location, endpoints, peer_endpoints } => {
                let arrival = Arrival { id, process, store, location, endpoints, peer_endpoints };
                edits::register_osd(map, arrival).await?;
                if was_up {
                    self.note_lapse(daemon, Lapse::Exit);
                }
                // If it is held, its first beacon finds out whether a group needs it.
                if !self.is_damped(id) {
                    edits::mark_up(map, daemon).await;
                }
            }
        }
        let (mut policy, now) = self.policy();
        policy.roll.booted(daemon, now);
        if let Daemon::Proxy(_) = daemon {
            policy.deal(map, now).apply(map);
        }
        Ok(())
    }

    pub(super) async fn beacon(
        &self,
        daemon: Daemon,
        process: u64,
        report: Report,
    ) -> Result<Epoch, Rejection> {
        let map = self.keeper.map();
        check_process(&map, daemon, process)?;
        if !report.fits() {
            let limit = Size(MAX_REPORT_BYTES as u64);
            return Err(Refusal::Invalid(format!("the report of {daemon} is over {limit}")).into());
        }
        {
            let (mut policy, now) = self.policy();
            policy.hear(daemon, report, now);
        }
        self.reported.notify();
        if map.is_up(daemon) || !self.may_return(&map, daemon).await {
            return Ok(map.epoch);
        }
        let returning = self.keeper.commit(async |map| {
            check_process(map, daemon, process)?;
            let has_left =
                matches!(daemon, Daemon::Osd(id) if self.policy().0.has_left(id, process));
            let returns = !has_left && !map.is_up(daemon);
            if returns {
                edits::mark_up(map, daemon).await;
                self.deal_districts(map);
            }
            Ok(returns)
        });
        let (has_returned, map) = returning.await?;
        if has_returned {
            tracing::info!("epoch {}: {daemon} is up again", map.epoch);
        }
        Ok(map.epoch)
    }

    async fn may_return(&self, map: &ClusterMap, daemon: Daemon) -> bool {
        let Daemon::Osd(id) = daemon else {
            return true;
        };
        let (hold, is_informed) = {
            let (mut policy, now) = self.policy();
            (policy.hold(map, id, now), policy.is_informed(now))
        };
        let estranged = match hold {
            None if is_informed => return true,
            None | Some(Hold::Flapping(_)) => BTreeSet::new(),
            Some(Hold::Estranged(peers)) => peers,
        };
        let (map, atlas) = self.atlas().await;
        atlas.is_needed(&map, id, &estranged)
    }

    pub(super) fn suspect(
        &self,
        reporter: OsdId,
        up_from: Epoch,
        suspicions: Vec<Suspicion>,
    ) -> Epoch {
        let (map, (mut policy, now)) = (self.keeper.map(), self.policy());
        policy.suspect(&map, reporter, up_from, suspicions, now);
        self.call_trial();
        map.epoch
    }

    pub(super) fn call_trial(&self) {
        self.is_trial_due.set(true);
        self.trial_due.notify();
    }

    pub(super) async fn leave(&self, id: OsdId, process: u64) -> Result<Epoch, Rejection> {
        let daemon = Daemon::Osd(id);
        let leaving = self.keeper.commit(async |map| {
            if check_process(map, daemon, process).is_err() {
                return Ok(false);
            }
            self.policy().0.note_leaving(id, process);
            Ok(self.strike_down(map, daemon, Lapse::Exit))
        });
        let (has_fallen, map) = leaving.await?;
        if has_fallen {
            tracing::info!("epoch {}: {id} is down: it is stopping", map.epoch);
        }
        Ok(map.epoch)
    }

    pub(super) async fn bury_casualties(&self) {
        let casualties = |map: &ClusterMap| {
            let (mut policy, now) = self.policy();
            policy.casualties(map, now)
        };
        if casualties(&self.keeper.map()).is_empty() {
            return;
        }
        // They are judged again on the draft, as one may have booted or been heard from meanwhile.
        let burying = self.keeper.commit(async |map| {
            let mut casualties = casualties(map);
            casualties.retain(|casualty| self.strike_down(map, casualty.daemon, casualty.lapse));
            self.deal_districts(map);
            Ok(casualties)
        });
        // If it fails, the next trial or the next leader tries again.
        if let Ok((casualties, map)) = burying.await {
            for casualty in casualties {
                tracing::warn!(
                    "epoch {}: {} is down: {}",
                    map.epoch,
                    casualty.daemon,
                    casualty.cause
                );
            }
        }
    }

    /// Returns whether it was up.
    fn strike_down(&self, map: &mut ClusterMap, daemon: Daemon, lapse: Lapse) -> bool {
        let was_up = map.is_up(daemon);
        if was_up {
            edits::mark_down(map, daemon);
            self.note_lapse(daemon, lapse);
        }
        was_up
    }

    fn note_lapse(&self, daemon: Daemon, lapse: Lapse) {
        let (mut policy, now) = self.policy();
        match daemon {
            Daemon::Osd(id) => policy.damping.note(id, lapse, now),
            // It never comes back under that id.
            Daemon::Proxy(id) if id.dataset().is_some() => {}
            Daemon::Proxy(id) => policy.probation.note_failure(id, now),
        }
    }

    fn is_damped(&self, osd: OsdId) -> bool {
        let (policy, now) = self.policy();
        policy.damping.hold(osd, now).is_some()
    }
}
