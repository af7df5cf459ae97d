//! The serving end of a guarded connection.

use std::cell::{Cell, OnceCell, RefCell};
use std::fmt::Display;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{LocalBoxFuture, ready};
use penstock_auth::{
    Authority, Flaw, Handshake, PublicKey, ReplayWindow, Rights, Roll, Seals, Signed, Ticket,
};
use penstock_runtime::{Pool, sleep, timeout, wall_clock};

use super::Secrecy;
use super::keyring::Keyring;
use super::protocol::{ERRAND_KIND, Errand, Introduction, Outcome, Step, VERDICT_NUMBER, Verdict};
use crate::fair::Waits;
use crate::{Error, Message, Pass, Peer, Request, Service, Session};

/// How long a monitor keeps a caller waiting for its first map, and how often it looks.
const MAP_PATIENCE: Duration = Duration::from_millis(300);
const MAP_POLL: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub struct Doorman {
    pub keyring: Rc<Keyring>,
    pub service: Rc<dyn Service>,
}

impl Service for Doorman {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        let (doorman, stage) = (self.clone(), RefCell::new(Stage::Unknown));
        let Peer { address, rdma_door, waits, .. } = peer;
        Rc::new(Visitor { doorman, address, rdma_door, waits, stage, guest: OnceCell::new() })
    }
}

struct Visitor {
    doorman: Doorman,
    address: SocketAddr,
    rdma_door: Option<SocketAddr>,
    waits: Waits,
    stage: RefCell<Stage>,
    guest: OnceCell<Guest>,
}

enum Stage {
    Unknown,
    Greeted(Box<Handshake>),
    Judged,
}

/// A visitor that has been let in.
struct Guest {
    session: Rc<dyn Session>,
    seals: Seals,
    secrecy: Secrecy,
    window: RefCell<ReplayWindow>,
    ticket: Ticket,
    /// The latest that any of its tickets has given.
    expires_s: Cell<u64>,
    /// That of its warrant, which nothing that it delegates may outlast.
    limit_s: u64,
    /// Of the last roll that honoured it.
    epoch: Cell<u64>,
}

impl Session for Visitor {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        let Some(guest) = self.guest.get() else {
            return Box::pin(async move { self.shake_hands(request.message).await });
        };
        let (message, number) = match self.admit_call(guest, request.message) {
            Ok(admitted) => admitted,
            Err(error) => return Box::pin(ready(Err(error))),
        };
        let reply = match message.kind() {
            ERRAND_KIND => Box::pin(ready(self.run_errand(guest, &message))),
            _ => guest.session.clone().serve(Request { tag: request.tag, message }),
        };
        Box::pin(async move {
            let (reply, guest) = (reply.await?, self.guest.get().expect("it was admitted"));
            reply.check().map(|()| guest.secrecy.seal(&guest.seals.replies, number, reply))
        })
    }

    fn pool_for(&self, kind: u8) -> Option<Pool> {
        self.guest.get()?.session.pool_for(kind)
    }

    fn is_stranger(&self) -> bool {
        self.guest.get().is_none()
    }

    fn ticket(&self) -> Option<&Ticket> {
        Some(&self.guest.get()?.ticket)
    }
}

impl Visitor {
    async fn shake_hands(&self, message: Message) -> Result<Message, Error> {
        let Ok(Step::Step(step)) = message.decode() else {
            return Err(self.refuse("it has proved no key; plain 9P is for `penstock serve 9p`"));
        };
        drop(message);
        let answer = match self.stage.replace(Stage::Judged) {
            Stage::Unknown => self.greet(&step)?,
            Stage::Greeted(handshake) => self.judge(*handshake, &step).await?,
            Stage::Judged => return Err(self.refuse("its handshake has failed")),
        };
        Message::encode(&Step::Step(answer))
    }

