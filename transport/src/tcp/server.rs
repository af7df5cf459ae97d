//! The serving end of TCP connections.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join5;
use penstock_runtime::socket::{TcpListener, TcpStream};
use penstock_runtime::{Semaphore, Task, sleep, spawn, yield_now};
use rustix::io::Errno;

use super::frame::{Prefix, Reader};
use super::outbox::Outbox;
use crate::fair::{Hall, Order, Patron, Seat};
use crate::{Admission, MAX_CALLS_IN_FLIGHT, Message, Request};

/// Longer heads are received into the pool, whose size bounds them all.
const HEAP_HEAD_BYTES: usize = 8 << 10;
/// How long to wait when out of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How many strangers make way for want of descriptors, and how long each has had by then.
const DISPLACED_PER_PAUSE: usize = 64;
const STRANGER_GRACE: Duration = Duration::from_secs(1);

pub async fn accept(socket: TcpListener, admission: Admission, hall: Rc<Hall>) {
    let mut connections: Vec<Task<()>> = Vec::new();
    loop {
        let accepted = socket.accept().await;
        connections.retain(|connection| !connection.is_finished());
        match accepted {
            Ok((_, peer)) if !admission.allows(peer.ip()) => {
                tracing::warn!("refused {peer}: its address is not under `allow`, or `--allow`");
            }
            Ok((stream, peer)) => match hall.admit(peer.into()) {
                Ok(seat) => connections.push(spawn(converse(stream, seat))),
                Err(error) => tracing::warn!("refused {peer}: {error}"),
            },
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) {
                    (0..DISPLACED_PER_PAUSE).for_each(|_| hall.displace_a_stranger(STRANGER_GRACE));
                }
                sleep(ACCEPT_PAUSE).await;
            }
        }
        // A flood of connections must not keep the open ones from being served.
        yield_now().await;
    }
}

struct Connection {
    stream: TcpStream,
    outbox: Outbox,
}

async fn converse(stream: TcpStream, seat: Seat) {
    let (reader, patron) = (Reader::new(stream.clone()), &seat.patron);
    let (incoming, peer) = (reader.pace.clone(), patron.address);
    let connection = Rc::new(Connection { stream, outbox: Outbox::default() });
    let Err(error) = try_join5(
        connection.outbox.drain(&connection.stream),
        receive(&connection, reader, patron),
        patron.hold_to(&incoming),
        patron.hold_to(&connection.outbox.pace),
        patron.watch(),
    )
    .await;
    if matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::TimedOut) {
        tracing::warn!("closed the connection from {peer}: {error}");
    } else {
        tracing::debug!("{peer} has gone");
    }
}

async fn receive(
    connection: &Rc<Connection>,
    mut reader: Reader,
    patron: &Rc<Patron>,
) -> io::Result<()> {
    let turns = Semaphore::new(MAX_CALLS_IN_FLIGHT);
    loop {
        let prefix = reader.prefix().await?;
        let turn = turns.acquire(1).await;
        let order = patron.order(prefix.head_bytes, prefix.payload_bytes)?;
        let request =
            Request { tag: prefix.tag, message: message(&mut reader, &prefix, &order).await? };
        let connection = Rc::downgrade(connection);
        spawn(async move {
            let reply = order.serve(request).await;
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

async fn message(reader: &mut Reader, prefix: &Prefix, order: &Order) -> io::Result<Message> {
    let &Prefix { kind, head_bytes, payload_bytes, .. } = prefix;
    // A head beside a payload stays off the pool: holding one buffer while waiting for a second
    // could deadlock it. There the payload's buffer is what bounds the heads in flight.
    let room = match payload_bytes {
        0 => None,
        len => Some(order.room(kind, len.max(head_bytes.saturating_sub(HEAP_HEAD_BYTES))).await?),
    };
    let head = if room.is_some() || head_bytes <= HEAP_HEAD_BYTES {
        reader.head(prefix, vec![0; head_bytes]).await?.into()
    } else {
        let (room, share) = order.room(kind, head_bytes).await?;
        reader.head(prefix, room).await?.freeze_with(share)
    };
    let payload = match room {
        None => Bytes::new(),
        Some((mut room, share)) => {
            room.truncate(payload_bytes);
            reader.payload(room).await?.freeze_with(share)
        }
    };
    Ok(Message { head, payload: payload.into() })
}
