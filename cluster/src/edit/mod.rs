//! The edits that the leading monitor makes on a draft: a map whose epoch is already the next.
//!
//! None of them changes who holds a group's data, unless an OSD has lost it. One that is refused
//! leaves the draft as it was. Those that visit every group yield to the shard's other tasks.

mod filesystems;
mod order;
mod osds;
mod pinning;
mod pools;
mod principals;

pub use order::{Loss, Order};
pub use principals::Amendment;

use crate::protocol::Refusal;

fn require(holds: bool, cause: impl FnOnce() -> String) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::Invalid(cause())) }
}
