//! The calling end of a guarded connection.

use std::cell::Cell;
use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use penstock_auth::{
    Flaw, Forgery, Handshake, PublicKey, Rights, SEAL_BYTES, Seals, Secret, Signed, Ticket,
};
use penstock_runtime::{Task, spawn, timeout, wall_clock};

use super::keyring::Keyring;
use super::protocol::{self, ERRAND_KIND, Errand, Outcome, Step, VERDICT_NUMBER, Verdict};
use crate::{Call, Channel, Endpoint, Error, Message, Network, Route, STALL_LIMIT};

type Dial = fn(&dyn Network, Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>>;

const HUNG_UP: &str = "it hung up during the handshake; check that it is a Penstock daemon, with \
                       the same [security] mode and this address under `allow`";

/// Why a handshake led to no connection.
enum Miss {
    Failed(Error),
    ByMonitor(Flaw),
    ByOther(Flaw),
}

/// A connection whose handshake has succeeded.
struct Line {
    channel: Rc<dyn Channel>,
    peer: Endpoint,
    rights: Rights,
    seals: Seals,
    last_number: Cell<u64>,
}

struct Greeted {
    line: Line,
    secret: Secret,
    /// By which the server lets this connection in. A monitor has just made it.
    signed: Signed,
    ticket: Ticket,
}

pub async fn connect(
    keyring: Rc<Keyring>,
    peer: Endpoint,
    dial: Dial,
) -> Result<Rc<dyn Channel>, Error> {
    let renew = async |stale| match keyring.renew(stale).await {
        Err(denial @ Error::Denied { .. }) => Err(denial),
        // The peer may yet be a monitor, which asks for no ticket.
        _ => Ok(()),
    };
    if keyring.held().is_none() && !keyring.is_monitor(peer) {
        renew(None).await?;
    }
    let shown = keyring.held();
    let greeted = match greet(&keyring, peer, dial).await {
        Err(Miss::ByMonitor(_)) if keyring.reload() => greet(&keyring, peer, dial).await,
        Err(Miss::ByOther(_)) => {
            renew(shown).await?;
            greet(&keyring, peer, dial).await
        }
        outcome => outcome,
    };
    let Greeted { line, secret, signed, ticket } =
        greeted.map_err(|miss| miss.into_error(&keyring, peer))?;
    if line.rights == Rights::Monitor && keyring.authority.is_none() {
        keyring.receive(peer, signed, ticket.clone(), secret);
    }
    let (line, may_answer) = (Rc::new(line), keyring.trust.may_answer);
    let _extending = spawn(keep_extending(line.clone(), keyring, ticket.expires_s));
    Ok(Rc::new(GuardedChannel { line, may_answer, _extending }))
}

pub async fn fetch_ticket(
    keyring: &Keyring,
    monitor: Endpoint,
) -> Result<(Signed, Ticket, Secret), Error> {
    match greet(keyring, monitor, |network, peer| network.connect_soon(peer)).await {
        Ok(it) if it.line.rights == Rights::Monitor => Ok((it.signed, it.ticket, it.secret)),
        Ok(_) => Err(unreachable(monitor, "it is no monitor")),
        Err(miss) => Err(miss.into_error(keyring, monitor)),
    }
}

/// Has the monitor at the end of `channel` sign a warrant, with which `key` has `rights` for a time.
pub async fn delegate(
    channel: &dyn Channel,
    key: PublicKey,
    rights: Rights,
    lifetime: Duration,
) -> Result<Result<Signed, Flaw>, Error> {
    let errand = Errand::Delegate { key, rights, lifetime_s: lifetime.as_secs() };
    let reply = channel.call(Message::encode(&(ERRAND_KIND, errand))?.into()).await?;
    Ok(reply.decode::<(u8, Outcome)>()?.1)
}

async fn greet(keyring: &Keyring, peer: Endpoint, dial: Dial) -> Result<Greeted, Miss> {
    let channel = dial(&*keyring.network, peer).await.map_err(Miss::Failed)?;
    let greeting = timeout(STALL_LIMIT, shake_hands(keyring, peer, channel)).await;
    greeting.map_err(|_| failed(peer, "it does not answer the handshake"))?
}

async fn shake_hands(
    keyring: &Keyring,
    peer: Endpoint,
    channel: Rc<dyn Channel>,
) -> Result<Greeted, Miss> {
    let exchange = async |step| {
        let reply = channel.call(Message::encode(&Step::Step(step))?.into()).await?;
        reply.decode().map(|Step::Step(step)| step)
    };
    let exchange = async |step| exchange(step).await.map_err(|_: Error| failed(peer, HUNG_UP));
    let garbled = |error| failed(peer, error);
    let identity = keyring.identity();
    // The key that was read last is for monitors. Others want the one that the ticket names.
    let held = keyring.held().filter(|_| keyring.authority.is_some() || !keyring.is_monitor(peer));
    let secret = held.as_ref().map_or(&identity.secret, |held| &held.secret).clone();

    let mut handshake = Handshake::as_caller(&secret);
    let second = exchange(handshake.write(&()).map_err(garbled)?).await?;
    let theirs: Option<Signed> = handshake.read(&second).map_err(garbled)?;
    let theirs = theirs.ok_or_else(|| failed(peer, "it has no ticket from the monitors"))?;
    let theirs = theirs.check(&identity.cluster, handshake.peer().map_err(garbled)?, wall_clock());
    let rights = theirs.map_err(|flaw| Miss::Failed(Error::Stranger { peer, flaw }))?.rights;

    let is_monitor = rights == Rights::Monitor;
    let shown = match is_monitor && keyring.authority.is_none() {
        true => identity.warrant.clone(),
        false => held.map(|held| held.signed.clone()),
    };
    let last = exchange(handshake.write(&shown).map_err(garbled)?).await?;
    let seals = handshake.finish().map_err(garbled)?;
    let verdict = seals.replies.reveal(VERDICT_NUMBER, &last).ok();
    let signed = match verdict.and_then(|verdict| borsh::from_slice(&verdict).ok()) {
        Some(Verdict::Admitted(given)) => given.or(shown).ok_or_else(|| failed(peer, Forgery)),
        Some(Verdict::Refused(flaw)) if is_monitor => Err(Miss::ByMonitor(flaw)),
        Some(Verdict::Refused(flaw)) => Err(Miss::ByOther(flaw)),
        Some(Verdict::Undecided) => Err(failed(peer, "it has no map of the cluster yet")),
        None => Err(failed(peer, Forgery)),
    }?;
    let ticket = identity.cluster.verify(&signed).map_err(|flaw| failed(peer, flaw))?;
    let line = Line { channel, peer, rights, seals, last_number: Cell::new(VERDICT_NUMBER) };
    Ok(Greeted { line, secret, signed, ticket })
}

/// If the server will not have the new ticket, it ends the connection when the old one expires.
async fn keep_extending(line: Rc<Line>, keyring: Rc<Keyring>, mut expires_s: u64) {
    loop {
        let held = keyring.until_ticket_outlasts(expires_s).await;
        expires_s = held.ticket.expires_s;
        if let Ok(errand) = Message::encode(&(ERRAND_KIND, Errand::Extend(held.signed.clone()))) {
            let _ = line.call(errand.into()).await;
        }
    }
}

impl Line {
    async fn call(&self, Call { message, reply_bytes }: Call) -> Result<Message, Error> {
        if self.seals.calls.is_spent() {
            return Err(self.hang_up("its key has sealed all that one may"));
        }
        self.last_number.update(|number| number + 1);
        let number = self.last_number.get();
        let message = protocol::seal(&self.seals.calls, number, message);
        let reply_bytes = if reply_bytes == 0 { 0 } else { reply_bytes + SEAL_BYTES };
        let reply = self.channel.call(Call { message, reply_bytes }).await?;
        match protocol::unseal(&self.seals.replies, reply) {
            Ok((reply, answered)) if answered == number => Ok(reply),
            _ => Err(self.hang_up(Forgery)),
        }
    }

    fn hang_up(&self, cause: impl Display) -> Error {
        self.channel.close();
        Error::Lost { peer: self.peer, cause: cause.to_string() }
    }
}

struct GuardedChannel {
    line: Rc<Line>,
    may_answer: fn(&Rights, &Message) -> bool,
    _extending: Task<()>,
}

impl Channel for GuardedChannel {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Message, Error>> {
        Box::pin(async move {
            call.message.check()?;
            if !(self.may_answer)(&self.line.rights, &call.message) {
                return Err(self.line.hang_up("its key gives it no right to answer this call"));
            }
            self.line.call(call).await
        })
    }

    fn close(&self) {
        self.line.channel.close();
    }

    fn is_open(&self) -> bool {
        self.line.channel.is_open()
    }

    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        self.line.channel.closed()
    }

    fn route(&self) -> Route {
        self.line.channel.route()
    }
}

impl Drop for GuardedChannel {
    fn drop(&mut self) {
        self.close();
    }
}

impl Miss {
    /// Only a monitor has the last word on a key.
    fn into_error(self, keyring: &Keyring, peer: Endpoint) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::ByMonitor(flaw) => Error::Denied { name: keyring.identity().name.clone(), flaw },
            Self::ByOther(flaw) => unreachable(peer, format!("it refuses this key: {flaw}")),
        }
    }
}

fn failed(peer: Endpoint, cause: impl Display) -> Miss {
    Miss::Failed(unreachable(peer, cause))
}

fn unreachable(peer: Endpoint, cause: impl Display) -> Error {
    Error::Unreachable { peer, cause: cause.to_string() }
}
