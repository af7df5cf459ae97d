//! What a data server asks the proxy. Without privilege, Linux opens files only by path.

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_p9p::{Errno, Handle, Text};

use crate::tree::{Identity, MAX_PATH_BYTES, Vantage};

/// Room for any reply. A name takes one byte more here than in a path.
pub const REPLY_BYTES: usize = 2 * MAX_PATH_BYTES;

/// It follows [`PEER_KIND`](penstock_proxy::PEER_KIND), as a `Result<Located, Errno>` does in reply.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub enum Question {
    Handle {
        handle: Handle,
        /// What the file's permissions have refused the data server, if anything.
        refused: Option<Access>,
    },
    Path(Text),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub enum Access {
    Read,
    Write,
}

/// Where a regular file was a moment ago.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct Located {
    pub handle: Handle,
    /// The names that lead to it from the root.
    pub path: Vec<Text>,
    pub identity: Identity,
    /// The proxy's.
    pub vantage: Vantage,
}

pub type Reply = (u8, Result<Located, Errno>);
