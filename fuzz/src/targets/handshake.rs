//! A caller that says anything to a guarded monitor.
//!
//! The parts are a first message to send in place of the handshake's own, the caller's introduction,
//! and then calls. The last two are encrypted and sealed as they should be.

use std::rc::Rc;

use borsh::BorshDeserialize;
use futures::future::{LocalBoxFuture, ready};
use penstock_auth::{Handshake, Roll, Signed};
use penstock_runtime::Shard;
use penstock_transport::{Admission, Error, Message, Peer, Request, Secrecy, Service, Session};

use crate::Outcome;
use crate::input::{encode, join, parts};
use crate::rigs::keys::{self, Contents};
use crate::rigs::stage::{call, in_time, message};

/// The kind of the guard's own calls, and its two errands.
const ERRAND: u8 = 2;
const EXTEND: u8 = 0;
const DELEGATE: u8 = 1;

pub fn seeds() -> Vec<Vec<u8>> {
    let ticket = keys::unsigned(&keys::users_ticket());
    let delegate = (ERRAND, DELEGATE, keys::secret(3).public_key(), keys::users_rights(), 60u64);
    let calls = [encode(&(ERRAND, EXTEND, &ticket)), encode(&delegate), b"hello".to_vec()];
    [(None, Secrecy::Nothing, None), (Some(&ticket), Secrecy::Everything, Some(keys::address()))]
        .map(|introduction| [Vec::new(), encode(&introduction)].into_iter().chain(calls.clone()))
        .map(join)
        .into()
}

pub fn run(input: &[u8]) -> Outcome {
    Shard::simulated(0).block_on(in_time(async {
        let [bare, guarded] = keys::host(keys::monitor);
        let _listener = guarded.listen(keys::address(), Admission::default(), Rc::new(Echo))?;
        let (channel, mut parts) = (bare.connect(keys::address()).await?, parts(input));

        let mut handshake = Handshake::as_caller(&keys::user().secret);
        let own = keys::step(handshake.write(&())?);
        let first = parts.next().filter(|first| !first.is_empty()).map_or(own, message);
        let second = keys::step_in(&call(&*channel, first).await?);
        handshake.read::<Contents>(&second)?;
        let introduction = keys::sign_at(1, parts.next().unwrap_or_default());
        let asked = <(Option<Signed>, Secrecy)>::deserialize(&mut &introduction[..]);
        let is_encrypted = matches!(asked, Ok((_, Secrecy::Everything)));
        let third = keys::step(handshake.write(&Contents(introduction))?);
        let verdict = keys::step_in(&call(&*channel, third).await?);
        let seals = handshake.finish()?;
        seals.replies.decrypt(&verdict, &mut []).expect("the verdict is sealed");

        for (number, head) in (1..).zip(parts.filter(|head| !head.is_empty())) {
            let head = keys::sign_at(2, head);
            let sealed = match is_encrypted {
                true => seals.calls.encrypt(number, &head, &mut []),
                false => seals.calls.sign(number, &head, 0),
            };
            call(&*channel, message(&sealed)).await?;
        }
        Ok(())
    }))
}

struct Echo;

impl Service for Echo {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        let holder = peer.ticket().map(|ticket| ticket.holder);
        assert_eq!(holder, Some(keys::user().secret.public_key()), "another's ticket was honoured");
        Rc::new(Echo)
    }

    fn roll(&self) -> Option<Roll> {
        Some(keys::roll())
    }
}

impl Session for Echo {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        Box::pin(ready(Ok(request.message)))
    }
}