    fn greet(&self, step: &[u8]) -> Result<Vec<u8>, Error> {
        let keyring = &self.doorman.keyring;
        let (held, identity) = (keyring.held(), keyring.identity());
        let secret = held.as_ref().map_or(&identity.secret, |held| &held.secret);
        let mut handshake = Handshake::as_server(secret);
        let ticket = held.as_ref().map(|held| held.signed.clone());
        let introduction =
            Introduction { ticket, secrecy: keyring.trust.secrecy, rdma_door: self.rdma_door };
        let answer = handshake.read(step).and_then(|()| handshake.write(&introduction));
        self.stage.replace(Stage::Greeted(Box::new(handshake)));
        answer.map_err(|error| self.refuse(error))
    }

    async fn judge(&self, mut handshake: Handshake, step: &[u8]) -> Result<Vec<u8>, Error> {
        let proof = handshake.read(step).and_then(|shown| Ok((shown, handshake.peer()?)));
        let proof = proof.and_then(|(shown, key)| Ok((shown, key, handshake.finish()?)));
        let (Introduction { ticket, secrecy, .. }, key, seals) =
            proof.map_err(|it| self.refuse(it))?;
        let shown = ticket.map(|signed| self.check(&signed, key)).transpose();
        let limit_s = shown.iter().flatten().next().map_or(u64::MAX, |ticket| ticket.expires_s);
        let (verdict, ticket) = self.reach_verdict(key, shown).await;
        if let Verdict::Refused(flaw) = verdict {
            tracing::warn!("refused the key {key} of {}: {flaw}", self.address);
        }
        let verdict = borsh::to_vec(&verdict).map_err(|error| self.refuse(error))?;
        let answer = seals.replies.encrypt(VERDICT_NUMBER, &verdict, &mut []);
        let Some(ticket) = ticket else { return Ok(answer) };

        let Doorman { keyring, service } = &self.doorman;
        let held = keyring.held().ok_or_else(|| self.refuse("this daemon's ticket has expired"))?;
        let pass = Pass { ticket: ticket.clone(), notary: held.notary.clone() };
        let (address, rdma_door, waits) = (self.address, self.rdma_door, self.waits.clone());
        let guest = Guest {
            session: service.accept(Peer { address, rdma_door, pass: Some(Rc::new(pass)), waits }),
            seals,
            secrecy: secrecy.max(keyring.trust.secrecy),
            window: ReplayWindow::after(VERDICT_NUMBER).into(),
            expires_s: ticket.expires_s.into(),
            limit_s,
            epoch: ticket.epoch.into(),
            ticket,
        };
        self.guest.get_or_init(|| guest);
        Ok(answer)
    }

    /// With the ticket that the caller is let in by, if it is.
    async fn reach_verdict(
        &self,
        key: PublicKey,
        shown: Result<Option<Ticket>, Flaw>,
    ) -> (Verdict, Option<Ticket>) {
        let refused = |flaw| (Verdict::Refused(flaw), None);
        let (warrant, authority) = match (shown, &self.doorman.keyring.authority) {
            (Err(flaw), _) => return refused(flaw),
            (Ok(None), None) => return refused(Flaw::NoTicket),
            (Ok(ticket), None) => return (Verdict::Admitted(None), ticket),
            (Ok(Some(ticket)), _) if ticket.rights == Rights::Monitor => {
                return (Verdict::Admitted(None), Some(ticket));
            }
            (Ok(warrant), Some(authority)) => (warrant, authority),
        };
        let Some(roll) = self.first_roll().await else { return (Verdict::Undecided, None) };
        self.issue(&roll, key, warrant).map_or_else(refused, |ticket| {
            let given = (authority.sign(&ticket), authority.notary_keys(&ticket.rights));
            (Verdict::Admitted(Some(given)), Some(ticket))
        })
    }

    fn check(&self, signed: &Signed, key: PublicKey) -> Result<Ticket, Flaw> {
        let ticket = signed.check(&self.doorman.keyring.identity().cluster, key, wall_clock())?;
        self.doorman.service.roll().map_or(Ok(()), |roll| roll.honour(&ticket)).map(|()| ticket)
    }

