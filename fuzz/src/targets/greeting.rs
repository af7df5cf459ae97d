//! A monitor that says anything to a guarded caller: the other half of `handshake`.
//!
//! The parts are its introduction and its verdict, which are encrypted as they should be.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{LocalBoxFuture, ready};
use penstock_auth::{Handshake, HandshakeError};
use penstock_runtime::{Shard, sleep};
use penstock_transport::{
    Admission, Endpoint, Error, Message, Peer, Request, Secrecy, Service, Session,
};

use crate::Outcome;
use crate::input::{encode, first_parts, join};
use crate::rigs::keys::{self, AUTHORITY, Contents};
use crate::rigs::stage::in_time;

const ADMITTED: u8 = 0;

pub fn seeds() -> Vec<Vec<u8>> {
    let own = keys::unsigned(&AUTHORITY.monitors_ticket(1 << 32));
    let ticket = keys::users_ticket();
    let grant = (keys::unsigned(&ticket), AUTHORITY.notary_keys(&ticket.rights));
    vec![join([
        encode(&(Some(own), Secrecy::Nothing, None::<Endpoint>)),
        encode(&(ADMITTED, Some(grant))),
    ])]
}

pub fn run(input: &[u8]) -> Outcome {
    let [introduction, verdict] = first_parts(input);
    let (introduction, verdict) = (keys::sign_at(1, introduction), keys::sign_at(2, verdict));
    Shard::simulated(0).block_on(in_time(async {
        let [bare, guarded] = keys::host(keys::user);
        let monitor = Rc::new(Lines { introduction, verdict });
        let _listener = bare.listen(keys::address(), Admission::default(), monitor)?;
        let _channel = guarded.connect(keys::address()).await?;
        // The caller acts on its new ticket in the background.
        sleep(Duration::from_millis(1)).await;
        Ok(())
    }))
}

#[derive(Clone)]
struct Lines {
    introduction: Vec<u8>,
    verdict: Vec<u8>,
}

impl Service for Lines {
    fn accept(&self, _: Peer) -> Rc<dyn Session> {
        Rc::new(Monitor { lines: self.clone(), begun: RefCell::default() })
    }
}

struct Monitor {
    lines: Lines,
    begun: RefCell<Option<Handshake>>,
}

impl Monitor {
    fn answer(&self, message: &Message) -> Result<Vec<u8>, HandshakeError> {
        let (_, step): (u8, Vec<u8>) = message.decode().map_err(|_| HandshakeError)?;
        let Some(mut handshake) = self.begun.take() else {
            let mut handshake = Handshake::as_server(&AUTHORITY.monitors_secret());
            handshake.read::<()>(&step)?;
            let answer = handshake.write(&Contents(self.lines.introduction.clone()));
            self.begun.replace(Some(handshake));
            return answer;
        };
        handshake.read::<Contents>(&step)?;
        let verdict =
            Some(&self.lines.verdict).filter(|it| !it.is_empty()).ok_or(HandshakeError)?;
        Ok(handshake.finish()?.replies.encrypt(0, verdict, &mut []))
    }
}

impl Session for Monitor {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        let answer = self.answer(&request.message).map(keys::step);
        Box::pin(ready(answer.map_err(|error| Error::Malformed(error.to_string()))))
    }
}
