//! A shard's key and its current ticket, and how it gets the next.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use futures::lock::Mutex;
use futures::stream::FuturesUnordered;
use penstock_auth::{Authority, Flaw, Identity, Notary, NotaryKeys, Roll, Secret, Signed, Ticket};
use penstock_runtime::{Instant, Signal, now, sleep, timeout, wall_clock};

use super::{Trust, caller};
use crate::{Endpoint, Error, Network};

/// Those configured, and those met since.
const MAX_KNOWN_MONITORS: usize = 16;
const RENEWAL_LIMIT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Keyring {
    /// Unguarded.
    pub network: Rc<dyn Network>,
    pub trust: Trust,
    /// A monitor's.
    pub authority: Option<Authority>,
    identity: RefCell<Rc<Identity>>,
    monitors: RefCell<Vec<Endpoint>>,
    held: RefCell<Option<Rc<Held>>>,
    /// The newest that this shard has seen.
    roll: RefCell<Option<Roll>>,
    changed: Signal,
    renewing: Mutex<()>,
}

pub struct Held {
    pub signed: Signed,
    pub ticket: Ticket,
    /// The one that the ticket is for, which may since have been replaced.
    pub secret: Secret,
    pub notary: Rc<Notary>,
    /// Half-way through its life.
    renew_at: Instant,
}

/// What a monitor has given.
pub struct Grant {
    pub signed: Signed,
    pub ticket: Ticket,
    pub keys: NotaryKeys,
    /// The one that was proved for it.
    pub secret: Secret,
}

impl Keyring {
    pub fn new(network: Rc<dyn Network>, trust: Trust) -> Result<Self, String> {
        let identity = (trust.load_key)()?;
        Ok(Self {
            network,
            authority: identity.authority(),
            identity: RefCell::new(Rc::new(identity)),
            monitors: RefCell::new(trust.monitors.clone()),
            trust,
            held: RefCell::default(),
            roll: RefCell::default(),
            changed: Signal::default(),
            renewing: Mutex::default(),
        })
    }

    pub fn identity(&self) -> Rc<Identity> {
        self.identity.borrow().clone()
    }

    /// Takes up the key that the file has now. While that cannot be read, the old key stays.
    pub fn reload(&self) {
        let (old, new) = (self.identity(), (self.trust.load_key)());
        let is_other = |new: &Identity| {
            new.cluster == old.cluster && new.secret.public_key() != old.secret.public_key()
        };
        if let Some(new) = new.ok().filter(is_other) {
            self.identity.replace(Rc::new(new));
        }
    }

    /// When a ticket that a monitor gives out now is to expire.
    pub fn next_expiry_s(&self) -> u64 {
        (wall_clock() + self.trust.ticket_lifetime).as_secs()
    }

    /// The ticket, unless there is none or it has expired.
    pub fn held(&self) -> Option<Rc<Held>> {
        if let Some(authority) = self.authority.as_ref().filter(|_| self.is_due()) {
            let ticket = authority.monitors_ticket(self.next_expiry_s());
            let (signed, keys) = (authority.sign(&ticket), authority.notary_keys(&ticket.rights));
            self.adopt(Grant { signed, ticket, keys, secret: authority.monitors_secret() });
        }
        self.held.borrow().clone().filter(|held| held.ticket.check_time(wall_clock()).is_ok())
    }

    pub async fn until_ticket_outlasts(&self, expires_s: u64) -> Rc<Held> {
        let look = || self.held.borrow().clone().filter(|held| held.ticket.expires_s > expires_s);
        self.changed.until_some(look).await
    }

    pub fn heed(&self, roll: Roll) {
        if self.roll.borrow().as_ref().is_none_or(|known| known.epoch < roll.epoch) {
            self.roll.replace(Some(roll));
            self.changed.notify();
        }
    }

    /// Whether a server's ticket still stands, as far as this shard knows.
    pub fn honour(&self, ticket: &Ticket) -> Result<(), Flaw> {
        self.roll.borrow().as_ref().map_or(Ok(()), |roll| roll.honour(ticket))
    }

