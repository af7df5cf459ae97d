//! A client's session with one district, which outlives connections and proxies.
//!
//! A call is sent again, unchanged, until it is answered. On each new connection, the open files
//! and the locks are stated again before any call is made.

use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;

use futures::future::{Either, select, try_join_all};
use penstock_p9p::message::{Call, Listen, Relock, Reopen, Resume, Settle};
use penstock_p9p::plain::HandleQid;
use penstock_p9p::{
    self as p9p, ClientId, District, FilesystemId, Held, LAPSED, LISTEN_LIMIT, Passes,
};
use penstock_runtime::{Semaphore, Task, now, sleep, spawn};
use penstock_transport::wire::{Errno, Text};
use penstock_transport::{Channel, MAX_CALLS_IN_FLIGHT};

use super::Line;
use super::contents::Contents;
use super::holdings::Holdings;
use super::line::promptly;
use crate::{Error, Objects};

/// Few enough that the proxy needs no buffer of its pool for the call. Without capabilities, they
/// are so many that all the calls can be in flight together.
const FILES_PER_REOPEN: usize = 256;
const FILES_PER_PROVEN_REOPEN: usize = 112;
/// The rest of the connection is left for `Listen`, and for calls that have been abandoned.
const MAX_CALLS: usize = MAX_CALLS_IN_FLIGHT - 16;

pub struct Link {
    pub line: Rc<Line<p9p::Client>>,
    pub holdings: Rc<Holdings>,
    calls: Semaphore,
    _listening: Task<()>,
}

impl Link {
    pub fn open(
        objects: &Objects,
        filesystem: FilesystemId,
        district: District,
        client: ClientId,
        passes: Passes,
    ) -> Self {
        let (holdings, calls) = (Rc::<Holdings>::default(), Semaphore::new(MAX_CALLS));
        let to_restore = holdings.clone();
        let greet = async move |channel| {
            Ok(begin_session(channel, client, &to_restore).await?.sharing(passes.clone()))
        };
        let line = Rc::new(Line::open(objects, filesystem, district, greet));
        let listening = spawn(listen(line.clone(), holdings.clone(), calls.clone()));
        Self { line, holdings, calls, _listening: listening }
    }

    pub async fn call<C: Call<HandleQid> + Clone>(&self, call: C) -> Result<C::Answer, Error> {
        self.call_if(call, || Ok(())).await
    }

    /// `may_send` is asked before each attempt, once the connection has restored the locks.
    pub async fn call_if<C: Call<HandleQid> + Clone>(
        &self,
        call: C,
        may_send: impl Fn() -> Result<(), Error>,
    ) -> Result<C::Answer, Error> {
        let _place = self.calls.acquire(1).await;
        self.holdings.needed.notify();
        loop {
            let connection = self.line.connection().await?;
            may_send()?;
            match connection.session.call(call.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(error) if ends_session(&error) => self.line.hang_up(&connection),
                Err(p9p::Error::Refused(errno)) => return Err(errno.into()),
                Err(error) => return Err(Error::Proxy(error)),
            }
        }
    }
}

fn ends_session(error: &p9p::Error) -> bool {
    error.is_transient() || *error == LAPSED.into()
}

/// Keeps the session alive and takes its notices, but only while it has a file open or a call in
/// flight.
async fn listen(line: Rc<Line<p9p::Client>>, holdings: Rc<Holdings>, calls: Semaphore) {
    loop {
        holdings.needed.until(|| !holdings.is_empty() || calls.available() < MAX_CALLS).await;
        let connection = match line.connection().await {
            Ok(connection) => connection,
            Err(Errno::EACCES) => {
                holdings.forfeit_locks();
                sleep(LISTEN_LIMIT).await;
                continue;
            }
            Err(_) => return holdings.end(),
        };
        let (sent_at, renew) = (now(), holdings.has_locks());
        match promptly(&*connection.channel, connection.session.call(Listen { renew })).await {
            Ok(news) => {
                if news.is_renewed {
                    holdings.renew(sent_at);
                }
                news.notices.iter().for_each(|&notice| holdings.heed(notice));
            }
            Err(_) => line.hang_up(&connection),
        }
    }
}

async fn begin_session(
    channel: Rc<dyn Channel>,
    client: ClientId,
    holdings: &Holdings,
) -> Result<p9p::Client, p9p::Error> {
    let session = promptly(&*channel, p9p::Client::negotiate(channel.clone())).await?;
    let resume = Resume { client, connection: holdings.next_connection() };
    promptly(&*channel, session.call(resume.clone())).await?;
    // The rest may wait for an OSD, and the client must not seem dead meanwhile.
    match select(pin!(restore(&session, holdings)), pin!(keep_alive(&session, resume))).await {
        Either::Left((restored, _)) => restored?,
        Either::Right((Err(error), _)) => return Err(error),
    }
    Ok(session)
}

async fn keep_alive(session: &p9p::Client, resume: Resume) -> Result<Infallible, p9p::Error> {
    loop {
        sleep(LISTEN_LIMIT).await;
        promptly(&**session.channel(), session.call(resume.clone())).await?;
    }
}

async fn restore(session: &p9p::Client, holdings: &Holdings) -> Result<(), p9p::Error> {
    // All at once: any answer may wait for an OSD while the proxy's grace runs out.
    let files = holdings.open_files();
    let is_proven = files.iter().any(|(_, capability)| !capability.is_empty());
    let reopen = |some: &[(Held, Text)]| {
        let (files, mut capabilities): (Vec<_>, Vec<_>) = some.iter().cloned().unzip();
        capabilities.retain(|_| is_proven);
        session.call(Reopen { files: files.into(), capabilities: capabilities.into() })
    };
    let at_once = if is_proven { FILES_PER_PROVEN_REOPEN } else { FILES_PER_REOPEN };
    for gone in try_join_all(files.chunks(at_once).map(reopen)).await? {
        gone.iter().for_each(|&open| holdings.let_go(open));
    }
    let relock = async |contents: Rc<Contents>| {
        let call = Relock { inode: contents.handle.inode, claims: contents.locks.claims() };
        match session.call(call).await {
            Ok(()) => Ok(true),
            Err(error) if ends_session(&error) => Err(error),
            Err(_) => {
                contents.lose_locks();
                Ok(false)
            }
        }
    };
    let sent_at = now();
    if try_join_all(holdings.locked_files().into_iter().map(relock)).await?.contains(&true) {
        holdings.renew(sent_at);
    }
    holdings.wake_waiters();
    session.call(Settle {}).await
}
