//! Opening a connection: address, route, request and answer.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, select, try_join};
use penstock_runtime::{Interface, interfaces, timeout};

use super::caller::RdmaChannel;
use super::device::Devices;
use super::frame::{self, Hello, Join, Terms, Welcome};
use super::link::{Ending, Link, Transfer};
use super::pulse::{self, PULSE_BYTES};
use super::verbs::{CmId, Event, Extent, Lent, Mtu, Offer, Role, Room, Work};
use crate::{Endpoint, Error, Reach};

/// For each step. A peer with no RDMA device does not answer at all, so `auto` loses this on one.
const CONNECT_LIMIT: Duration = Duration::from_secs(5);
/// The kernel misses an ARP reply that comes before it has begun to wait, and looks again only at
/// the end of the wait. So it is given several short ones.
const NEIGHBOUR_LIMIT: Duration = Duration::from_millis(250);
const REFUSAL: &str = "the peer refused";

/// A link that we opened, and the memory that its server beats on.
pub struct Line {
    pub link: Rc<Link>,
    pulse: Lent<Room>,
}

/// A further link for the connection that has these terms.
#[derive(Clone, Copy)]
pub struct Joining<'a> {
    pub terms: &'a Terms,
    pub rail: u16,
    pub reach: Reach,
}

impl Line {
    pub fn pulse(&self) -> Extent {
        self.pulse.extent()
    }

    pub async fn feel_pulse(&self) -> Ending {
        pulse::feel(self.pulse.memory()).await
    }

    pub async fn watch(&self) -> Ending {
        Ok(try_join(self.link.watch(), self.feel_pulse()).await?.0)
    }
}

impl Drop for Line {
    /// The pulse may return to the pool only once the queue pair is gone.
    fn drop(&mut self) {
        self.link.close();
    }
}

pub async fn dial(devices: Rc<Devices>, peer: Endpoint) -> Result<RdmaChannel, Error> {
    let (line, terms) = open_line(&devices, detour(&interfaces(), peer.ip()), peer, None).await?;
    Ok(RdmaChannel::new(devices, line, peer, terms))
}

/// Linux goes on routing through a port that has lost its link. If one on the peer's subnet has,
/// this is the address of another.
fn detour(interfaces: &[Interface], peer: IpAddr) -> Option<IpAddr> {
    let near = || interfaces.iter().filter(|interface| interface.network.contains(&peer));
    near().find(|interface| !interface.is_running)?;
    let running = near().filter(|interface| interface.is_running);
    running.map(|interface| interface.network.addr()).min_by_key(|&source| source != peer)
}

/// A first link grants the server nothing yet. A rail grants its reach, once it has the countersign.
pub async fn open_line(
    devices: &Devices,
    source: Option<IpAddr>,
    peer: Endpoint,
    joining: Option<Joining<'_>>,
) -> Result<(Line, Terms), Error> {
    let unreachable = |cause: &dyn ToString| Error::Unreachable { peer, cause: cause.to_string() };
    let silent = |_| unreachable(&"no answer over RDMA");

    let id = timeout(CONNECT_LIMIT, resolve(source, peer)).await.map_err(silent)?;
    let id = id.map_err(|error| {
        unreachable(&format!("no RDMA device leads to {} ({error})", peer.ip()))
    })?;
    let context = id.context().ok_or_else(|| unreachable(&"the RDMA device has gone"))?;
    let device = devices.get(context).map_err(|error| Error::Unavailable(error.to_string()))?;
    let is_confined = joining.is_some_and(|joining| joining.reach == Reach::Messages);
    let line = async {
        let mut pulse = device.memory.slot()?;
        pulse.truncate(PULSE_BYTES);
        let link = match is_confined {
            true => Link::confined(device, id)?,
            false => Link::new(device, id, Role::Caller)?,
        };
        io::Result::Ok(Line { pulse: link.lend_room(pulse).await?, link })
    };
    let line = line.await.map_err(|error| unreachable(&error))?;
    let join = joining.map(|Joining { terms, rail, .. }| Join {
        token: terms.token,
        rail,
        pulse: line.pulse(),
        is_vital: is_confined,
    });
    let greeting = greet(&line.link, join);
    let welcome = match timeout(CONNECT_LIMIT, greeting).await.map_err(silent)? {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Err(Error::Refused { peer }),
        outcome => outcome.map_err(|error| unreachable(&error)),
    }?;
    if let Some(Joining { terms, .. }) = joining {
        if welcome.terms.countersign != terms.countersign {
            return Err(unreachable(&"what answers there is not the connection's server"));
        }
        line.link.grant_access().map_err(|error| unreachable(&error))?;
    }
    probe(&line.link, welcome.mtu).await.map_err(|error| unreachable(&error))?;
    Ok((line, welcome.terms))
}

