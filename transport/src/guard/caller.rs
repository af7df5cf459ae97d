//! The calling end of a guarded connection.

use std::cell::Cell;
use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use penstock_auth::{
    Flaw, Forgery, Handshake, PublicKey, Rights, SEAL_BYTES, Seals, Signed, Ticket,
};
use penstock_runtime::{Task, spawn, timeout, wall_clock};

use super::Secrecy;
use super::keyring::{Grant, Keyring};
use super::protocol::{
    ERRAND_KIND, Errand, Introduction, MAX_VERDICT_BYTES, Outcome, Step, VERDICT_NUMBER, Verdict,
};
use crate::peer::is_daemon;
use crate::{Call, Channel, Endpoint, Error, Message, Network, Reach, Route, STALL_LIMIT};

type Dial = fn(&dyn Network, Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>>;

const HUNG_UP: &str = "it hung up during the handshake; check that it is a Penstock daemon, with \
                       the same [security] mode, this address under `allow`, and a \
                       connection to spare";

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
    /// The server's.
    ticket: Ticket,
    seals: Seals,
    secrecy: Secrecy,
    last_number: Cell<u64>,
}

struct Greeted {
    line: Line,
    reach: Reach,
    /// Of the ticket by which the server has let this connection in.
    expires_s: u64,
    grant: Option<Grant>,
}

pub async fn connect(
    keyring: Rc<Keyring>,
    peer: Endpoint,
    dial: Dial,
) -> Result<Rc<dyn Channel>, Error> {
    // Short of a denial the peer is tried all the same, since a monitor asks for no ticket.
    let trouble = Cell::new(None);
    let renew = async |stale| match keyring.renew(stale).await {
        Err(denial @ Error::Denied { .. }) => Err(denial),
        outcome => {
            trouble.set(outcome.err());
            Ok(())
        }
    };
    if keyring.held().is_none() && !keyring.is_monitor(peer) {
        renew(None).await?;
    }
    let (shown, proved) = (keyring.held(), keyring.identity());
    let has_another_key = || {
        keyring.reload();
        !Rc::ptr_eq(&proved, &keyring.identity())
    };
    let greeted = match greet(&keyring, peer, dial).await {
        Err(Miss::ByMonitor(_)) if has_another_key() => greet(&keyring, peer, dial).await,
        Err(Miss::ByOther(_)) => {
            renew(shown).await?;
            greet(&keyring, peer, dial).await
        }
        outcome => outcome,
    };
    let Greeted { line, reach, expires_s, grant } =
        greeted.map_err(|miss| match (miss, trouble.take()) {
            (Miss::ByOther(flaw), Some(trouble)) => unreachable(
                peer,
                format!("it refuses this key: {flaw}; and no new ticket is to be had: {trouble}"),
            ),
            (miss, _) => miss.into_error(&keyring, peer),
        })?;
    grant.into_iter().for_each(|grant| keyring.receive(peer, grant));
    line.channel.allow(reach);
    let (line, may_answer) = (Rc::new(line), keyring.trust.may_answer);
    let _upkeep = [
        spawn(keep_extending(line.clone(), keyring.clone(), expires_s)),
        spawn(hang_up_once_revoked(line.clone(), keyring)),
    ];
    Ok(Rc::new(GuardedChannel { line, may_answer, _upkeep }))
}

pub async fn fetch_ticket(keyring: &Keyring, monitor: Endpoint) -> Result<Grant, Error> {
    let greeted = greet(keyring, monitor, |network, peer| network.connect_soon(peer)).await;
    let grant = greeted.map_err(|miss| miss.into_error(keyring, monitor))?.grant;
    grant.ok_or_else(|| unreachable(monitor, "it is no monitor"))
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
        let message = Message::encode(&Step::Step(step))?;
        let reply = channel.call(Call { message, reply_bytes: MAX_VERDICT_BYTES }).await?;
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
    let Introduction { ticket, secrecy, rdma_door } = handshake.read(&second).map_err(garbled)?;
    let secrecy = secrecy.max(keyring.trust.secrecy);
    let theirs = ticket.ok_or_else(|| failed(peer, "it has no ticket from the monitors"))?;
    let theirs = theirs.check(&identity.cluster, handshake.peer().map_err(garbled)?, wall_clock());
    let theirs = theirs.and_then(|theirs| keyring.honour(&theirs).map(|()| theirs));
    let theirs = theirs.map_err(|flaw| Miss::Failed(Error::Stranger { peer, flaw }))?;
    let place = |address: Endpoint| (address.ip().to_canonical(), address.port());
    let is_direct = rdma_door.map(place) == Some(place(peer));
    let reach = if is_direct && is_daemon(&theirs.rights) { Reach::Pool } else { Reach::Messages };

    let is_monitor = theirs.rights == Rights::Monitor;
    let ticket = match is_monitor && keyring.authority.is_none() {
        true => identity.warrant.clone(),
        false => held.as_ref().map(|held| held.signed.clone()),
    };
    let introduction = Introduction { ticket, secrecy, rdma_door: None };
    let last = exchange(handshake.write(&introduction).map_err(garbled)?).await?;
    let seals = handshake.finish().map_err(garbled)?;
    let verdict = seals.replies.decrypt(&last, &mut []).ok();
    let given = match verdict.and_then(|(verdict, _)| borsh::from_slice(&verdict).ok()) {
        Some(Verdict::Admitted(given)) => Ok(given.filter(|_| is_monitor)),
        Some(Verdict::Refused(flaw)) if is_monitor => Err(Miss::ByMonitor(flaw)),
        Some(Verdict::Refused(flaw)) => Err(Miss::ByOther(flaw)),
        Some(Verdict::Undecided) => Err(Miss::Failed(Error::Undecided { peer })),
        None => Err(failed(peer, Forgery)),
    }?;
    let grant = given.map(|(signed, keys)| {
        let ticket = identity.cluster.verify(&signed).map_err(|flaw| failed(peer, flaw))?;
        Ok(Grant { signed, ticket, keys, secret })
    });
    let grant = grant.transpose()?;
    let ticket = grant.as_ref().map(|it| &it.ticket).or(held.as_ref().map(|it| &it.ticket));
    let expires_s = ticket.map_or(0, |ticket| ticket.expires_s);
    let line =
        Line { channel, peer, ticket: theirs, seals, secrecy, last_number: VERDICT_NUMBER.into() };
    Ok(Greeted { line, reach, expires_s, grant })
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

async fn hang_up_once_revoked(line: Rc<Line>, keyring: Rc<Keyring>) {
    let flaw = keyring.until_void(&line.ticket).await;
    let error = line.hang_up(format!("the key of {}: {flaw}", line.ticket.name));
    tracing::info!("{error}");
}

impl Line {
    async fn call(&self, Call { message, reply_bytes }: Call) -> Result<Message, Error> {
        if self.seals.calls.is_spent() {
            return Err(self.hang_up("its key has sealed all that one may"));
        }
        self.last_number.update(|number| number + 1);
        let number = self.last_number.get();
        let message = self.secrecy.seal(&self.seals.calls, number, message);
        let reply_bytes = if reply_bytes == 0 { 0 } else { reply_bytes + SEAL_BYTES };
        let reply = self.channel.call(Call { message, reply_bytes }).await?;
        match self.secrecy.unseal(&self.seals.replies, reply) {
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
    _upkeep: [Task<()>; 2],
}

impl Channel for GuardedChannel {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Message, Error>> {
        Box::pin(async move {
            call.message.check()?;
            if !(self.may_answer)(&self.line.ticket.rights, &call.message) {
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
