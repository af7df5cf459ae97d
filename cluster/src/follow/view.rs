//! One shard's copy of the map, which moves on only when somebody has need of a newer one.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, select};
use penstock_liop::Epoch;
use penstock_runtime::{Instant, Semaphore, Signal, now, random, sleep, timeout, yield_now};
use penstock_transport::Endpoint;

use super::MonitorError;
use super::fetch::{self, Update};
use super::link::{FOR_EVER, Favourite, HEAD_START, LONGEST_PAUSE, Link, Miss, PATIENCE};
use crate::protocol::{Refusal, Reply, Request};
use crate::{ClusterId, ClusterMap, MapHistory};

/// How long the monitors are still watched after the last waiter has left, in case it is back.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct View {
    pub cluster: ClusterId,
    pub link: Link,
    pub history: MapHistory,
    /// Random: how far out of step with other shards this one keeps, in a large cluster.
    pub offset: Duration,
    leader: Favourite,
    /// The monitor that maps come from.
    source: Favourite,
    /// The newest epoch that a monitor has spoken of.
    announced: Cell<Epoch>,
    waiters: Cell<usize>,
    last_waited: Cell<Instant>,
    demand: Signal,
    /// Held while fetching from an OSD, so that many who need one epoch fetch it once.
    peer_turn: Semaphore,
}

impl View {
    /// Fetches the newest map that the monitors within reach have.
    pub async fn open(link: Link, name: &str, patience: Duration) -> Result<Self, MonitorError> {
        // Callers start at random, so that the monitors share the serving of maps.
        let addresses = link.addresses();
        let start = addresses.get(random() as usize % addresses.len().max(1));
        let source = Favourite::new(start.copied());
        let first_map = async |address| {
            let head = fetch::head(&link, address, name).await?;
            let call = async |request: &Request| link.call(address, request).await;
            match fetch::download(address, head.cluster, Epoch(0), call).await? {
                Update::Whole(map) => Ok(*map),
                _ => Err(Miss::garbled(address)),
            }
        };
        let map = link.ask(&source, patience, first_map).await?;
        link.learn_addresses(&map);
        let view = Self {
            cluster: map.id,
            announced: Cell::new(map.epoch),
            history: MapHistory::new(Rc::new(map)),
            link,
            offset: Duration::from_nanos(random()),
            leader: Favourite::default(),
            source,
            waiters: Cell::new(0),
            last_waited: Cell::new(now()),
            demand: Signal::default(),
            peer_turn: Semaphore::new(1),
        };
        // If the monitors have gone meanwhile, the map at hand is the best there is.
        let _ = view.refresh().await;
        Ok(view)
    }

    pub fn epoch(&self) -> Epoch {
        self.history.map().epoch
    }

    pub async fn refresh(&self) -> Result<(), MonitorError> {
        let name = self.history.map().name.clone();
        let head = async |address| match fetch::head(&self.link, address, &name).await? {
            head if head.cluster == self.cluster => Ok((address, head)),
            _ => Err(Miss::Failed(Refusal::OtherCluster.into())),
        };
        let first = self.link.ask(&self.source, PATIENCE, head).await?;
        let (address, newest) = fetch::survey(&self.link, first).await;
        self.source.set(Some(address));
        self.fetch(newest.epoch).await
    }

    /// Has the monitors watched for as long as it waits.
    pub async fn changed(&self, epoch: Epoch) -> Rc<ClusterMap> {
        if self.epoch() > epoch {
            return self.history.map();
        }
        self.waiters.set(self.waiters.get() + 1);
        let _waiter = Waiter(self);
        self.last_waited.set(now());
        self.demand.notify();
        self.history.newer(epoch).await
    }

    /// Tries to reach `epoch` with the help of an OSD, for as long as a monitor would be given.
    pub async fn learn_from(&self, peer: Endpoint, epoch: Epoch) {
        let learn = async {
            let _turn = self.peer_turn.acquire(1).await;
            let call = async |request: &Request| self.link.exchange(peer, request).await;
            self.pull(peer, epoch, call).await
        };
        let _ = timeout(HEAD_START, learn).await;
    }

    /// Sends the request to whichever monitor leads. `read` picks the expected reply.
    pub async fn ask_leader<T>(
        &self,
        request: &Request,
        patience: Duration,
        read: impl Fn(Reply) -> Option<T>,
    ) -> Result<T, MonitorError> {
        let known = self.epoch();
        let attempt = async |address| match self.link.call(address, request).await? {
            // A leader that is behind this shard has been deposed, whether it knows or not.
            Reply::Epoch(epoch) if epoch < known && !matches!(request, Request::Boot { .. }) => {
                Err(Miss::Elsewhere(None))
            }
            reply => read(reply).ok_or_else(|| Miss::garbled(address)),
        };
        self.link.ask(&self.leader, patience, attempt).await
    }

