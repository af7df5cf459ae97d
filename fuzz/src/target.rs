//! What a target is, and what it says of an input.

use std::fmt::Display;

pub struct Target {
    pub name: &'static str,
    /// Valid inputs, made by the product's own encoders.
    pub seeds: fn() -> Vec<Vec<u8>>,
    pub run: fn(&[u8]) -> Outcome,
}

impl Target {
    /// A refused seed would leave the code behind the parser unreached, and nobody the wiser.
    pub fn assert_accepts(&self, seeds: &[Vec<u8>]) {
        for (number, seed) in seeds.iter().enumerate() {
            if let Err(Refused(reason)) = (self.run)(seed) {
                panic!("seed {number} of {} is refused: {reason}", self.name);
            }
        }
    }
}

/// Either is a right answer to a mutated input. A seed must be accepted.
pub type Outcome<T = ()> = Result<T, Refused>;

/// The product's reason.
#[derive(Debug)]
pub struct Refused(pub String);

/// Printing an error is part of handling it, and may panic too.
impl<E: Display> From<E> for Refused {
    fn from(error: E) -> Self {
        Self(format!("{error:#}"))
    }
}
