//! The ways in which a pool can hold its data: whole copies, a PROAR ring, or coded shares.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_liop::ObjectName;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Size, SpecError};

/// The most data and parity shares of one object.
pub const MAX_SHARES: u8 = 32;
const MAX_PARITY: u8 = 8;
const UNIT_BYTES: RangeInclusive<u32> = 4 << 10..=1 << 20;
const DEFAULT_UNIT_BYTES: u32 = 64 << 10;

/// How the holders of a group hold its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
pub enum Scheme {
    /// Each has a whole copy, and a write is acknowledged once all have it.
    Replicated = 0,
    /// Each has a whole copy and leads one role. A write is acknowledged once its primary has it.
    Proar = 1,
    /// Each has one share of every object.
    Erasure(Coding) = 2,
    /// Nobody holds it: the objects are stretches of the files in an exported tree.
    Export = 3,
}

/// What a write to a pool of replicas waits for, as an administrator says it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consistency {
    #[default]
    Strong,
    Proar,
}

/// The shape of an erasure code. It is written `K+M`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Coding {
    /// K: any so many shares give the object.
    pub data: u8,
    /// M: so many shares may be lost.
    pub parity: u8,
    /// The stretch of an object that goes to one data share before the next.
    pub unit_bytes: u32,
}

/// One part of a coded object: the first K are data, and the rest parity.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct Share(pub u8);

impl Consistency {
    pub fn scheme(self) -> Scheme {
        match self {
            Self::Strong => Scheme::Replicated,
            Self::Proar => Scheme::Proar,
        }
    }
}

impl FromStr for Consistency {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "strong" => Ok(Self::Strong),
            "proar" => Ok(Self::Proar),
            _ => Err(format!("unknown consistency {text:?}: use strong or proar")),
        }
    }
}

impl Coding {
    /// With the default unit.
    pub const fn new(data: u8, parity: u8) -> Self {
        Self { data, parity, unit_bytes: DEFAULT_UNIT_BYTES }
    }

    /// K+M.
    pub const fn shares(self) -> u8 {
        self.data.saturating_add(self.parity)
    }

    /// With another unit, if that is allowed.
    pub fn with_unit(self, bytes: u64) -> Result<Self, SpecError> {
        let is_allowed = |bytes: &u32| UNIT_BYTES.contains(bytes) && bytes.is_power_of_two();
        let unit_bytes = u32::try_from(bytes).ok().filter(is_allowed).ok_or_else(|| SpecError {
            key: "stripe_unit",
            cause: format!(
                "the stripe unit must be a power of two from {} to {}, not {bytes} bytes",
                Size((*UNIT_BYTES.start()).into()),
                Size((*UNIT_BYTES.end()).into())
            ),
        })?;
        Ok(Self { unit_bytes, ..self })
    }

    pub(crate) fn check(self) -> Result<(), SpecError> {
        let is_allowed = self.data >= 2
            && (1..=MAX_PARITY).contains(&self.parity)
            && self.shares() <= MAX_SHARES;
        SpecError::unless(is_allowed, "erasure", || no_such_code(self))?;
        self.with_unit(self.unit_bytes.into()).map(drop)
    }
}

fn no_such_code(given: impl fmt::Display) -> String {
    format!(
        "a code is K+M, such as 4+2, with at least 2 data shares, from 1 to {MAX_PARITY} parity \
         shares, and at most {MAX_SHARES} in all, not {given}"
    )
}

impl FromStr for Coding {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text.split_once('+').and_then(|(data, parity)| {
            Some(Self::new(data.trim().parse().ok()?, parity.trim().parse().ok()?))
        });
        let coding = numbers.ok_or_else(|| no_such_code(format_args!("{text:?}")))?;
        coding.check().map(|()| coding).map_err(|error| error.cause)
    }
}

impl fmt::Display for Coding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Whether a coded group may serve reads with `present` of its `holders`: enough to decode, and
/// so many that those who are absent could not serve on their own.
pub fn can_read(present: usize, holders: usize, needed: usize) -> bool {
    needed > 1 && present >= needed && holders.saturating_sub(present) < needed
}

/// The arc on which the object lies, of a 32-bit circle that is cut in `roles` equal ones. It is
/// part of the stored format.
///
/// The point is the upper half of the hash whose lower half picks the group.
pub fn role_of(name: &ObjectName, roles: u8) -> u8 {
    if roles <= 1 {
        return 0;
    }
    let point = xxh3_64(&name.sort_key()) >> 32;
    ((point * u64::from(roles)) >> 32) as u8
}
