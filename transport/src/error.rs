//! Why a call or a connection failed.

use std::net::SocketAddr;

use penstock_auth::Flaw;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// No connection was made, so nothing was sent.
    #[error("cannot reach {peer}: {cause}")]
    Unreachable { peer: SocketAddr, cause: String },
    /// The peer's machine answered that nothing listens at the address. Nothing was sent.
    #[error("cannot reach {peer}: nothing listens there")]
    Refused { peer: SocketAddr },
    /// The peer may or may not have acted on the call.
    #[error("lost the connection to {peer}: {cause}")]
    Lost { peer: SocketAddr, cause: String },
    /// Nothing was sent. Whatever has the address may yet make way for the right peer.
    #[error(
        "the key of the daemon at {peer} will not do: {flaw}; check the address, and which key \
         PENSTOCK_KEY or the configuration names"
    )]
    Stranger { peer: SocketAddr, flaw: Flaw },
    #[error("the monitors refuse the key of {name}: {flaw}; ask the administrator for a new one")]
    Denied { name: String, flaw: Flaw },
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: SocketAddr, cause: String },
    /// This node cannot use the fabric at all. The text gives the cause and the cure.
    #[error("{0}")]
    Unavailable(String),
    #[error("a message's {part} of {bytes} bytes is over the limit of {limit}")]
    TooLarge { part: &'static str, bytes: usize, limit: usize },
    #[error("malformed message: {0}")]
    Malformed(String),
}

impl Error {
    /// Whether the same call may succeed on a new connection.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. }
                | Self::Refused { .. }
                | Self::Lost { .. }
                | Self::Stranger { .. }
        )
    }
}