    pub async fn until_void(&self, ticket: &Ticket) -> Flaw {
        self.changed.until_some(|| self.honour(ticket).err()).await
    }

    pub fn is_monitor(&self, address: Endpoint) -> bool {
        self.monitors.borrow().contains(&address)
    }

    /// For each ticket that a monitor gives. Every connection would have to show a new one, so it
    /// is taken only if the old one will not do.
    pub fn receive(&self, monitor: Endpoint, grant: Grant) {
        if !self.is_monitor(monitor) {
            let mut monitors = self.monitors.borrow_mut();
            monitors.insert(0, monitor);
            monitors.truncate(MAX_KNOWN_MONITORS);
        }
        let is_alike = |Held { ticket: old, .. }: &Held| {
            (old.holder, &old.rights) == (grant.ticket.holder, &grant.ticket.rights)
        };
        if self.is_due() || !self.held().is_some_and(|held| is_alike(&held)) {
            self.adopt(grant);
        }
    }

    fn adopt(&self, Grant { signed, ticket, keys, secret }: Grant) {
        let life = Duration::from_secs(ticket.expires_s).saturating_sub(wall_clock());
        let renew_at = now() + life / 2;
        let notary = Rc::new(Notary::new(keys, self.trust.ticket_lifetime));
        self.held.replace(Some(Rc::new(Held { signed, ticket, secret, notary, renew_at })));
        self.changed.notify();
    }

    fn is_due(&self) -> bool {
        self.held.borrow().as_ref().is_none_or(|held| {
            held.renew_at <= now() || held.ticket.check_time(wall_clock()).is_err()
        })
    }

    /// Replaces the ticket `stale`, or the lack of one. Callers that come together share the work.
    pub async fn renew(self: &Rc<Self>, stale: Option<Rc<Held>>) -> Result<(), Error> {
        let _turn = self.renewing.lock().await;
        let is_stale = |held: &Rc<Held>| stale.as_ref().is_some_and(|it| Rc::ptr_eq(it, held));
        if self.held().is_some_and(|held| !is_stale(&held)) || self.authority.is_some() {
            return Ok(());
        }
        self.reload();
        let monitors = self.monitors.borrow().clone();
        let ask = |monitor| caller::fetch_ticket(self, monitor);
        let mut attempts = FuturesUnordered::from_iter(monitors.into_iter().map(ask));
        let mut troubles = Vec::new();
        // One monitor's refusal is not final, since its map may be old.
        let _ = timeout(RENEWAL_LIMIT, async {
            while let Some(outcome) = attempts.next().await {
                match outcome {
                    Ok(grant) => return self.adopt(grant),
                    Err(error) => troubles.push(error),
                }
            }
        })
        .await;
        if self.held().is_some_and(|held| !is_stale(&held)) {
            return Ok(());
        }
        Err(troubles.into_iter().max_by_key(gravity).unwrap_or_else(|| {
            let limit_s = RENEWAL_LIMIT.as_secs();
            Error::Unavailable(format!("no monitor has answered within {limit_s} s"))
        }))
    }

    pub async fn keep_renewing(self: Rc<Self>) -> Infallible {
        let mut gravest_told = None;
        loop {
            let held = self.until_ticket_outlasts(0).await;
            sleep(RETRY_PAUSE.max(held.renew_at - now())).await;
            match self.renew(Some(held)).await {
                Ok(()) => gravest_told = None,
                Err(error) if gravest_told < Some(gravity(&error)) => {
                    gravest_told = Some(gravity(&error));
                    tracing::warn!("cannot renew the ticket: {error}");
                }
                Err(_) => {}
            }
        }
    }
}

/// How much a monitor's failure to give a ticket says of the cause.
fn gravity(error: &Error) -> u8 {
    match error {
        Error::Denied { .. } => 3,
        Error::Stranger { .. } => 2,
        Error::Undecided { .. } => 1,
        _ => 0,
    }
}
