//! What daemons and clients ask of the monitors: newer maps, and changes to the map.

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use penstock_liop::{Epoch, PoolId};
use penstock_runtime::{Task, sleep, spawn, timeout, until_offset_tick};
use penstock_transport::{self as transport, Connections, Endpoint, Message, Network};

use super::link::{FOR_EVER, LONGEST_PAUSE, Link, ORDER_LIMIT, PATIENCE};
use super::rosters::RosterQueue;
use super::view::View;
use crate::protocol::{BEACON_INTERVAL, Boot, MAX_SUSPICIONS, Refusal, Reply, Request, Suspicion};
use crate::{
    ClusterMap, Config, Daemon, MonitorError, Order, OsdId, PoolSpec, ProxyId, Report,
    RosterChange, Status,
};

/// How long a map that a peer has spoken of may take to arrive.
const EPOCH_LIMIT: Duration = Duration::from_secs(5);
/// How long a process that is stopping tries to say so.
const LEAVE_LIMIT: Duration = Duration::from_secs(1);
const MAX_OSDS_IN_STEP: usize = 8;

/// One shard's view of the cluster. Clones share it.
///
/// The map does not refresh by itself. It moves on when a reply of the monitors shows that it is
/// behind, and when somebody asks for a newer one.
#[derive(Clone)]
pub struct Monitors {
    view: Rc<View>,
    rosters: Rc<RosterQueue>,
    _tasks: Rc<[Task<Infallible>; 3]>,
}

impl Monitors {
    /// Fetches the newest map within reach. One monitor is enough, and with none it fails after
    /// a few seconds.
    pub async fn connect(config: &Config, connections: Connections) -> Result<Self, MonitorError> {
        Self::connect_within(config, connections, PATIENCE).await
    }

    /// For daemons: waits for a monitor as long as it takes, and fails only if all are wrong ones.
    pub async fn connect_patiently(
        config: &Config,
        connections: Connections,
    ) -> Result<Self, MonitorError> {
        Self::connect_within(config, connections, FOR_EVER).await
    }

    async fn connect_within(
        config: &Config,
        connections: Connections,
        patience: Duration,
    ) -> Result<Self, MonitorError> {
        let network = connections.network().clone();
        let link = Link::new(config, connections);
        let view = Rc::new(View::open(link, &config.name, patience).await?);
        let rosters = Rc::<RosterQueue>::default();
        let tasks = [
            spawn(view.clone().follow()),
            spawn(rosters.clone().send(view.clone())),
            spawn(pass_on_rolls(view.clone(), network)),
        ];
        Ok(Self { view, rosters, _tasks: Rc::new(tasks) })
    }

    /// The newest map known. Its epoch never falls, and its cluster never changes.
    pub fn map(&self) -> Rc<ClusterMap> {
        self.view.history.map()
    }

    /// The newest map that any monitor within reach has: for whoever has missed a name in
    /// [`map`](Self::map).
    pub async fn refresh(&self) -> Result<Rc<ClusterMap>, MonitorError> {
        self.view.refresh().await.map(|()| self.map())
    }

    /// Waits, without limit and without asking anybody, for a map that is newer than `epoch`.
    pub async fn newer(&self, epoch: Epoch) -> Rc<ClusterMap> {
        self.view.history.newer(epoch).await
    }

    /// As [`newer`](Self::newer), but watches the monitors meanwhile. All waiters share one watch,
    /// so it is cheap to call and drop often.
    pub async fn changed(&self, epoch: Epoch) -> Rc<ClusterMap> {
        self.view.changed(epoch).await
    }

    /// A map of `epoch` or later. It gives up after five seconds, so `epoch` may come from a peer.
    pub async fn at_least(&self, epoch: Epoch) -> Result<Rc<ClusterMap>, MonitorError> {
        let map = self.map();
        if map.epoch >= epoch {
            return Ok(map);
        }
        let arrival = timeout(EPOCH_LIMIT, self.changed(Epoch(epoch.0 - 1))).await;
        arrival.map_err(|_| MonitorError::NoSuchEpoch(epoch))
    }

