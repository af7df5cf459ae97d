//! What each key may ask of monitors and OSDs, and what it may answer.

mod objects;

use std::ops::RangeInclusive;

use penstock_auth::{Access, Rights};
use penstock_p9p::message::{Join, Request as FileRequest};
use penstock_transport::{Message, Peer};

pub use self::objects::Permitted;
use crate::protocol::{Refusal, Request};
use crate::{Amendment, Daemon, Order};

/// That of the calls between the proxies of one file system.
pub const PROXY_PEER_KIND: u8 = 200;
/// Those of the calls between monitors.
pub const MONITOR_PEER_KINDS: RangeInclusive<u8> = 208..=223;

/// Whether the peer may make this request of a monitor.
pub fn request(peer: &Peer, request: &Request) -> Result<(), Refusal> {
    let rights = peer.rights();
    let is_allowed = match request {
        Request::Head
        | Request::Map { .. }
        | Request::Watch { .. }
        | Request::Status { .. }
        | Request::Report { .. } => true,
        Request::Boot { boot, .. } => may_be(rights, boot.daemon()),
        Request::Beacon { daemon, .. } => may_be(rights, *daemon),
        Request::Suspect { .. }
        | Request::Leave { .. }
        | Request::ChangeRosters { .. }
        | Request::Order { order: Order::AccountForRollback { .. }, .. } => {
            rights.cover(&Rights::Osd)
        }
        Request::Order { order, .. } => rights.cover(&Rights::Admin) || is_own_affair(peer, order),
    };
    let Some(ticket) = peer.ticket().filter(|_| !is_allowed) else { return Ok(()) };
    let deed = match request {
        Request::Order { order, .. } => format!("{order}; that takes an administrator's"),
        _ => "run this daemon; check which key it was given".into(),
    };
    let key = if ticket.holder == ticket.stem { "the key of" } else { "a key delegated by" };
    Err(Refusal::Invalid(format!("{key} {} gives no right to {deed}", ticket.name)))
}

fn may_be(rights: &Rights, daemon: Daemon) -> bool {
    match daemon {
        Daemon::Osd(_) => rights.cover(&Rights::Osd),
        Daemon::Proxy(id) => match id.dataset() {
            Some(dataset) => rights.on_dataset(dataset.0) == Some(Access::Serve),
            None => rights.cover(&Rights::Proxy),
        },
    }
}

/// Users may replace their own keys, but not with a key that they have only delegated.
fn is_own_affair(peer: &Peer, order: &Order) -> bool {
    let (Some(ticket), Order::AmendPrincipal { name, amendment }) = (peer.ticket(), order) else {
        return false;
    };
    matches!(amendment, Amendment::AddKey(_) | Amendment::RetireBefore(_))
        && (&ticket.name, ticket.holder) == (name, ticket.stem)
        && ticket.rights.grants().is_some()
}

/// Whether a server with these rights may be sent the call. A user's key can answer only as a
/// proxy of the datasets that it may serve, and callers begin by joining one.
pub(crate) fn answer(rights: &Rights, call: &Message) -> bool {
    match call.kind() {
        kind if MONITOR_PEER_KINDS.contains(&kind) => *rights == Rights::Monitor,
        _ if rights.grants().is_none() => true,
        Join::KIND => matches!(
            call.decode(),
            Ok(FileRequest::Join(join)) if rights.on_dataset(join.filesystem.0) == Some(Access::Serve)
        ),
        kind => kind == PROXY_PEER_KIND || FileRequest::KINDS.contains(&kind),
    }
}
