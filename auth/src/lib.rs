//! Who is who in a cluster, and what each may do: keys, rights, tickets, and the handshake.
//!
//! The monitors share an [`Authority`]. It signs a [`Ticket`] for each key of the [`Principals`]
//! in the map. Two ends prove their keys and show their tickets in a [`Handshake`], and then
//! [`Seal`] what they send. A proxy signs a [`Capability`] for each file that is opened. The
//! [`DatasetKey`] of an encrypted dataset gives each of its files a [`FileCipher`].
//!
//! The crate takes randomness from the system, and nothing else: it reads
//! no clock, file or socket. `docs/security.md` says what it protects against.

#![forbid(unsafe_code)]

mod authority;
mod capability;
mod dataset_key;
mod file_cipher;
mod handshake;
mod keys;
mod principals;
mod replay;
mod rights;
mod seal;
mod ticket;

pub use authority::{Authority, AuthorityKey};
pub use capability::{Capability, Notary, NotaryKeys};
pub use dataset_key::{DatasetKey, Fingerprint, WrappedKey};
pub use file_cipher::FileCipher;
pub use handshake::{Handshake, HandshakeError};
pub use keys::{Identity, PublicKey, Secret};
pub use principals::{MAX_KEYS, MAX_PRINCIPALS, Principal, Principals, Roll};
pub use replay::ReplayWindow;
pub use rights::{Access, Account, Grants, MAX_GRANTS, MAX_GROUPS, Rights, Users};
pub use seal::{Forgery, SEAL_BYTES, Seal, Seals};
pub use ticket::{Flaw, Signed, Ticket};