    /// As [`at_least`](Self::at_least), but first asks the OSD at `peer`, which spoke of `epoch`.
    pub async fn learn_from(
        &self,
        peer: Endpoint,
        epoch: Epoch,
    ) -> Result<Rc<ClusterMap>, MonitorError> {
        if self.view.epoch() < epoch {
            self.view.learn_from(peer, epoch).await;
        }
        self.at_least(epoch).await
    }

    /// The other end of [`learn_from`](Self::learn_from), for an OSD's messages of kinds 160 to 191.
    pub fn answer(&self, message: &Message) -> Result<Message, transport::Error> {
        let reply = self.view.history.serve_at_once(&message.decode()?);
        Message::encode(&reply.unwrap_or(Reply::NotLeader(None)))
    }

    /// Announces a new process of an OSD, and returns its `up_from`. It waits for the monitors as
    /// long as it takes, and for [`map`](Self::map) to show the boot.
    pub async fn boot_osd(&self, process: u64, boot: Boot) -> Result<Epoch, MonitorError> {
        self.boot(process, boot).await
    }

    /// As [`boot_osd`](Self::boot_osd), for a proxy.
    pub async fn boot_proxy(
        &self,
        process: u64,
        id: ProxyId,
        endpoint: Endpoint,
    ) -> Result<Epoch, MonitorError> {
        self.boot(process, Boot::Proxy { id, endpoint }).await
    }

    async fn boot(&self, nonce: u64, boot: Boot) -> Result<Epoch, MonitorError> {
        let (cluster, daemon) = (self.view.cluster, boot.daemon());
        let last_process = || self.map().process(daemon).unwrap_or(0);
        let up_from = loop {
            let predecessor = last_process();
            let request = Request::Boot { cluster, nonce, predecessor, boot: boot.clone() };
            match self.view.tell_leader(&request, FOR_EVER).await {
                Err(MonitorError::Refused(Refusal::Superseded(_))) => drop(self.refresh().await),
                outcome => break outcome?,
            }
            // No monitor has answered, or the leader that did has been deposed.
            if last_process() == predecessor {
                sleep(LONGEST_PAUSE).await;
            }
        };
        self.newer(Epoch(up_from.0.saturating_sub(1))).await;
        Ok(up_from)
    }

    /// The pause before the next round of messages that go out every `period`. The daemons of a
    /// small cluster keep in step, so that each wakes once a round. Those of a large one keep out
    /// of step, which spreads the leader's load and passes a new map on within one round.
    pub fn until_round(&self, period: Duration) -> Duration {
        let is_small = self.map().osds.len() <= MAX_OSDS_IN_STEP;
        until_offset_tick(period, if is_small { Duration::ZERO } else { self.view.offset })
    }

    /// Reports at once and then every second, through any absence of the monitors, and keeps the
    /// map up to date with the replies. It returns only when this process must stop, such as when
    /// another has booted under its id.
    pub async fn beacon_osd(
        &self,
        id: OsdId,
        process: u64,
        report: impl AsyncFnMut() -> Report,
    ) -> MonitorError {
        self.beacon(Daemon::Osd(id), process, report, drop).await
    }

    /// As [`beacon_osd`](Self::beacon_osd), for a proxy.
    pub async fn beacon_proxy(
        &self,
        id: ProxyId,
        process: u64,
        report: impl AsyncFnMut() -> Report,
    ) -> MonitorError {
        self.beacon(Daemon::Proxy(id), process, report, drop).await
    }

    /// As [`beacon_osd`](Self::beacon_osd). Each time the leader has taken the last report,
    /// `acknowledged` is given the epoch of its map.
    pub async fn beacon(
        &self,
        daemon: Daemon,
        process: u64,
        mut report: impl AsyncFnMut() -> Report,
        mut acknowledged: impl FnMut(Epoch),
    ) -> MonitorError {
        let cluster = self.view.cluster;
        let is_ephemeral = matches!(daemon, Daemon::Proxy(id) if id.dataset().is_some());
        loop {
            let request =
                Request::Beacon { cluster, daemon, process, report: report().await.trimmed() };
            match self.view.tell_leader(&request, FOR_EVER).await {
                Err(error @ MonitorError::Refused(Refusal::OtherCluster)) => return error,
                // A deposed leader may not have seen the boot, so the newest map has the last word.
                Err(error @ MonitorError::Refused(_)) => match self.refresh().await {
                    Ok(map) if map.process(daemon) != Some(process) => return error,
                    _ => tracing::warn!("a beacon was refused: {error}"),
                },
                Err(error @ MonitorError::Key(_)) if is_ephemeral => return error,
                // Its key's file may yet be replaced.
                Err(error @ MonitorError::Key(_)) => tracing::warn!("{error}"),
                Err(_) => {}
                Ok(epoch) => acknowledged(epoch),
            }
            sleep(self.until_round(BEACON_INTERVAL)).await;
        }
    }

