//! Getting an answer out of several monitors, any of which may be dead, frozen or cut off.
//!
//! A silent monitor cannot be told from a slow one, so it is not given up: after a moment the next
//! is asked as well, and the first good answer wins. Every request is safe to send twice.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use futures::stream::{FuturesUnordered, StreamExt};
use penstock_runtime::{Instant, Signal, now, sleep, timeout};
use penstock_transport::{Call, Connections, Endpoint, Error, Message};

use super::MonitorError;
use crate::protocol::{Refusal, Reply, Request, WATCH_LIMIT};
use crate::{ClusterMap, Config, MAX_MONITORS};

/// How long one monitor has a request to itself.
pub(super) const HEAD_START: Duration = Duration::from_millis(400);
/// How long a call may go unanswered before its connection is made anew. Once it has struck, the
/// longer limit holds, so that a monitor that is merely slow gets its turn.
const FIRST_LIMIT: Duration = Duration::from_secs(3);
const LONGER_LIMIT: Duration = Duration::from_secs(6);
/// An order may have the leader place every group of a large cluster.
pub(super) const ORDER_LIMIT: Duration = Duration::from_secs(60);
/// How long a caller with a deadline tries, when no monitor is there at all...
const ABSENCE_LIMIT: Duration = Duration::from_secs(3);
/// ...and when those that are there have no leader.
const ELECTION_LIMIT: Duration = Duration::from_secs(8);
const WARN_AFTER: Duration = Duration::from_secs(6);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(200);

pub(super) const FOR_EVER: Duration = Duration::MAX;
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

/// Why one monitor's answer will not do.
pub(super) enum Miss {
    /// It is not the leader, or it is behind. It may know who is not.
    Elsewhere(Option<Endpoint>),
    Failed(MonitorError),
}

/// Which monitor to ask first: the one that last gave a good answer to the like.
pub(super) type Favourite = Cell<Option<Endpoint>>;

pub(super) struct Link {
    connections: Connections,
    configured: Vec<Endpoint>,
    /// The map's monitors, and then any others that are configured.
    addresses: RefCell<Vec<Endpoint>>,
    learned: Signal,
    limit: Cell<Duration>,
}

impl Link {
    pub fn new(config: &Config, connections: Connections) -> Self {
        let configured: Vec<_> = config.monitors.iter().map(|monitor| monitor.listen).collect();
        let addresses = RefCell::new(configured.clone());
        let (learned, limit) = (Signal::default(), Cell::new(FIRST_LIMIT));
        Self { connections, configured, addresses, learned, limit }
    }

    pub fn addresses(&self) -> Vec<Endpoint> {
        self.addresses.borrow().clone()
    }

    pub fn learn_addresses(&self, map: &ClusterMap) {
        let mut addresses: Vec<_> = map.monitors.values().copied().take(MAX_MONITORS).collect();
        let is_extra = |address: &&Endpoint| !map.monitors.values().any(|known| known == *address);
        addresses.extend(self.configured.iter().filter(is_extra));
        self.addresses.replace(addresses);
        self.learned.notify();
    }

    /// One call without a time limit, to a monitor or an OSD.
    pub async fn exchange(&self, address: Endpoint, request: &Request) -> Result<Reply, Miss> {
        let message = Message::encode(request)
            .and_then(|message| message.check().map(|()| message))
            .map_err(|error| Miss::Failed(Refusal::Invalid(error.to_string()).into()))?;
        let call = Call { message, reply_bytes: request.reply_bytes() };
        let answer = self.connections.call(address, call).await.map_err(|error| match error {
            Error::Stranger { .. } | Error::Denied { .. } => Miss::Failed(MonitorError::Key(error)),
            other => unreachable(address, other.to_string()),
        });
        match answer?.decode() {
            Ok(Reply::Refused(refusal)) => Err(Miss::Failed(refusal.into())),
            Ok(Reply::NotLeader(hint)) => Err(Miss::Elsewhere(hint.map(|(_, address)| address))),
            Ok(reply) => Ok(reply),
            Err(_) => Err(Miss::garbled(address)),
        }
    }

    /// One call to one monitor.
    pub async fn call(&self, address: Endpoint, request: &Request) -> Result<Reply, Miss> {
        let (start, allowed) = (now(), self.limit.get());
        let limit = match request {
            Request::Watch { .. } => allowed + WATCH_LIMIT,
            Request::Order { .. } => ORDER_LIMIT,
            _ => allowed,
        };
        let Ok(outcome) = timeout(limit, self.exchange(address, request)).await else {
            self.limit.set(LONGER_LIMIT);
            self.connections.disconnect(address);
            return Err(unreachable(address, format!("it was silent for {} s", limit.as_secs())));
        };
        if outcome.is_ok() && start.elapsed() < HEAD_START {
            self.limit.set(FIRST_LIMIT);
        }
        outcome
    }