    async fn first_roll(&self) -> Option<Roll> {
        let arrival = async {
            loop {
                match self.doorman.service.roll() {
                    Some(roll) => return roll,
                    None => sleep(MAP_POLL).await,
                }
            }
        };
        timeout(MAP_PATIENCE, arrival).await.ok()
    }

    /// A ticket that rests on another never outlasts it, so only a key of the map has no end.
    fn issue(&self, roll: &Roll, key: PublicKey, warrant: Option<Ticket>) -> Result<Ticket, Flaw> {
        let expires_s = self.doorman.keyring.next_expiry_s();
        match warrant {
            None => roll.ticket_for(key, expires_s),
            Some(warrant) => roll
                .honour(&warrant)
                .map(|()| Ticket { expires_s: expires_s.min(warrant.expires_s), ..warrant }),
        }
    }

    fn admit_call(&self, guest: &Guest, message: Message) -> Result<(Message, u64), Error> {
        let opened = guest.secrecy.unseal(&guest.seals.calls, message);
        let opened = opened.and_then(|it| guest.window.borrow_mut().admit(it.1).map(|()| it));
        let opened = opened.map_err(|forgery| self.refuse(forgery))?;
        let lapsed = |flaw| self.refuse(format!("the key of {}: {flaw}", guest.ticket.name));
        if wall_clock().as_secs() >= guest.expires_s.get() {
            return Err(lapsed(Flaw::Expired));
        }
        if let Some(roll) = self.doorman.service.roll().filter(|it| it.epoch > guest.epoch.get()) {
            roll.honour(&guest.ticket).map_err(lapsed)?;
            guest.epoch.set(roll.epoch);
        }
        if guest.seals.replies.is_spent() {
            return Err(self.refuse("its key has sealed all that one may"));
        }
        Ok(opened)
    }

    fn run_errand(&self, guest: &Guest, message: &Message) -> Result<Message, Error> {
        let outcome: Outcome =
            match (message.decode::<(u8, _)>()?.1, &self.doorman.keyring.authority) {
                (Errand::Extend(signed), _) => self.extend(guest, &signed).map(|()| signed),
                (Errand::Delegate { key, rights, lifetime_s }, Some(authority)) => {
                    guest.delegate(authority, key, rights, lifetime_s)
                }
                (Errand::Delegate { .. }, None) => {
                    return Err(self.refuse("only monitors delegate"));
                }
            };
        Message::encode(&(ERRAND_KIND, outcome))
    }

    /// The session was opened with the first ticket's name and rights, and keeps them.
    fn extend(&self, guest: &Guest, signed: &Signed) -> Result<(), Flaw> {
        let (old, new) = (&guest.ticket, self.check(signed, guest.ticket.holder)?);
        if old.name != new.name || !new.rights.cover(&old.rights) {
            return Err(Flaw::Revoked);
        }
        guest.expires_s.update(|expires_s| expires_s.max(new.expires_s));
        Ok(())
    }

    fn refuse(&self, cause: impl Display) -> Error {
        Error::Lost { peer: self.address, cause: cause.to_string() }
    }
}

impl Guest {
    /// Only a user's rights can be passed on, since only those can be taken back.
    fn delegate(&self, by: &Authority, key: PublicKey, rights: Rights, lifetime_s: u64) -> Outcome {
        let is_fair = rights.grants().is_some()
            && rights.is_within_bounds()
            && self.ticket.rights != Rights::Monitor
            && self.ticket.rights.cover(&rights);
        let expires_s = self.limit_s.min(wall_clock().as_secs().saturating_add(lifetime_s));
        let warrant = Ticket { holder: key, rights, expires_s, ..self.ticket.clone() };
        is_fair.then(|| by.sign(&warrant)).ok_or(Flaw::Overreach)
    }
}
