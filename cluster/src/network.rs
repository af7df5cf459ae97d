//! The network of one shard, as the configuration has it: its fabrics, and its guard.

use std::rc::Rc;

use penstock_auth::Identity;
use penstock_runtime::Pool;
use penstock_transport::{self as transport, Network, Secrecy, Trust};

use crate::{Config, Protection, keys, permit};

/// As what a process acts, which decides its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Actor {
    Monitor,
    Osd,
    Proxy,
    /// Commands, mounts, gateways and ephemeral proxies.
    Client,
}

impl Config {
    /// See [`transport::open`] for the pools.
    pub fn network(
        &self,
        actor: Actor,
        pool: &Pool,
        own: Pool,
    ) -> Result<Rc<dyn Network>, transport::Error> {
        self.guard(actor, transport::open(self.transport, pool, own)?)
    }

    pub fn guard(
        &self,
        actor: Actor,
        network: Rc<dyn Network>,
    ) -> Result<Rc<dyn Network>, transport::Error> {
        if self.security.mode == Protection::None {
            return Ok(transport::unguarded(network));
        }
        let trust = Trust {
            load_key: Box::new(self.key_loader(actor)),
            monitors: self.monitors.iter().map(|monitor| monitor.listen).collect(),
            secrecy: match self.security.mode {
                Protection::Encrypt => Secrecy::Everything,
                _ => Secrecy::Nothing,
            },
            ticket_lifetime: self.security.ticket_lifetime,
            may_answer: permit::answer,
        };
        transport::guard(network, trust)
    }

    /// The error says how to come by the key.
    pub fn key(&self, actor: Actor) -> Result<Identity, String> {
        self.key_loader(actor)()
    }

    fn key_loader(&self, actor: Actor) -> impl Fn() -> Result<Identity, String> + use<> {
        let file = self.key_file(actor);
        let cure = match actor {
            Actor::Client => "set PENSTOCK_KEY to a key that the cluster's administrator gives you",
            _ => "copy it from the first monitor's node, where its first start made it",
        };
        move || {
            keys::read(&file).map_err(|error| match std::fs::File::open(&file) {
                Ok(_) => error.to_string(),
                Err(_) => format!("{error}; {cure}"),
            })
        }
    }
}
