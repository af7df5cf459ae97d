//! Who is who in a cluster, and what each may do: keys, rights, tickets, and the handshake.
//!
//! The monitors share an [`Authority`]. It signs a [`Ticket`] for each key of the [`Principals`]
//! in the map. Two ends prove their keys and show their tickets in a [`Handshake`], and then
//! [`Seal`] what they send. The crate takes randomness from the system, and nothing else: it reads
//! no clock, file or socket. `docs/security.md` says what it protects against.

#![forbid(unsafe_code)]

mod authority;
mod handshake;
mod keys;
mod principals;
mod replay;
mod rights;
mod seal;
mod ticket;

pub use authority::{Authority, AuthorityKey};
pub use handshake::{Handshake, HandshakeError};
pub use keys::{Identity, PublicKey, Secret};
pub use principals::{MAX_KEYS, MAX_PRINCIPALS, Principal, Principals, Roll};
pub use replay::ReplayWindow;
pub use rights::{Access, Account, Grants, MAX_GRANTS, MAX_GROUPS, Rights, Users};
pub use seal::{Forgery, SEAL_BYTES, Seal, Seals};
pub use ticket::{Flaw, Signed, Ticket};