    /// Replaces the reporter's earlier suspicions of these OSDs. They lapse unless repeated, and
    /// count only while `up_from` is the reporter's.
    pub async fn suspect(
        &self,
        reporter: OsdId,
        up_from: Epoch,
        suspicions: Vec<Suspicion>,
    ) -> Result<(), MonitorError> {
        for some in suspicions.chunks(MAX_SUSPICIONS) {
            let request = Request::Suspect {
                cluster: self.view.cluster,
                reporter,
                up_from,
                suspicions: some.into(),
            };
            self.view.tell_leader(&request, PATIENCE).await?;
        }
        Ok(())
    }

    /// Asks that a process which is stopping be marked down. If that fails, its peers will notice.
    pub async fn leave(&self, id: OsdId, process: u64) {
        let request = Request::Leave { cluster: self.view.cluster, id, process };
        let _ = timeout(LEAVE_LIMIT, self.view.tell_leader(&request, PATIENCE)).await;
    }

    /// Waits for the monitors as long as it takes. By the map returned, each change has been
    /// made or turned down. Dropping the future does not withdraw them.
    pub async fn change_rosters(&self, changes: Vec<RosterChange>) -> Rc<ClusterMap> {
        self.rosters.settle(changes).await;
        self.map()
    }

    /// Returns a map in which the order has been carried out. A monitor that it removes can be
    /// switched off by then.
    pub async fn order(&self, order: Order) -> Result<Rc<ClusterMap>, MonitorError> {
        if let Order::SetCrush(crush) = &order {
            crate::hierarchy::check_length(crush)?;
        }
        let removed = if let Order::RemoveMonitor(id) = order { Some(id) } else { None };
        let request = Request::Order { cluster: self.view.cluster, order };
        let map = self.at_least(self.view.tell_leader(&request, ORDER_LIMIT).await?).await?;
        // A leader that has removed itself may be the only one to know it, until another leads.
        // It may also have been added again, and lead by right.
        while let Some(id) = removed {
            let status = self.status().await?;
            if status.leader != id || self.at_least(status.epoch).await?.monitors.contains_key(&id)
            {
                break;
            }
            sleep(LONGEST_PAUSE).await;
        }
        Ok(map)
    }

    /// Returns once [`map`](Self::map) has the pool. One that is there already, just as asked, will do.
    pub async fn create_pool(&self, spec: PoolSpec) -> Result<PoolId, MonitorError> {
        let name = spec.name.clone();
        let map = self.order(Order::CreatePool(spec)).await?;
        let missing =
            || Refusal::Invalid(format!("the pool {name} was not made; try again")).into();
        map.pool_named(&name).map(|pool| pool.id).ok_or_else(missing)
    }

    pub async fn status(&self) -> Result<Status, MonitorError> {
        let request = Request::Status { cluster: self.view.cluster };
        let read = |reply| if let Reply::Status(status) = reply { Some(status) } else { None };
        self.view.ask_leader(&request, PATIENCE, read).await
    }

    /// What the daemon last reported, if it has since it started and the leader took over.
    pub async fn report(&self, daemon: Daemon) -> Result<Option<Report>, MonitorError> {
        let request = Request::Report { cluster: self.view.cluster, daemon };
        let read = |reply| if let Reply::Report(report) = reply { Some(report) } else { None };
        self.view.ask_leader(&request, PATIENCE, read).await
    }
}

/// So that the network's guard calls no daemon whose key the map has revoked.
async fn pass_on_rolls(view: Rc<View>, network: Rc<dyn Network>) -> Infallible {
    let mut map = view.history.map();
    loop {
        map.roll().into_iter().for_each(|roll| network.heed(roll));
        map = view.history.newer(map.epoch).await;
    }
}
