//! Connections that carry calls and their bulk data, over RDMA or TCP, behind one interface.
//!
//! A caller sends a [`Message`] down a [`Channel`] and gets one back. A server's [`Service`] opens
//! a [`Session`] for each connection, which answers the calls. The crate frames messages, matches
//! replies to calls, moves payloads and applies back-pressure. Of a message's meaning it knows only
//! the first byte. Over any fabric, a [`guard`] lets in only those who prove a key.

mod auto;
mod connections;
mod error;
mod fair;
mod guard;
mod interface;
mod memory;
mod message;
mod peer;
mod rdma;
mod tcp;
pub mod wire;

pub use auto::{Preference, UnknownPreference, open};
pub use connections::Connections;
pub use error::Error;
pub use fair::{Account, Share, Shares};
pub use guard::{Secrecy, Trust, delegate, guard, unguarded};
pub use interface::{
    Admission, Call, Channel, Endpoint, Fabric, Listener, MAX_CALLS_IN_FLIGHT, MAX_CONNECTIONS,
    Network, Reach, Request, Route, STALL_LIMIT, Service, Session,
};
pub use memory::MemoryNetwork;
pub use message::{
    FIRST_BULK_KIND, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Message, Payload, SMALL_HEAD_BYTES,
};
use peer::Pass;
pub use peer::Peer;
pub use penstock_auth::SEAL_BYTES;
#[doc(hidden)]
pub use rdma::frames as rdma_frames;
pub use rdma::{
    Gid, PLAIN_RDMA_MESSAGE_BYTES, RdmaPort, listen_for_plain_rdma, rdma_addresses, rdma_ports,
};
pub use tcp::TcpNetwork;