    /// Makes the attempt on one monitor after another, until it succeeds or is refused.
    pub async fn ask<T>(
        &self,
        favourite: &Favourite,
        patience: Duration,
        attempt: impl AsyncFn(Endpoint) -> Result<T, Miss>,
    ) -> Result<T, MonitorError> {
        let attempt = &attempt;
        let (mut search, mut attempts) = (Search::new(favourite.get()), FuturesUnordered::new());
        loop {
            let addresses = self.addresses();
            search.go_on(&addresses, patience)?;
            if let Some(address) = search.next_if_due(&addresses) {
                attempts.push(async move { (address, attempt(address).await) });
            }
            // A watch may last for days, and sets no timer while there is nobody else to ask.
            let is_all_asked = addresses.iter().all(|address| search.busy.contains(address));
            let (due, may_rest) = (search.due, is_all_asked && patience == FOR_EVER);
            let next_turn = async {
                match may_rest {
                    true => self.learned.until(|| *self.addresses.borrow() != addresses).await,
                    false => sleep(due - now()).await,
                }
            };
            match select(attempts.next(), pin!(next_turn)).await {
                Either::Left((Some((address, Ok(answer))), _)) => {
                    favourite.set(Some(address));
                    return Ok(answer);
                }
                Either::Left((Some((address, Err(miss))), _)) => {
                    search.missed(address, miss, addresses.len())?
                }
                Either::Left((None, next_turn)) => next_turn.await,
                Either::Right(_) => {}
            }
        }
    }
}

/// Whom to ask next and when, and when to give up.
struct Search {
    start: Instant,
    due: Instant,
    hint: Option<Endpoint>,
    /// Counts through the addresses, whatever hints come between.
    turn: usize,
    busy: BTreeSet<Endpoint>,
    strangers: BTreeSet<Endpoint>,
    misses: usize,
    pause: Duration,
    /// The most telling reason so far.
    trouble: Option<MonitorError>,
    has_warned: bool,
}

impl Search {
    fn new(hint: Option<Endpoint>) -> Self {
        Self {
            start: now(),
            due: now(),
            hint,
            turn: 0,
            busy: BTreeSet::new(),
            strangers: BTreeSet::new(),
            misses: 0,
            pause: FIRST_PAUSE,
            trouble: None,
            has_warned: false,
        }
    }

    fn next_if_due(&mut self, addresses: &[Endpoint]) -> Option<Endpoint> {
        if now() < self.due {
            return None;
        }
        self.due = now() + HEAD_START;
        let in_turn = addresses.iter().map(|_| {
            self.turn += 1;
            addresses[(self.turn - 1) % addresses.len()]
        });
        // Monitors that are out of date may point at each other, so hints get every other turn.
        let hint = self.hint.take().filter(|_| self.misses < 2 || self.misses.is_multiple_of(2));
        hint.into_iter().chain(in_turn).find(|&address| self.busy.insert(address))
    }

    fn missed(
        &mut self,
        address: Endpoint,
        miss: Miss,
        monitors: usize,
    ) -> Result<(), MonitorError> {
        self.busy.remove(&address);
        match miss {
            Miss::Elsewhere(hint) => {
                (self.hint, self.trouble) = (hint, Some(MonitorError::NoLeader))
            }
            Miss::Failed(error) if error.is_stranger() => {
                if self.strangers.len() < monitors {
                    self.strangers.insert(address);
                }
                self.trouble = Some(error);
            }
            Miss::Failed(error @ MonitorError::Unreachable { .. }) => {
                self.trouble.get_or_insert(error);
            }
            Miss::Failed(error) => return Err(error),
        }
        self.misses += 1;
        if self.misses < monitors {
            self.due = now();
        } else {
            self.due = self.due.min(now() + self.pause);
            self.pause = LONGEST_PAUSE.min(2 * self.pause);
        }
        Ok(())
    }

    fn go_on(&mut self, addresses: &[Endpoint], patience: Duration) -> Result<(), MonitorError> {
        let waited = self.start.elapsed();
        let limit = match self.trouble {
            _ if patience == FOR_EVER || !self.busy.is_empty() => patience,
            Some(MonitorError::NoLeader) => patience.min(ELECTION_LIMIT),
            _ => patience.min(ABSENCE_LIMIT),
        };
        if waited >= limit || addresses.iter().all(|address| self.strangers.contains(address)) {
            let silent = self.busy.first().map(|&address| MonitorError::Unreachable {
                address,
                cause: format!("it was silent for {} s", waited.as_secs()),
            });
            return Err(self.trouble.take().or(silent).unwrap_or(MonitorError::NoLeader));
        }
        if let Some(trouble) = &self.trouble
            && waited > WARN_AFTER
            && patience == FOR_EVER
            && self.busy.is_empty()
            && !std::mem::replace(&mut self.has_warned, true)
        {
            tracing::warn!("{trouble}; still trying");
        }
        Ok(())
    }
}

impl Miss {
    pub fn garbled(address: Endpoint) -> Self {
        Self::Failed(MonitorError::Garbled(address))
    }
}

fn unreachable(address: Endpoint, cause: String) -> Miss {
    Miss::Failed(MonitorError::Unreachable { address, cause })
}
