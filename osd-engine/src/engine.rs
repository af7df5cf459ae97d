//! One shard of an OSD: its store, its groups, and which of them a request is for.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use penstock_cluster::{ClusterMap, GroupId, Healing, Monitors, OsdId};
use penstock_liop::{
    Envelope, Epoch, Listing, ListingRequest, Operation, Outcome, ScrubRequest, Scrubbed, Snapshots,
};
use penstock_runtime::{Semaphore, Signal};
use penstock_transport::wire::Errno;
use penstock_transport::{Account, Connections, Payload};

use crate::buffers::Buffers;
use crate::error::DeviceFault;
use crate::failure::Failure;
use crate::group::{
    Answer, Ask, GATHERING_BYTES, Group, Header, Hedging, LagBudget, Reads, Trimmed, WORKING_BYTES,
};
use crate::groups::Groups;
use crate::heartbeat::Heartbeats;
use crate::retries::Retries;
use crate::room::{PeerRooms, Room, reserve_bytes};
use crate::store::{Store, Usage};
use crate::throttle::Throttle;

/// Entries being caught up at once, each of which may hold 4 MiB outside the pool.
const CATCH_UP_TURNS: usize = 2;
/// Groups recovering at once. Few, so that each is soon safe.
const RECOVERY_TURNS: usize = 2;

pub struct Parts {
    pub store: Store,
    pub monitors: Monitors,
    pub peers: Connections,
    pub buffers: Buffers,
    /// The most that primaries can have on its way to this shard.
    pub incoming_bytes: u64,
    pub zeroes: Bytes,
    pub process: u64,
    pub healing: Healing,
    pub heartbeats: Rc<Heartbeats>,
}

pub struct Engine {
    pub osd: OsdId,
    /// The nonce under which this process boots.
    process: u64,
    pub healing: Healing,
    pub store: Store,
    pub buffers: Buffers,
    pub zeroes: Bytes,
    reserve_bytes: u64,
    pub monitors: Monitors,
    pub heartbeats: Rc<Heartbeats>,
    /// To replicas. They carry nothing else, so replication never queues behind a client's request.
    pub peers: Connections,
    pub rooms: PeerRooms,
    pub groups: Groups,
    pub retries: Retries,
    pub trimmed: Rc<Trimmed>,
    pub throttle: Throttle,
    pub lag_budget: LagBudget,
    pub catch_up_turns: Semaphore,
    pub recovery_turns: Semaphore,
    /// Bounds the memory that coded writes work in.
    pub coding_bytes: Semaphore,
    /// And that of reading shares, which a write does within the above.
    pub gathering_bytes: Semaphore,
    pub hedging: Hedging,
    /// The newest epoch that a client has spoken of since the map was last fetched.
    pub rumoured: Cell<Epoch>,
    pub unfit: RefCell<Option<DeviceFault>>,
    /// Of the two above.
    pub news: Signal,
}

impl Engine {
    pub fn new(parts: Parts) -> Rc<Self> {
        Rc::new(Self {
            osd: OsdId(parts.store.label().osd),
            process: parts.process,
            healing: parts.healing,
            reserve_bytes: reserve_bytes(parts.store.usage(), parts.incoming_bytes),
            lag_budget: LagBudget::new(&parts.healing, &parts.buffers),
            store: parts.store,
            buffers: parts.buffers,
            zeroes: parts.zeroes,
            monitors: parts.monitors,
            heartbeats: parts.heartbeats,
            peers: parts.peers,
            rooms: PeerRooms::default(),
            groups: Groups::default(),
            retries: Retries::default(),
            trimmed: Rc::new(Trimmed::new(parts.healing.log_entries)),
            throttle: Throttle::new(),
            catch_up_turns: Semaphore::new(CATCH_UP_TURNS),
            recovery_turns: Semaphore::new(RECOVERY_TURNS),
            coding_bytes: Semaphore::new(WORKING_BYTES),
            gathering_bytes: Semaphore::new(GATHERING_BYTES),
            hedging: Hedging::default(),
            rumoured: Cell::default(),
            unfit: RefCell::default(),
            news: Signal::default(),
        })
    }

    pub fn room(&self) -> Room {
        Room::of(self.store.usage(), self.reserve_bytes)
    }

    pub fn is_full(&self) -> bool {
        self.room() < Room::Ample
    }

    /// The space that data may use: the store's, without the reserve.
    pub fn usage(&self) -> Usage {
        let Usage { total_bytes, free_bytes } = self.store.usage();
        Usage {
            total_bytes: total_bytes - self.reserve_bytes,
            free_bytes: free_bytes.saturating_sub(self.reserve_bytes),
        }
    }

