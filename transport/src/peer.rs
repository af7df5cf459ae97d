//! Who is at the calling end of a connection.

use std::net::SocketAddr;
use std::rc::Rc;

use penstock_auth::{Capability, Notary, Rights, Ticket};
use penstock_runtime::wall_clock;

use crate::fair::Waits;

#[derive(Clone, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    /// The address of this server at which it was reached, if that was over RDMA.
    pub rdma_door: Option<SocketAddr>,
    /// `None` where there is no guard, and peers are admitted by their addresses alone.
    pub(crate) pass: Option<Rc<Pass>>,
    pub(crate) waits: Waits,
}

#[derive(Debug)]
pub(crate) struct Pass {
    pub ticket: Ticket,
    /// The server's.
    pub notary: Rc<Notary>,
}

impl Peer {
    pub fn ticket(&self) -> Option<&Ticket> {
        self.pass.as_ref().map(|pass| &pass.ticket)
    }

    /// Without a guard, those to do anything.
    pub fn rights(&self) -> &Rights {
        self.ticket().map_or(&Rights::Monitor, |ticket| &ticket.rights)
    }

    /// The server's, which signs for it. `None` without a guard.
    pub fn notary(&self) -> Option<&Notary> {
        self.pass.as_ref().map(|pass| &*pass.notary)
    }

    /// For this peer's principal. `None` if the server may not sign for the file's dataset.
    pub fn sign(&self, capability: Capability) -> Option<Vec<u8>> {
        let Pass { ticket, notary } = &**self.pass.as_ref()?;
        notary.sign(&ticket.name, capability, wall_clock())
    }

    /// The capability, if it was signed for this peer's principal. It may have expired.
    pub fn verify(&self, signed: &[u8]) -> Option<Capability> {
        let Pass { ticket, notary } = &**self.pass.as_ref()?;
        notary.verify(&ticket.name, signed)
    }
}

impl From<SocketAddr> for Peer {
    fn from(address: SocketAddr) -> Self {
        Self { address, rdma_door: None, pass: None, waits: Waits::default() }
    }
}

/// Whether these are the rights of one of the cluster's own daemons, which are trusted with all data.
pub(crate) fn is_daemon(rights: &Rights) -> bool {
    matches!(rights, Rights::Monitor | Rights::Osd | Rights::Proxy)
}
