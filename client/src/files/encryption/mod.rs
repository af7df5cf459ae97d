//! Encrypted datasets. `docs/encryption.md` gives the format, and says what it hides.
//!
//! The `keyring` finds the `key_file` that opens a dataset. Each `object` of an open file is then
//! read and changed through its cipher. A change that covers part of a cell takes the rest from a
//! `glimpse` of the object, and stands only if what it saw still does. `writes` says what to send.

mod glimpse;
pub mod key_file;
mod keyring;
mod object;
mod unlocking;
mod writes;

pub use keyring::{DATASET_KEY_VARIABLE, Keyring};
pub(super) use object::EncryptedObject;
pub(super) use unlocking::Encryption;
