//! The connection manager: rdma_cm ids, each with an event channel of its own.

use std::ffi::CStr;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::time::Duration;
use std::{mem, slice};

use penstock_runtime::readable;
use rdma_sys::{self as sys, rdma_cm_event_type as Kind};
use rustix::net::SocketAddrAny;

use super::{Context, Mtu, check, created};

const BACKLOG: i32 = 1024;
/// The most that the field holds.
pub(super) const RETRIES: u8 = 7;
/// The private data that an InfiniBand rejection has room for.
const MAX_REJECTION_BYTES: usize = 148;

pub enum Event {
    /// The address or the route is known.
    Resolved,
    Request {
        id: CmId,
        private_data: Vec<u8>,
        /// RDMA READs that the peer will serve at once.
        read_depth: u8,
    },
    /// The server has accepted, and waits for [`CmId::establish`].
    Response(Vec<u8>),
    Established(Vec<u8>),
    Rejected(Vec<u8>),
    Disconnected,
    Failed(String),
}

/// What one end tells the other when connecting.
pub struct Offer<'a> {
    pub queue_pair_number: u32,
    pub read_depth: u8,
    pub private_data: &'a [u8],
}

pub struct CmId {
    raw: NonNull<sys::rdma_cm_id>,
    channel: Rc<Channel>,
}

struct Channel(NonNull<sys::rdma_event_channel>);

impl CmId {
    pub fn new() -> io::Result<Self> {
        let (channel, mut raw) = (Channel::new()?, ptr::null_mut());
        let space = sys::rdma_port_space::RDMA_PS_TCP;
        // SAFETY: the id holds the channel.
        check(unsafe {
            sys::rdma_create_id(channel.0.as_ptr(), &mut raw, ptr::null_mut(), space)
        })?;
        Ok(Self { raw: created(raw)?, channel })
    }

    pub fn bind(&self, address: SocketAddr) -> io::Result<()> {
        let mut address = SocketAddrAny::from(address);
        // SAFETY: the address is read during the call.
        check(unsafe { sys::rdma_bind_addr(self.raw.as_ptr(), address.as_mut_ptr().cast()) })
    }

    pub fn listen(&self, address: SocketAddr) -> io::Result<()> {
        self.bind(address)?;
        // SAFETY: as in `resolve_route`.
        check(unsafe { sys::rdma_listen(self.raw.as_ptr(), BACKLOG) })
    }

    /// Without a `source`, the kernel's routes choose the port.
    pub fn resolve_address(
        &self,
        source: Option<IpAddr>,
        peer: SocketAddr,
        limit: Duration,
    ) -> io::Result<()> {
        let (mut peer, limit_ms) = (SocketAddrAny::from(peer), limit.as_millis() as i32);
        let mut source = source.map(|ip| SocketAddrAny::from(SocketAddr::new(ip, 0)));
        let source = source.as_mut().map_or(ptr::null_mut(), |source| source.as_mut_ptr().cast());
        let peer = peer.as_mut_ptr().cast();
        // SAFETY: the source is optional, and both addresses are read during the call.
        check(unsafe { sys::rdma_resolve_addr(self.raw.as_ptr(), source, peer, limit_ms) })
    }

    pub fn resolve_route(&self, limit: Duration) -> io::Result<()> {
        // SAFETY: the id exists. The kernel refuses the call if it is in the wrong state.
        check(unsafe { sys::rdma_resolve_route(self.raw.as_ptr(), limit.as_millis() as i32) })
    }

    pub fn connect(&self, offer: &Offer) -> io::Result<()> {
        let mut parameters = offer.parameters();
        parameters.responder_resources = offer.read_depth;
        // SAFETY: the parameters and their private data are read during the call.
        check(unsafe { sys::rdma_connect(self.raw.as_ptr(), &mut parameters) })
    }

    pub fn accept(&self, offer: &Offer) -> io::Result<()> {
        let mut parameters = offer.parameters();
        parameters.initiator_depth = offer.read_depth;
        // SAFETY: as in `connect`.
        check(unsafe { sys::rdma_accept(self.raw.as_ptr(), &mut parameters) })
    }

    pub fn establish(&self) -> io::Result<()> {
        // SAFETY: as in `resolve_route`.
        check(unsafe { sys::rdma_establish(self.raw.as_ptr()) })
    }

    pub fn reject(&self, reason: &str) {
        let len = reason.len().min(MAX_REJECTION_BYTES) as u8;
        // SAFETY: `len` bytes of the reason are read during the call.
        unsafe { sys::rdma_reject(self.raw.as_ptr(), reason.as_ptr().cast(), len) };
    }

    pub fn disconnect(&self) {
        // SAFETY: as in `resolve_route`.
        unsafe { sys::rdma_disconnect(self.raw.as_ptr()) };
    }

    /// Moves the id of a request off its listener's channel.
    pub fn separate(&mut self) -> io::Result<()> {
        let channel = Channel::new()?;
        // SAFETY: the id holds its new channel from here on.
        check(unsafe { sys::rdma_migrate_id(self.raw.as_ptr(), channel.0.as_ptr()) })?;
        self.channel = channel;
        Ok(())
    }

    /// The device, once an address has chosen one.
    pub fn context(&self) -> Option<Context> {
        NonNull::new(self.fields().verbs).map(Context)
    }

    pub fn port_number(&self) -> u8 {
        self.fields().port_num
    }

