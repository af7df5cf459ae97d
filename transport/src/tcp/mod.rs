//! The transport over TCP, framed as 9P frames it.

mod caller;
mod frame;
mod outbox;
mod server;

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use penstock_runtime::socket::{TcpListener, TcpStream};
use penstock_runtime::{Pool, spawn, timeout};
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::fair::{Commons, Hall};
use crate::{
    Admission, Channel, Endpoint, Error, Listener, MAX_CONNECTIONS, Network, STALL_LIMIT, Service,
};

/// How long one socket tries to connect. The kernel would try again at ever longer intervals, and
/// so be seconds late to see that a partition has healed.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(1);

pub struct TcpNetwork {
    commons: Rc<Commons>,
}

impl TcpNetwork {
    /// Payloads are received into `pool`, which must hold the largest message.
    pub fn new(pool: Pool) -> Self {
        Self::sharing(Commons::new(pool))
    }

    pub(crate) fn sharing(commons: Rc<Commons>) -> Self {
        Self { commons }
    }
}

impl Network for TcpNetwork {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        let pool = self.commons.own().clone();
        Box::pin(async move {
            let stream = dial(peer).await.map_err(|error| match error.kind() {
                ErrorKind::ConnectionRefused => Error::Refused { peer },
                _ => Error::Unreachable { peer, cause: error.to_string() },
            })?;
            Ok(Rc::new(caller::TcpChannel::new(stream, peer, pool)) as _)
        })
    }

    fn listen(
        &self,
        address: Endpoint,
        admission: Admission,
        service: Rc<dyn Service>,
    ) -> Result<Listener, Error> {
        let failed = |error: io::Error| Error::Listen { address, cause: error.to_string() };
        raise_file_limit();
        let socket = TcpListener::bind(address).map_err(failed)?;
        let endpoint = socket.address().map_err(failed)?;
        let hall = Hall::with_places(self.commons.clone(), service, places());
        Ok(Listener::new(endpoint, spawn(server::accept(socket, admission, hall))))
    }
}

/// The usual soft limit, 1,024, is less than one listener's connections. If it cannot be raised,
/// each accept that fails for it is logged.
fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

/// The hall must fill before the descriptors run out, for only then does a guest make way.
fn places() -> usize {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (files - files / 4).min(MAX_CONNECTIONS as u64) as usize
}

async fn dial(peer: Endpoint) -> io::Result<TcpStream> {
    for _ in 0..STALL_LIMIT.as_millis() / ATTEMPT_LIMIT.as_millis() {
        if let Ok(outcome) = timeout(ATTEMPT_LIMIT, TcpStream::connect(peer)).await {
            return outcome;
        }
    }
    Err(ErrorKind::TimedOut.into())
}
