//! The choice of fabric: RDMA where it works, TCP for each peer where it does not.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;
use std::rc::Rc;
use std::str::FromStr;
use std::time::Duration;

use futures::future::{Either, LocalBoxFuture, select};
use penstock_runtime::{Pool, sleep};
use serde::{Deserialize, Serialize};

use crate::fair::Commons;
use crate::rdma::{self, RdmaNetwork};
use crate::{
    Admission, Call, Channel, Endpoint, Error, Listener, MAX_CONNECTIONS, Message, Network, Route,
    Service, TcpNetwork,
};

/// How many free RDMA ports to try, for one whose number is free on TCP too.
const PORT_ATTEMPTS: usize = 32;
/// How long a caller in a hurry waits for RDMA before it tries TCP as well.
const RDMA_HEAD_START: Duration = Duration::from_millis(500);
const NOT_LISTENING: &str = "the peer does not listen for RDMA on that port";

/// Which fabrics a node may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub enum Preference {
    /// Listens on both, and reaches each peer over RDMA if it can.
    #[default]
    Auto,
    Rdma,
    Tcp,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown transport {0:?}: use auto, rdma or tcp")]
pub struct UnknownPreference(String);

impl FromStr for Preference {
    type Err = UnknownPreference;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        [Self::Auto, Self::Rdma, Self::Tcp]
            .into_iter()
            .find(|preference| preference.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| UnknownPreference(text.into()))
    }
}

impl TryFrom<String> for Preference {
    type Error = UnknownPreference;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Preference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Rdma => "rdma",
            Self::Tcp => "tcp",
        })
    }
}

/// Opens the network of one shard.
///
/// `pool` is all the memory that messages may live in, and is what RDMA pins. `own` is the part of
/// it, of 8 MiB or more, that this shard's transport allocates from. Where there is an RDMA device,
/// a quarter of `own`, up to 32 MiB, is set aside for receive buffers.
///
/// The network trusts no server. Pass it to [`guard`](crate::guard) or [`unguarded`](crate::unguarded).
pub fn open(preference: Preference, pool: &Pool, own: Pool) -> Result<Rc<dyn Network>, Error> {
    let commons = Commons::new(own);
    Ok(match preference {
        Preference::Tcp => Rc::new(TcpNetwork::sharing(commons)),
        Preference::Rdma => Rc::new(RdmaNetwork::new(pool, commons)?),
        Preference::Auto => Rc::new(AutoNetwork {
            rdma: RdmaNetwork::new(pool, commons.clone()),
            tcp: Rc::new(TcpNetwork::sharing(commons)),
            reported: Rc::default(),
        }),
    })
}

#[derive(Clone)]
struct AutoNetwork {
    rdma: Result<RdmaNetwork, Error>,
    tcp: Rc<TcpNetwork>,
    /// The addresses whose fallback is in the log, up to [`MAX_CONNECTIONS`] of them.
    reported: Rc<RefCell<BTreeSet<Endpoint>>>,
}

impl AutoNetwork {
    async fn connect_over_rdma(&self, peer: Endpoint) -> Result<Rc<dyn Channel>, String> {
        let rdma = self.rdma.as_ref().map_err(Error::to_string)?;
        rdma.connect(peer).await.map_err(|error| match error {
            Error::Unreachable { cause, .. } => cause,
            Error::Refused { .. } => NOT_LISTENING.into(),
            other => other.to_string(),
        })
    }

    fn listen_on_both(
        &self,
        address: Endpoint,
        admission: &Admission,
        service: &Rc<dyn Service>,
    ) -> Result<Listener, Error> {
        let listen = |network: &dyn Network, address| {
            network.listen(address, admission.clone(), service.clone())
        };
        // RDMA comes first, so that a caller who finds the TCP port open finds both.
        match self.rdma.clone().and_then(|rdma| listen(&rdma, address)) {
            Ok(rdma) => {
                let tcp = listen(&*self.tcp, rdma.endpoint())?;
                Ok(Listener::new(tcp.endpoint(), (rdma, tcp)))
            }
            Err(Error::Unavailable(reason)) => {
                let tcp = listen(&*self.tcp, address)?;
                self.report("listening on", tcp.endpoint(), &reason);
                Ok(tcp)
            }
            // Whatever holds the RDMA port would get our callers, so TCP alone will not do.
            Err(error) => Err(error),
        }
    }

    fn report(&self, action: &str, address: Endpoint, reason: &str) {
        let mut reported = self.reported.borrow_mut();
        if reported.len() == MAX_CONNECTIONS || !reported.insert(address) {
            return;
        }
        // It is news only where RDMA could have been expected.
        if self.rdma.is_ok() && !rdma::is_loopback(address) {
            tracing::warn!("{action} {address} over TCP only: {reason}");
        } else {
            tracing::debug!("{action} {address} over TCP only: {reason}");
        }
    }
}

impl Network for AutoNetwork {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        let this = self.clone();
        Box::pin(async move {
            let reason = match this.connect_over_rdma(peer).await {
                Ok(channel) => return Ok(channel),
                Err(reason) => reason,
            };
            let channel = this.tcp.connect(peer).await?;
            // The server may have started between the two attempts.
            if reason == NOT_LISTENING
                && let Ok(channel) = this.connect_over_rdma(peer).await
            {
                return Ok(channel);
            }
            this.report("reaching", peer, &reason);
            Ok(Rc::new(Fallback { channel, reason }) as _)
        })
    }

    fn connect_soon(
        &self,
        peer: Endpoint,
    ) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        let (preferred, tcp) = (self.connect(peer), self.tcp.clone());
        let over_tcp = Box::pin(async move {
            sleep(RDMA_HEAD_START).await;
            tcp.connect(peer).await
        });
        Box::pin(async move {
            match select(preferred, over_tcp).await {
                Either::Left((outcome, _)) => outcome,
                Either::Right((Ok(channel), _)) => Ok(channel),
                Either::Right((Err(_), preferred)) => preferred.await,
            }
        })
    }

    fn listen(
        &self,
        address: Endpoint,
        admission: Admission,
        service: Rc<dyn Service>,
    ) -> Result<Listener, Error> {
        let attempts = if address.port() == 0 { PORT_ATTEMPTS } else { 1 };
        let attempt = || self.listen_on_both(address, &admission, &service);
        (1..attempts).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()))
    }

    fn trust_all(&self) {
        if let Ok(rdma) = &self.rdma {
            rdma.trust_all();
        }
    }
}

/// A TCP channel that knows why it is not an RDMA one.
struct Fallback {
    channel: Rc<dyn Channel>,
    reason: String,
}

impl Channel for Fallback {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Message, Error>> {
        self.channel.call(call)
    }

    fn close(&self) {
        self.channel.close();
    }

    fn is_open(&self) -> bool {
        self.channel.is_open()
    }

    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        self.channel.closed()
    }

    fn route(&self) -> Route {
        Route { fallback_reason: Some(self.reason.clone()), ..self.channel.route() }
    }
}