    /// Whether there is that much room, if need be once what was removed or overwritten is free.
    pub async fn makes_room(&self, needed: Room) -> Result<bool, Failure> {
        if self.room() < needed {
            self.store.reclaim().await?;
        }
        Ok(self.room() >= needed)
    }

    /// Stops the OSD if `failure` shows that its drive is unfit.
    pub fn heed(&self, failure: &Failure) {
        if let Some(fault) = failure.unfit_drive() {
            self.unfit.borrow_mut().get_or_insert(fault);
            self.news.notify();
        }
    }

    /// The epoch since which `map` has this very process up.
    pub fn up_from(&self, map: &ClusterMap) -> Option<Epoch> {
        let osd = map.osds.get(&self.osd)?;
        (osd.up && osd.process == self.process).then_some(osd.up_from)
    }

    fn owns(&self, group: GroupId) -> bool {
        let label = self.store.label();
        group.shard(label.shards.into()) == usize::from(label.shard)
    }

    pub fn leads(&self, map: &ClusterMap, group: GroupId) -> bool {
        self.owns(group) && map.primary(group) == Some(self.osd) && self.up_from(map).is_some()
    }

    pub async fn operate(
        self: &Rc<Self>,
        envelope: Envelope,
        operation: Operation,
        reads: &Reads<Account>,
    ) -> Result<Outcome, Failure> {
        if envelope.snapshots != Snapshots::default() {
            return Err(Errno::EOPNOTSUPP.into());
        }
        self.throttle.note_client();
        let locate = |map: &ClusterMap| map.group_of(envelope.pool, &envelope.object);
        let mut map = self.monitors.map();
        if envelope.epoch > map.epoch {
            // An older map will do while the group's holders still follow this primary.
            let group = locate(&map).and_then(|id| self.groups.peek(id));
            if group.is_some_and(|group| group.is_serving()) {
                self.rumoured.set(envelope.epoch.max(self.rumoured.get()));
                self.news.notify();
            } else {
                map = self.map_at_least(envelope.epoch).await?;
            }
        }
        let group = self.led(&map, locate(&map).ok_or(Errno::ENODEV)?).await?;
        group.operate(self, &envelope, operation, reads).await
    }

    pub async fn list(self: &Rc<Self>, request: ListingRequest) -> Result<Listing, Failure> {
        let id = GroupId { pool: request.pool, index: request.group };
        let group = self.led_as_of(request.epoch, id).await?;
        group.list(self, request.from.as_ref(), request.until.as_ref()).await
    }

    pub async fn scrub(self: &Rc<Self>, request: ScrubRequest) -> Result<Scrubbed, Failure> {
        let id = GroupId { pool: request.pool, index: request.group };
        self.led_as_of(request.epoch, id).await?.scrub(self, request.depth, request.from).await
    }

    pub async fn obey(
        self: &Rc<Self>,
        header: Header,
        ask: Ask,
        payload: Payload,
    ) -> Result<(Answer, Payload), Failure> {
        let (mut map, epoch) = (self.monitors.map(), header.term.epoch);
        if epoch > map.epoch {
            map = match map.peer_endpoint(header.primary, header.group) {
                Some(primary) => self.monitors.learn_from(primary, epoch).await,
                None => self.monitors.at_least(epoch).await,
            }
            .map_err(|_| Failure::Inactive)?;
        }
        if !self.owns(header.group) {
            return Err(Failure::Misdirected(map.epoch));
        }
        self.groups.get(self, &map, header.group).await?.obey(self, header, ask, payload).await
    }

    async fn map_at_least(&self, epoch: Epoch) -> Result<Rc<ClusterMap>, Failure> {
        self.monitors.at_least(epoch).await.map_err(|_| Failure::Inactive)
    }

    /// The group that a client meant by `id` in `epoch`.
    async fn led_as_of(self: &Rc<Self>, epoch: Epoch, id: GroupId) -> Result<Rc<Group>, Failure> {
        let map = self.map_at_least(epoch).await?;
        let pool = map.pool(id.pool).filter(|pool| pool.has(id)).ok_or(Errno::ENODEV)?;
        if pool.split_at > epoch {
            return Err(Failure::Misdirected(map.epoch));
        }
        self.led(&map, id).await
    }

    async fn led(self: &Rc<Self>, map: &ClusterMap, id: GroupId) -> Result<Rc<Group>, Failure> {
        if !self.leads(map, id) {
            return Err(Failure::Misdirected(map.epoch));
        }
        self.groups.get(self, map, id).await
    }
}
