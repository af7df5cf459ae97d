//! A network that lets in only those who prove a key, over any fabric.
//!
//! A connection's first two calls are the handshake, and every later message is sealed.
//! A handshake with a monitor also yields a ticket, which is what other daemons ask for.

mod caller;
mod keyring;
mod open_door;
mod protocol;
mod sealing;
mod server;

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use penstock_auth::{Identity, Rights, Roll};
use penstock_runtime::{Task, sleep, spawn, until_tick};

pub use self::caller::delegate;
use self::keyring::Keyring;
pub use self::open_door::unguarded;
pub use self::sealing::Secrecy;
use self::server::Doorman;
use crate::{Admission, Channel, Endpoint, Error, Listener, Message, Network, Service};

/// How often a monitor's guard looks at its map.
const ROLL_POLL: Duration = Duration::from_secs(1);

/// What a process goes by, to prove itself and to judge its peers.
pub struct Trust {
    /// It is called again for each new ticket, so that a key can be replaced while it is in use.
    pub load_key: Box<dyn Fn() -> Result<Identity, String>>,
    pub monitors: Vec<Endpoint>,
    pub secrecy: Secrecy,
    /// Of the tickets or capabilities that this process gives out.
    pub ticket_lifetime: Duration,
    /// Whether a server with these rights may be sent this call.
    pub may_answer: fn(&Rights, &Message) -> bool,
}

pub fn guard(network: Rc<dyn Network>, trust: Trust) -> Result<Rc<dyn Network>, Error> {
    let keyring = Rc::new(Keyring::new(network, trust).map_err(Error::Unavailable)?);
    Ok(Rc::new(Guard { _renewing: spawn(keyring.clone().keep_renewing()), keyring }))
}

struct Guard {
    keyring: Rc<Keyring>,
    _renewing: Task<Infallible>,
}

impl Network for Guard {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        Box::pin(caller::connect(self.keyring.clone(), peer, |it, peer| it.connect(peer)))
    }

    fn connect_soon(
        &self,
        peer: Endpoint,
    ) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        Box::pin(caller::connect(self.keyring.clone(), peer, |it, peer| it.connect_soon(peer)))
    }

    fn listen(
        &self,
        address: Endpoint,
        admission: Admission,
        service: Rc<dyn Service>,
    ) -> Result<Listener, Error> {
        let doorman = Doorman { keyring: self.keyring.clone(), service };
        let listener = self.keyring.network.listen(address, admission, Rc::new(doorman.clone()))?;
        // Other processes follow the monitors, and are told of each roll that way.
        let heeding = self.keyring.authority.is_some().then(|| spawn(keep_heeding(doorman)));
        Ok(Listener::new(listener.endpoint(), (listener, heeding)))
    }

    fn heed(&self, roll: Roll) {
        self.keyring.heed(roll);
    }
}

async fn keep_heeding(Doorman { keyring, service }: Doorman) -> Infallible {
    loop {
        service.roll().into_iter().for_each(|roll| keyring.heed(roll));
        sleep(until_tick(ROLL_POLL)).await;
    }
}
