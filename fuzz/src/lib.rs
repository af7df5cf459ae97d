//! Fuzz targets: for each parser, a function that takes any bytes and uses what it reads as the
//! product does. A panic, a hang or a huge allocation in one is a fault of the product.
//!
//! The `targets` share a few `rigs`. The binary feeds them from libFuzzer, and the tests from a
//! seed, through [`mutate`]. No other crate may depend on this one. See `docs/fuzzing.md`.

#![deny(unsafe_code)]

mod allocator;
mod input;
mod mutation;
mod rigs;
mod target;
mod targets;

pub use mutation::mutate;
pub use target::{Outcome, Refused, Target};
pub use targets::TARGETS;
