//! The bounds on what users' calls, and all long replies, hold of a monitor.

use penstock_cluster::protocol::Request;
use penstock_p9p::server::{ReplyBudget, ReplyShare};
use penstock_p9p::{Party, Portion, Quota};
use penstock_transport::Peer;

use crate::keeper::MAX_WAITING;

const CALL_BYTES: usize = 64 << 20;
/// The rest of each queue is left for daemons and administrators.
const EDITS: usize = MAX_WAITING / 2;

pub(crate) struct Load {
    calls: Quota,
    edits: Quota,
    /// Apart, so that users who leave replies unread keep no map from a daemon.
    users_replies: ReplyBudget,
    trusted_replies: ReplyBudget,
}

/// One connection's.
pub(crate) struct Share {
    party: Party,
    pub replies: ReplyShare,
}

impl Default for Load {
    fn default() -> Self {
        let (users_replies, trusted_replies) = Default::default();
        Self {
            calls: Quota::new(CALL_BYTES),
            edits: Quota::new(EDITS),
            users_replies,
            trusted_replies,
        }
    }
}

impl Load {
    pub fn share(&self, peer: &Peer) -> Share {
        let party = Party::of(peer);
        let budget =
            if party == Party::TRUSTED { &self.trusted_replies } else { &self.users_replies };
        Share { party, replies: budget.share(party) }
    }

    /// A daemon's call is always admitted: its beacons must not be lost to a crowd.
    pub fn admit(&self, share: &Share, request: &Request, bytes: usize) -> Option<Vec<Portion>> {
        if share.party == Party::TRUSTED {
            return Some(Vec::new());
        }
        let edits = usize::from(matches!(request, Request::Order { .. } | Request::Boot { .. }));
        Some(vec![self.calls.take(share.party, bytes)?, self.edits.take(share.party, edits)?])
    }
}

#[cfg(test)]
mod tests {
    use penstock_cluster::{MonitorId, Order};
    use penstock_p9p::SessionId;

    use super::*;

    #[test]
    fn a_user_who_has_too_much_in_progress_keeps_nobody_else_out() {
        let order = Request::Order { cluster: [1; 16], order: Order::RemoveMonitor(MonitorId(0)) };
        for (request, most) in [(Request::Head, 12_288), (order, 192)] {
            let load = Load::default();
            let share = |party| Share { party, replies: load.users_replies.share(party) };
            let [ann, bob] = [1, 2].map(|id| share(Party::alone(SessionId(id, Party::TRUSTED))));
            let admit = |share| load.admit(share, &request, 4096);
            let admitted = Vec::from_iter(std::iter::from_fn(|| admit(&ann)));
            assert_eq!(admitted.len(), most);
            assert!(admit(&bob).is_some() && admit(&share(Party::TRUSTED)).is_some());
        }
    }
}
