//! The serving end of TCP connections.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join3;
use penstock_runtime::socket::{TcpListener, TcpStream};
use penstock_runtime::{Pool, Semaphore, Task, sleep, spawn};

use super::frame::{Prefix, Reader};
use super::outbox::Outbox;
use crate::{Admission, MAX_CALLS_IN_FLIGHT, MAX_CONNECTIONS, Message, Request, Service, Session};

/// Longer heads are received into the pool, whose size bounds them all.
const HEAP_HEAD_BYTES: usize = 8 << 10;
/// How long to wait when out of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub async fn accept(
    socket: TcpListener,
    admission: Admission,
    service: Rc<dyn Service>,
    pool: Pool,
) {
    let mut connections: Vec<Task<()>> = Vec::new();
    loop {
        let accepted = socket.accept().await;
        connections.retain(|connection| !connection.is_finished());
        match accepted {
            Ok((_, peer)) if !admission.allows(peer.ip()) => {
                tracing::warn!("refused {peer}: its address is not under `allow`, or `--allow`");
            }
            Ok((_, peer)) if connections.len() == MAX_CONNECTIONS => {
                tracing::warn!("refused {peer}: {MAX_CONNECTIONS} connections are open");
            }
            Ok((stream, peer)) => {
                let session = service.accept(peer.into());
                connections.push(spawn(converse(stream, peer, session, pool.clone())))
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

struct Connection {
    stream: TcpStream,
    outbox: Outbox,
}

async fn converse(stream: TcpStream, peer: SocketAddr, session: Rc<dyn Session>, pool: Pool) {
    let connection = Rc::new(Connection { stream, outbox: Outbox::default() });
    let sending = connection.outbox.drain(&connection.stream);
    match try_join3(
        sending,
        receive(&connection, session.clone(), &pool),
        session.await_introduction(),
    )
    .await
    {
        Err(error) if matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::TimedOut) => {
            tracing::warn!("closed the connection from {peer}: {error}");
        }
        _ => tracing::debug!("{peer} has gone"),
    }
}

async fn receive(
    connection: &Rc<Connection>,
    session: Rc<dyn Session>,
    pool: &Pool,
) -> io::Result<()> {
    let mut reader = Reader::new(connection.stream.clone());
    let turns = Semaphore::new(MAX_CALLS_IN_FLIGHT);
    loop {
        let prefix = reader.prefix().await?;
        session.check_lengths(prefix.head_bytes, prefix.payload_bytes)?;
        let turn = turns.acquire(1).await;
        let pool = session.pool_for(prefix.kind).unwrap_or_else(|| pool.clone());
        let request =
            Request { tag: prefix.tag, message: message(&mut reader, &prefix, &pool).await? };
        let (connection, session) = (Rc::downgrade(connection), session.clone());
        spawn(async move {
            let reply =
                session.serve(request).await.and_then(|reply| reply.check().map(|()| reply));
            match (connection.upgrade(), reply) {
                (None, _) => {}
                (Some(connection), Ok(reply)) => {
                    connection.outbox.push(prefix.tag, reply, Some(turn))
                }
                (Some(connection), Err(error)) => {
                    tracing::warn!("closed a connection: {error}");
                    connection.stream.shut_down();
                }
            }
        })
        .detach();
    }
}

async fn message(reader: &mut Reader, prefix: &Prefix, pool: &Pool) -> io::Result<Message> {
    // A head beside a payload stays off the pool: holding one buffer while waiting for a second
    // could deadlock it. There the payload's buffer is what bounds the heads in flight.
    let room = match prefix.payload_bytes {
        0 => None,
        len => Some(
            pool.allocate_in_turn(len.max(prefix.head_bytes.saturating_sub(HEAP_HEAD_BYTES))).await,
        ),
    };
    let head = if room.is_some() || prefix.head_bytes <= HEAP_HEAD_BYTES {
        reader.head(prefix, vec![0; prefix.head_bytes]).await?.into()
    } else {
        reader.head(prefix, pool.allocate_in_turn(prefix.head_bytes).await).await?.freeze()
    };
    let payload = match room {
        None => Bytes::new(),
        Some(mut room) => {
            room.truncate(prefix.payload_bytes);
            reader.payload(room).await?.freeze()
        }
    };
    Ok(Message { head, payload: payload.into() })
}
