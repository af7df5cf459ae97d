//! The bounds on what calls and their replies hold, over all connections.

use penstock_transport::Message;

use super::is_by_number;
use super::replies::{ReplyBudget, ReplyRoom, ReplyShare};
use crate::message::{Flush, Listen, Relock, Reopen, Request, Resume, Settle, Version};
use crate::{Entry, MAX_MESSAGE_BYTES, MAX_XATTR_BYTES, Party, Portion, Quota};

/// For the calls in progress, those whose connections have ended included.
const CALL_BYTES: usize = 256 << 20;
/// Calls with fids take no more of that, since the same server may have to answer the calls by
/// number that they lead to.
const FID_CALL_BYTES: usize = CALL_BYTES / 2;
/// On top of it all, for flushes and the calls by which a client keeps its open files.
const RECONNECTION_BYTES: usize = 64 << 20;
/// What a call is taken to need beside its message and the decoded copy of that.
const TASK_BYTES: usize = 4096;

pub struct Load {
    calls: Quota,
    fid_calls: Quota,
    reconnections: Quota,
    /// Apart, so that reads which wait for an OSD hold up no listing, and no `Treaddir` takes the
    /// room of the `list` that answers it.
    data_replies: ReplyBudget,
    directory_replies: ReplyBudget,
    other_replies: ReplyBudget,
}

/// A call's part of the load, given back on drop.
pub type Admitted = (Portion, Option<Portion>);

/// One connection's way to the room for replies.
pub struct Share {
    data: ReplyShare,
    directories: ReplyShare,
    others: ReplyShare,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            calls: Quota::new(CALL_BYTES),
            fid_calls: Quota::new(FID_CALL_BYTES),
            reconnections: Quota::new(RECONNECTION_BYTES),
            data_replies: ReplyBudget::default(),
            directory_replies: ReplyBudget::default(),
            other_replies: ReplyBudget::default(),
        }
    }
}

/// What a call in progress is taken to hold.
pub fn call_bytes(call: &Message) -> usize {
    TASK_BYTES + 2 * call.head.len()
}

impl Load {
    /// A call cannot wait for admission: it takes as much memory waiting as running.
    pub fn admit(&self, party: Party, call: &Message) -> Option<Admitted> {
        let bytes = call_bytes(call);
        let take = |quota: &Quota| quota.take(party, bytes);
        match call.kind() {
            Version::KIND
            | Flush::KIND
            | Resume::KIND
            | Reopen::KIND
            | Relock::KIND
            | Settle::KIND
            | Listen::KIND => {
                Some((take(&self.calls).or_else(|| take(&self.reconnections))?, None))
            }
            kind if is_by_number(kind) => Some((take(&self.calls)?, None)),
            _ => Some((take(&self.calls)?, Some(take(&self.fid_calls)?))),
        }
    }

    pub fn share(&self, party: Party) -> Share {
        Share {
            data: self.data_replies.share(party),
            directories: self.directory_replies.share(party),
            others: self.other_replies.share(party),
        }
    }
}

impl Share {
    /// Waits for room for the longest reply that `request` may get.
    pub async fn reply_room(&self, request: &Request) -> ReplyRoom {
        let (share, bytes) = match request {
            Request::Read(read) => (&self.data, read.bytes as usize),
            Request::ReadDir(read) => (&self.directories, read.bytes as usize),
            Request::List(list) => (&self.others, usize::from(list.limit) * Entry::MAX_BYTES),
            Request::Query(_) => (&self.others, MAX_XATTR_BYTES),
            _ => return ReplyRoom::default(),
        };
        share.room(bytes.min(MAX_MESSAGE_BYTES as usize)).await
    }
}