/// Whether a listener heard the request and turned it down.
pub fn is_refusal(error: &Error) -> bool {
    matches!(error, Error::Unreachable { cause, .. } if cause.starts_with(REFUSAL))
}

/// Sends one packet of the full size. The handshake's are small, so they pass a switch whose MTU
/// is below that of the two ports, and the connection would stall at its first long message.
async fn probe(link: &Rc<Link>, mtu: Mtu) -> io::Result<()> {
    // A confined rail has no memory to send from, and takes the path that the first link has tried.
    let packet = match link.is_confined() {
        true => Vec::new(),
        false => vec![link.device.memory.room(mtu.bytes()).await?.fill(|packet| packet.fill(0))],
    };
    let sent = Transfer { last: link.post(Work::Send(packet)).await?, link: link.clone() };
    let (over, hung_up) = (pin!(link.changed.until(|| sent.is_over())), pin!(link.watch_events()));
    match timeout(CONNECT_LIMIT, select(over, hung_up)).await {
        Ok(Either::Left(_)) if link.is_sound() => Ok(()),
        Ok(Either::Right((ending, _))) => ending.map(drop),
        _ => Err(io::Error::other(format!(
            "small RDMA packets arrive, but one of {} bytes does not; \
             raise the MTU of the switches between, or lower that of the ports",
            mtu.bytes()
        ))),
    }
}

async fn resolve(source: Option<IpAddr>, peer: Endpoint) -> io::Result<CmId> {
    let resolved = |event| match event {
        Event::Resolved => Ok(()),
        other => Err(refusal(other)),
    };
    let id = loop {
        let id = CmId::new()?;
        id.resolve_address(source, peer, NEIGHBOUR_LIMIT)?;
        match id.event().await? {
            Event::Unanswered => {}
            event => break resolved(event).map(|()| id)?,
        }
    };
    id.resolve_route(CONNECT_LIMIT)?;
    resolved(id.event().await?)?;
    Ok(id)
}

async fn greet(link: &Link, join: Option<Join>) -> io::Result<Welcome> {
    if join.is_none() {
        // The buffer for notices of credit.
        link.expect()?;
    }
    let mtu = link.id.port_mtu()?;
    link.id.connect(&Offer {
        queue_pair_number: link.with_queue_pair(|queue_pair| queue_pair.number())?,
        read_depth: link.device.domain.read_depth(),
        private_data: &frame::encode_greeting(&Hello { mtu, join })?,
    })?;
    let check_closed =
        || link.with_queue_pair(|queue_pair| link.device.check_closed(queue_pair))?;
    match link.id.event().await? {
        Event::Response(private_data) => {
            let welcome: Welcome = frame::decode_greeting(&private_data)?;
            link.with_queue_pair(|queue_pair| queue_pair.start(&link.id, welcome.mtu))??;
            check_closed()?;
            link.id.establish()?;
            Ok(welcome)
        }
        // On iWARP the kernel has started the queue pair itself.
        Event::Established(private_data) => {
            check_closed()?;
            frame::decode_greeting(&private_data)
        }
        other => Err(refusal(other)),
    }
}

fn refusal(event: Event) -> io::Error {
    io::Error::other(match event {
        Event::Rejected(private_data) => {
            let text = private_data.iter().take_while(|byte| matches!(byte, b' '..=b'~'));
            match text.map(|&byte| char::from(byte)).collect::<String>() {
                // A listener gives its reason. The kernel, which answers for none, does not.
                reason if reason.is_empty() => return ErrorKind::ConnectionRefused.into(),
                reason => format!("{REFUSAL}: {reason}"),
            }
        }
        Event::Failed(cause) => cause,
        _ => "the connection ended as it began".into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_chooses_the_port_unless_one_on_the_peers_subnet_is_down() {
        let source =
            |running: [bool; 3]| {
                let networks = ["10.0.1.1/24", "10.0.2.1/24", "10.0.2.2/24"];
                let interfaces = networks.iter().zip(running).map(|(network, is_running)| {
                    Interface { name: "ib".into(), network: network.parse().unwrap(), is_running }
                });
                detour(&Vec::from_iter(interfaces), [10, 0, 2, 9].into())
            };
        assert_eq!(source([false, true, true]), None);
        assert_eq!(source([true, false, true]), Some([10, 0, 2, 2].into()));
        assert_eq!(source([true, false, false]), None);
    }
}
