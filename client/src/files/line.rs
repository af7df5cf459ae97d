//! A connection to whichever proxy serves a district now.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, select};
use penstock_cluster::{ActiveProxy, ClusterMap};
use penstock_p9p::{self as p9p, District, Errno, FilesystemId};
use penstock_runtime::{Signal, Task, sleep, spawn, timeout};
use penstock_transport::{self as transport, Channel, Endpoint};

use crate::Objects;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// How often an idle connection is looked at.
const WATCH: Duration = Duration::from_secs(1);
/// For calls that a proxy answers without waiting for an OSD.
const ANSWER_LIMIT: Duration = Duration::from_secs(10);

/// It connects again whenever the connection or the proxy is lost, until it is dropped.
pub struct Line<S> {
    shared: Rc<Shared<S>>,
    _keeper: Task<()>,
}

pub struct Connection<S> {
    pub channel: Rc<dyn Channel>,
    /// What the greeting made.
    pub session: S,
}

struct Shared<S> {
    objects: Objects,
    filesystem: FilesystemId,
    district: District,
    state: RefCell<State<S>>,
    changed: Signal,
}

enum State<S> {
    Down {
        cause: String,
    },
    Up(Rc<Connection<S>>),
    /// The file system has no such district, or has been removed.
    Gone,
    /// The key gives no right to it, or has been revoked. A new one may yet be put in its file.
    Barred,
}

/// Closes the connection, and so fails the calls on it, however its keeper stops.
struct HangUp(Rc<dyn Channel>);

impl Drop for HangUp {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// For a call whose answer never takes long. If it does, the connection is dead, and is closed.
pub async fn promptly<T>(channel: &dyn Channel, call: impl Future<Output = T>) -> T {
    match select(pin!(call), pin!(sleep(ANSWER_LIMIT))).await {
        Either::Left((answer, _)) => answer,
        Either::Right(((), call)) => {
            channel.close();
            call.await
        }
    }
}

impl<S: 'static> Line<S> {
    /// `greet` has each new connection to itself until it returns.
    pub fn open(
        objects: &Objects,
        filesystem: FilesystemId,
        district: District,
        greet: impl AsyncFn(Rc<dyn Channel>) -> Result<S, p9p::Error> + 'static,
    ) -> Self {
        let shared = Rc::new(Shared {
            objects: objects.clone(),
            filesystem,
            district,
            state: RefCell::new(State::Down { cause: "no proxy has answered".into() }),
            changed: Signal::default(),
        });
        Self { _keeper: spawn(shared.clone().keep(greet)), shared }
    }

    /// Waits for one without limit. `ESTALE` if there is no such district, and `EACCES` while the
    /// key is refused.
    pub async fn connection(&self) -> Result<Rc<Connection<S>>, Errno> {
        let look = || match &*self.shared.state.borrow() {
            State::Up(connection) if connection.channel.is_open() => Some(Ok(connection.clone())),
            State::Gone => Some(Err(Errno::ESTALE)),
            State::Barred => Some(Err(Errno::EACCES)),
            _ => None,
        };
        self.shared.changed.until_some(look).await
    }

    /// For a connection on which a call has failed.
    pub fn hang_up(&self, connection: &Connection<S>) {
        connection.channel.close();
        self.shared.changed.notify();
    }

    pub fn why_down(&self) -> String {
        match &*self.shared.state.borrow() {
            State::Down { cause } => cause.clone(),
            State::Up(_) => "the connection was lost".into(),
            State::Gone => "it has been removed".into(),
            State::Barred => "the key is refused".into(),
        }
    }
}

impl<S> Shared<S> {
    fn enter(&self, state: State<S>) {
        self.state.replace(state);
        self.changed.notify();
    }

    fn exists(&self, map: &ClusterMap) -> bool {
        let count = map.filesystem(self.filesystem).map_or(0, |found| found.districts.len());
        usize::from(self.district.0) < count
    }

    fn active(&self, map: &ClusterMap) -> Option<(ActiveProxy, Endpoint)> {
        let filesystem = map.filesystem(self.filesystem)?;
        Some((filesystem.active(self.district)?, map.proxy_endpoint(filesystem, self.district)?))
    }

    async fn keep(self: Rc<Self>, greet: impl AsyncFn(Rc<dyn Channel>) -> Result<S, p9p::Error>) {
        let monitors = self.objects.monitors();
        // The district may be newer than the map at hand.
        while !self.exists(&monitors.map()) && monitors.refresh().await.is_err() {
            sleep(LONGEST_PAUSE).await;
        }
        loop {
            let mut map = monitors.map();
            let Some((proxy, endpoint)) = self.active(&map) else {
                let down = State::Down { cause: "none is up".into() };
                self.enter(if self.exists(&map) { down } else { State::Gone });
                monitors.changed(map.epoch).await;
                continue;
            };
            self.enter(State::Down { cause: format!("{} has not answered", proxy.id) });
            // A proxy that is marked down may yet answer, and has its place until it is replaced.
            let replaced = async {
                while self.exists(&map)
                    && self.active(&map).is_none_or(|now| now == (proxy, endpoint))
                {
                    map = monitors.changed(map.epoch).await;
                }
            };
            select(pin!(self.keep_with(endpoint, &greet)), pin!(replaced)).await;
        }
    }

    async fn keep_with(
        &self,
        endpoint: Endpoint,
        greet: &impl AsyncFn(Rc<dyn Channel>) -> Result<S, p9p::Error>,
    ) {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.connect_until_lost(endpoint, greet).await {
                Ok(()) => {
                    tracing::info!("lost the proxy at {endpoint}; waiting for it or another");
                    pause = FIRST_PAUSE;
                }
                Err(
                    p9p::Error::Refused(Errno::EACCES)
                    | p9p::Error::Transport(transport::Error::Denied { .. }),
                ) => self.enter(State::Barred),
                Err(error) => self.enter(State::Down { cause: error.to_string() }),
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    async fn connect_until_lost(
        &self,
        endpoint: Endpoint,
        greet: &impl AsyncFn(Rc<dyn Channel>) -> Result<S, p9p::Error>,
    ) -> Result<(), p9p::Error> {
        let channel = self.objects.connections().network().connect(endpoint).await?;
        let _hang_up = HangUp(channel.clone());
        promptly(&*channel, p9p::join(&*channel, self.filesystem, self.district)).await?;
        let session = greet(channel.clone()).await?;
        self.enter(State::Up(Rc::new(Connection { channel: channel.clone(), session })));
        while timeout(WATCH, self.changed.until(|| !channel.is_open())).await.is_err() {}
        Ok(())
    }
}