    pub fn port_mtu(&self) -> io::Result<Mtu> {
        let context = self.context().ok_or(ErrorKind::NotConnected)?;
        // SAFETY: the context is open, and zeroes are valid for the attributes, which are numbers.
        unsafe {
            let mut port: sys::ibv_port_attr = mem::zeroed();
            check(sys::ibv_query_port(context.0.as_ptr(), self.port_number(), &mut port))?;
            Ok(Mtu(port.active_mtu as u8))
        }
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        // SAFETY: the storage is the union's largest member, and librdmacm zeroes it at first.
        decode_address(unsafe { &self.fields().route.addr.src_addr_union.src_storage })
    }

    pub fn peer_address(&self) -> io::Result<SocketAddr> {
        // SAFETY: as in `local_address`.
        decode_address(unsafe { &self.fields().route.addr.dst_addr_union.dst_storage })
    }

    pub async fn event(&self) -> io::Result<Event> {
        loop {
            match self.take_event() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    readable(&*self.channel).await?;
                }
                outcome => return outcome,
            }
        }
    }

    fn take_event(&self) -> io::Result<Event> {
        let mut raw = ptr::null_mut();
        // SAFETY: the event is valid until it is acknowledged, and `decode` copies all it keeps.
        // No event stays unacknowledged, so destroying or moving an id never waits.
        unsafe {
            check(sys::rdma_get_cm_event(self.channel.0.as_ptr(), &mut raw))?;
            let event = self.decode(&*raw);
            sys::rdma_ack_cm_event(raw);
            event
        }
    }

    fn decode(&self, event: &sys::rdma_cm_event) -> io::Result<Event> {
        // SAFETY: ids in the TCP port space use the `conn` member, whose data is null or as long
        // as it says.
        let (parameters, private_data) = unsafe {
            let parameters = event.param.conn;
            let data = NonNull::new(parameters.private_data.cast::<u8>().cast_mut());
            let len = parameters.private_data_len.into();
            let data = data.map(|data| slice::from_raw_parts(data.as_ptr(), len).to_vec());
            (parameters, data.unwrap_or_default())
        };
        Ok(match event.event {
            Kind::RDMA_CM_EVENT_ADDR_RESOLVED | Kind::RDMA_CM_EVENT_ROUTE_RESOLVED => {
                Event::Resolved
            }
            Kind::RDMA_CM_EVENT_CONNECT_REQUEST => Event::Request {
                id: Self { raw: created(event.id)?, channel: self.channel.clone() },
                private_data,
                read_depth: parameters.initiator_depth,
            },
            Kind::RDMA_CM_EVENT_CONNECT_RESPONSE => Event::Response(private_data),
            Kind::RDMA_CM_EVENT_ESTABLISHED => Event::Established(private_data),
            Kind::RDMA_CM_EVENT_REJECTED => Event::Rejected(private_data),
            Kind::RDMA_CM_EVENT_DISCONNECTED => Event::Disconnected,
            other => {
                // SAFETY: the library has a static string for every number.
                let name = unsafe { CStr::from_ptr(sys::rdma_event_str(other)) }.to_string_lossy();
                Event::Failed(match event.status {
                    ..0 => format!("{name}: {}", io::Error::from_raw_os_error(-event.status)),
                    status => format!("{name}, status {status}"),
                })
            }
        })
    }

    /// The attributes, and their mask, that take a queue pair on this id's path into `state`.
    pub(super) fn attributes_for(
        &self,
        state: sys::ibv_qp_state::Type,
    ) -> io::Result<(sys::ibv_qp_attr, i32)> {
        // SAFETY: zeroes are valid for the attributes, which are numbers.
        unsafe {
            let (mut attributes, mut mask): (sys::ibv_qp_attr, _) = (mem::zeroed(), 0);
            attributes.qp_state = state;
            check(sys::rdma_init_qp_attr(self.raw.as_ptr(), &mut attributes, &mut mask))?;
            Ok((attributes, mask))
        }
    }

    fn fields(&self) -> &sys::rdma_cm_id {
        // SAFETY: librdmacm changes an id only during calls on it, and no borrow spans one.
        unsafe { self.raw.as_ref() }
    }
}

impl Drop for CmId {
    fn drop(&mut self) {
        // SAFETY: the id has no queue pair attached and no event unacknowledged.
        unsafe { sys::rdma_destroy_id(self.raw.as_ptr()) };
    }
}

impl Offer<'_> {
    fn parameters(&self) -> sys::rdma_conn_param {
        sys::rdma_conn_param {
            private_data: self.private_data.as_ptr().cast(),
            private_data_len: self.private_data.len() as u8,
            responder_resources: 0,
            initiator_depth: 0,
            flow_control: 0,
            retry_count: RETRIES,
            // Credits make these retries needless. They are allowed so that a peer that overruns
            // its credits on the shared queue cannot break the others' connections.
            rnr_retry_count: RETRIES,
            srq: 1,
            qp_num: self.queue_pair_number,
        }
    }
}

fn decode_address(storage: &libc::sockaddr_storage) -> io::Result<SocketAddr> {
    let len = size_of_val(storage) as u32;
    // SAFETY: all `len` bytes are initialised.
    let address = unsafe { SocketAddrAny::read(ptr::from_ref(storage).cast(), len) };
    Ok(SocketAddr::try_from(address)?)
}

impl Channel {
    fn new() -> io::Result<Rc<Self>> {
        // SAFETY: the call takes nothing.
        let channel = Self(created(unsafe { sys::rdma_create_event_channel() })?);
        rustix::io::ioctl_fionbio(&channel, true)?;
        Ok(Rc::new(channel))
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is open until the channel is destroyed.
        unsafe { BorrowedFd::borrow_raw(self.0.as_ref().fd) }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // SAFETY: each id on the channel held it, and so is gone.
        unsafe { sys::rdma_destroy_event_channel(self.0.as_ptr()) };
    }
}
