//! Listening, and the serving end of a connection.

use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc;
use futures::future::select;
use penstock_runtime::{Pool, Task, sleep, spawn};

use super::link::{Link, Sent, ServerEnd, detached};
use super::switch::{Switch, up_to};
use crate::{Admission, Endpoint, Error, Listener, Request, Service, Session};

const FIRST_FREE_PORT: u16 = 32768;
/// A longer payload moves apart from its call, where overtaking is allowed.
const CARRIED_BYTES: usize = 4096;
const MAX_TRANSFER_TIME: Duration = Duration::from_millis(2);

pub fn listen(
    switch: &Switch,
    mut address: Endpoint,
    admission: Admission,
    service: Rc<dyn Service>,
    pool: Pool,
) -> Result<Listener, Error> {
    if address.port() == 0 {
        switch.ports_given.update(|given| given.wrapping_add(1));
        address.set_port(FIRST_FREE_PORT | switch.ports_given.get());
    }
    let mut listeners = switch.listeners.borrow_mut();
    if listeners.get(&address).is_some_and(|listener| !listener.is_closed()) {
        return Err(Error::Listen { address, cause: "the address is in use".into() });
    }
    let (sender, mut dials) = mpsc::unbounded::<ServerEnd>();
    listeners.insert(address, sender);
    let accepting = spawn(async move {
        let mut connections: Vec<Task<()>> = Vec::new();
        while let Some(end) = dials.next().await {
            connections.retain(|connection| !connection.is_finished());
            if admission.allows(end.0.caller) {
                let session = service.accept(SocketAddr::new(end.0.caller, 0).into());
                connections.push(spawn(converse(end, session, pool.clone())));
            }
        }
    });
    Ok(Listener::new(address, accepting))
}

async fn converse(end: ServerEnd, session: Rc<dyn Session>, pool: Pool) {
    let link = &end.0;
    let serving = async {
        let mut tag = 0u16;
        while let Some(sent) = receive(link, &*session, &pool).await {
            tag = tag.wrapping_add(1);
            spawn(answer(link.clone(), session.clone(), tag, sent)).detach();
        }
        // The news that the caller has gone.
        link.switch.travel(link.caller, link.server).await;
    };
    select(pin!(link.closed.until(|| !link.is_served())), pin!(serving)).await;
}

/// The next call, with its payload in the server's pool. `None` if the caller sent no more.
async fn receive(link: &Link, session: &dyn Session, pool: &Pool) -> Option<Sent> {
    link.called.until(|| !link.calls.borrow().is_empty() || !link.is_open()).await;
    let (arrival, kind, payload_bytes) =
        link.calls.borrow().front().map(|sent| {
            (sent.arrival, sent.call.message.kind(), sent.call.message.payload.len())
        })?;
    link.switch.deliver(link.caller, link.server, arrival).await;
    if payload_bytes == 0 {
        return link.calls.borrow_mut().pop_front();
    }
    let pool = session.pool_for(kind).unwrap_or_else(|| pool.clone());
    let mut room = pool.allocate_in_turn(payload_bytes).await;
    let mut sent = link.calls.borrow_mut().pop_front()?;
    sent.call.message.payload.copy_to(&mut room);
    sent.call.message.payload = room.freeze().into();
    Some(sent)
}

async fn answer(link: Rc<Link>, session: Rc<dyn Session>, tag: u16, sent: Sent) {
    let Sent { call, reply, turn: _turn, .. } = sent;
    if link.switch.overtaking.get() && call.message.payload.len() > CARRIED_BYTES {
        sleep(up_to(MAX_TRANSFER_TIME)).await;
    }
    let limit = call.reply_limit();
    match session.serve(Request { tag, message: call.message }).await {
        Ok(answer)
            if answer.check().is_ok() && answer.head.len() + answer.payload.len() <= limit =>
        {
            if link.is_served() {
                let arrival = link.switch.arrival(link.server, link.caller);
                let _ = reply.send((detached(&answer), arrival));
            }
        }
        _ => link.reset(),
    }
}