    /// As [`ask_leader`](Self::ask_leader), and has the map of the reply's epoch fetched.
    pub async fn tell_leader(
        &self,
        request: &Request,
        patience: Duration,
    ) -> Result<Epoch, MonitorError> {
        let read = |reply| if let Reply::Epoch(epoch) = reply { Some(epoch) } else { None };
        let epoch = self.ask_leader(request, patience, read).await?;
        if epoch > self.announced.get().max(self.epoch()) {
            // The monitor that answered runs and has that map, which the last source may not.
            self.source.set(self.leader.get());
            self.announced.set(epoch);
            self.demand.notify();
        }
        Ok(epoch)
    }

    /// Fetches what has been announced, and watches the monitors while anybody waits.
    pub async fn follow(self: Rc<Self>) -> Infallible {
        let mut complaint = None;
        loop {
            self.demand.until(|| self.waiters.get() > 0 || self.is_behind()).await;
            let outcome = if self.is_behind() {
                self.fetch(self.announced.get()).await
            } else {
                let (deserted, overtaken) =
                    (self.deserted(), self.demand.until(|| self.is_behind()));
                match select(pin!(self.watch()), select(pin!(deserted), pin!(overtaken))).await {
                    Either::Left((outcome, _)) => outcome,
                    Either::Right(_) => Ok(()),
                }
            };
            match outcome {
                Ok(()) => complaint = None,
                Err(error) => {
                    if complaint.replace(error.clone()).as_ref() != Some(&error) {
                        tracing::warn!("cannot follow the cluster map: {error}");
                    }
                    sleep(LONGEST_PAUSE).await;
                }
            }
            // Those whom the new map satisfies leave before the waiters are counted again.
            yield_now().await;
        }
    }

    fn is_behind(&self) -> bool {
        self.announced.get() > self.epoch()
    }

    /// Waits for a monitor to announce a newer map. Before long every monitor is asked, so one
    /// that is cut off from the others hides nothing.
    async fn watch(&self) -> Result<(), MonitorError> {
        let request = Request::Watch { cluster: self.cluster, after: self.epoch() };
        let known = self.epoch();
        let attempt = async |address| loop {
            let asked = now();
            match self.link.call(address, &request).await? {
                Reply::Epoch(epoch) if epoch > known => return Ok(epoch),
                Reply::Epoch(_) => sleep(asked + HEAD_START - now()).await,
                _ => return Err(Miss::garbled(address)),
            }
        };
        let epoch = self.link.ask(&self.source, FOR_EVER, attempt).await?;
        self.announced.set(epoch.max(self.announced.get()));
        Ok(())
    }

    async fn deserted(&self) {
        while self.waiters.get() > 0 || self.last_waited.get().elapsed() < LINGER {
            self.demand.until(|| self.waiters.get() == 0).await;
            sleep(LINGER).await;
        }
    }

    async fn fetch(&self, epoch: Epoch) -> Result<(), MonitorError> {
        let attempt = async |address| {
            let call = async |request: &Request| self.link.call(address, request).await;
            self.pull(address, epoch, call).await
        };
        self.link.ask(&self.source, PATIENCE, attempt).await.map_err(|error| match error {
            MonitorError::NoLeader => MonitorError::NoSuchEpoch(epoch),
            error => error,
        })
    }

    /// Downloads from `address` until the map is of `epoch` or later.
    async fn pull(
        &self,
        address: Endpoint,
        epoch: Epoch,
        call: impl AsyncFn(&Request) -> Result<Reply, Miss>,
    ) -> Result<(), Miss> {
        while self.epoch() < epoch {
            let update = fetch::download(address, self.cluster, self.epoch(), &call).await?;
            self.install(update).ok_or_else(|| Miss::garbled(address))?;
        }
        Ok(())
    }

    /// Takes what is new of an update: another fetch may have overtaken it.
    fn install(&self, update: Update) -> Option<()> {
        let current = self.history.map();
        match update {
            Update::Whole(mut map) if map.epoch > current.epoch => {
                map.inherit_placements(&current);
                self.history.replace(Rc::from(map));
            }
            Update::Increments(run) if run.last()?.epoch > current.epoch => {
                let news = || run.iter().filter(|step| step.epoch > current.epoch);
                let next = current.apply_all(news()).ok()?;
                next.check_tries().ok()?;
                self.history.publish(news(), Rc::new(next));
            }
            _ => {}
        }
        self.link.learn_addresses(&self.history.map());
        Some(())
    }
}

struct Waiter<'a>(&'a View);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiters.set(self.0.waiters.get() - 1);
        self.0.demand.notify();
    }
}
