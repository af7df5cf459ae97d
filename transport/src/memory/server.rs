//! Listening, and the serving end of a connection.

use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc;
use futures::future::{select, try_join};
use penstock_runtime::{Task, sleep, spawn};

use super::link::{Link, Sent, ServerEnd, detached};
use super::switch::{Switch, up_to};
use crate::fair::{Hall, Order, Pace, Patron, Seat};
use crate::{Admission, Endpoint, Error, Listener, Request};

const FIRST_FREE_PORT: u16 = 32768;
/// A longer payload moves apart from its call, where overtaking is allowed.
const CARRIED_BYTES: usize = 4096;
const MAX_TRANSFER_TIME: Duration = Duration::from_millis(2);

pub fn listen(
    switch: &Switch,
    mut address: Endpoint,
    admission: Admission,
    hall: Rc<Hall>,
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
            if admission.allows(end.0.caller)
                && let Ok(seat) = hall.admit(SocketAddr::new(end.0.caller, 0).into())
            {
                connections.push(spawn(converse(end, seat)));
            }
        }
    });
    Ok(Listener::new(address, accepting))
}

async fn converse(end: ServerEnd, seat: Seat) {
    let (link, patron, pace) = (&end.0, &seat.patron, Rc::<Pace>::default());
    let serving = async {
        let mut tag = 0u16;
        while let Some((sent, order)) = receive(link, patron).await {
            tag = tag.wrapping_add(1);
            spawn(answer(link.clone(), order, pace.clone(), tag, sent)).detach();
        }
        // The news that the caller has gone.
        link.switch.travel(link.caller, link.server).await;
    };
    let (reset, dismissal) = (
        pin!(link.closed.until(|| !link.is_served())),
        pin!(try_join(patron.hold_to(&pace), patron.watch())),
    );
    select(select(reset, dismissal), pin!(serving)).await;
}

/// The next call, with its payload in the server's pool. `None` if the caller sent no more, or
/// more than a stranger may.
async fn receive(link: &Link, patron: &Rc<Patron>) -> Option<(Sent, Order)> {
    link.called.until(|| !link.calls.borrow().is_empty() || !link.is_open()).await;
    let (arrival, kind, head_bytes, payload_bytes) = link.calls.borrow().front().map(|sent| {
        let message = &sent.call.message;
        (sent.arrival, message.kind(), message.head.len(), message.payload.len())
    })?;
    link.switch.deliver(link.caller, link.server, arrival).await;
    let order = patron.order(head_bytes, payload_bytes).ok()?;
    if payload_bytes == 0 {
        return Some((link.calls.borrow_mut().pop_front()?, order));
    }
    let (mut room, share) = order.room(kind, payload_bytes).await.ok()?;
    let mut sent = link.calls.borrow_mut().pop_front()?;
    sent.call.message.payload.copy_to(&mut room);
    sent.call.message.payload = room.freeze_with(share).into();
    Some((sent, order))
}

async fn answer(link: Rc<Link>, order: Order, pace: Rc<Pace>, tag: u16, sent: Sent) {
    let Sent { call, reply, turn: _turn, .. } = sent;
    if link.switch.overtaking.get() && call.message.payload.len() > CARRIED_BYTES {
        sleep(up_to(MAX_TRANSFER_TIME)).await;
    }
    let limit = call.reply_limit();
    match order.serve(Request { tag, message: call.message }).await {
        Ok(answer) if answer.head.len() + answer.payload.len() <= limit => {
            if link.switch.deaf.borrow().contains(&link.caller) {
                pace.expect(answer.head.len() + answer.payload.len());
                link.closed.until(|| !link.is_served()).await;
            } else if link.is_served() {
                let arrival = link.switch.arrival(link.server, link.caller);
                let _ = reply.send((detached(&answer), arrival));
            }
        }
        _ => link.reset(),
    }
}
