//! Every call, declared once: its kind, its fields in wire order, and its answer.
//!
//! The answer's kind is one more than the call's. The transport adds the size and the tag.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::plain::{
    Dialect, DirectoryEntry, Fid, LockKind, LockRange, LockStatus, NewStatus, Obstacle, Packed,
    Ready, Status, Terms,
};
use crate::{
    Attributes, Changes, Claim, Claims, ClientId, Closing, Conflict, Cookie, Credentials, District,
    Errno, FileLock, FilesystemId, Held, Inode, Listing, Located, LockOwner, Mode, News, Node,
    OpenFlags, OpenId, Opened, Question, Removal, RenameMode, RequestId, Revision, SetId, Short,
    Space, Text, Ticket, Time, XattrMode,
};

/// Whether a kind belongs to the p9p dialect alone. These are numbers that 9P2000.L leaves free.
pub fn is_extension(kind: u8) -> bool {
    matches!(kind, 56..70 | 90..100 | 128..)
}

/// A request, and what it is answered with in the dialect `Q`.
pub trait Call<Q: Dialect>: Into<Request> {
    type Answer;

    /// `None` if the reply is to some other kind of call.
    fn answer(reply: Reply<Q>) -> Option<Self::Answer>;
}

macro_rules! calls {
    ($(
        $(#[$about:meta])*
        $kind:literal $call:ident { $($field:ident: $type:ty),* $(,)? } -> $answer:ty;
    )*) => {
        $(
            $(#[$about])*
            #[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
            pub struct $call {
                $(pub $field: $type),*
            }

            impl $call {
                pub const KIND: u8 = $kind;
            }

            impl From<$call> for Request {
                fn from(call: $call) -> Self {
                    Self::$call(call)
                }
            }

            impl<Q: Dialect> Call<Q> for $call {
                type Answer = $answer;

                fn answer(reply: Reply<Q>) -> Option<$answer> {
                    match reply {
                        Reply::$call(answer) => Some(answer),
                        _ => None,
                    }
                }
            }
        )*

        /// The T-messages.
        #[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
        #[borsh(use_discriminant = true)]
        #[repr(u8)]
        pub enum Request {
            $($call($call) = $kind),*
        }

        impl Request {
            pub const KINDS: &[u8] = &[$($kind),*];
        }

        /// The R-messages.
        #[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
        #[borsh(use_discriminant = true)]
        #[repr(u8)]
        pub enum Reply<Q> {
            /// `Rlerror`.
            Error(Errno) = 7,
            $($call($answer) = $kind + 1),*
        }
    };
}

calls! {
    // 9P2000.L.

    8 StatFs { fid: Fid } -> Space;
    12 LOpen { fid: Fid, flags: OpenFlags } -> Ready<Q>;
    /// Moves the fid from the directory to the new file, and opens it.
    14 LCreate { fid: Fid, name: Text, flags: OpenFlags, mode: u32, gid: u32 } -> Ready<Q>;
    16 Symlink { directory: Fid, name: Text, target: Text, gid: u32 } -> Q;
    18 MkNod { directory: Fid, name: Text, mode: Mode, major: u32, minor: u32, gid: u32 } -> Q;
    20 Rename { fid: Fid, directory: Fid, name: Text } -> ();
    22 ReadLink { fid: Fid } -> Text;
    24 GetAttr { fid: Fid, mask: u64 } -> Status<Q>;
    26 SetAttr { fid: Fid, new: NewStatus } -> ();
    /// Makes `new_fid` read as the attribute, or as the list of names if `name` is empty.
    30 XattrWalk { fid: Fid, new_fid: Fid, name: Text } -> u64;
    /// Makes the fid take the attribute's value. Clunking it sets the attribute.
    32 XattrCreate { fid: Fid, name: Text, bytes: u64, flags: u32 } -> ();
    40 ReadDir { fid: Fid, after: Cookie, bytes: u32 } -> Packed<DirectoryEntry<Q>>;
    50 FSync { fid: Fid, data_only: u32 } -> ();
    52 Lock { fid: Fid, kind: LockKind, flags: u32, range: LockRange } -> LockStatus;
    54 GetLock { fid: Fid, kind: LockKind, range: LockRange } -> Obstacle;
    70 Link { directory: Fid, fid: Fid, name: Text } -> ();
    72 MkDir { directory: Fid, name: Text, mode: u32, gid: u32 } -> Q;
    74 RenameAt { directory: Fid, name: Text, new_directory: Fid, new_name: Text } -> ();
    76 UnlinkAt { directory: Fid, name: Text, flags: u32 } -> ();
    100 Version { message_bytes: u32, version: Text } -> Terms;
    102 Auth { auth_fid: Fid, user: Text, tree: Text, uid: u32 } -> Q;
    104 Attach { fid: Fid, auth_fid: Fid, user: Text, tree: Text, uid: u32 } -> Q;
    108 Flush { old_tag: u16 } -> ();
    110 Walk { fid: Fid, new_fid: Fid, names: Short<Text> } -> Short<Q>;
    116 Read { fid: Fid, offset: u64, bytes: u32 } -> Vec<u8>;
    118 Write { fid: Fid, offset: u64, data: Vec<u8> } -> u32;
    120 Clunk { fid: Fid } -> ();
    122 Remove { fid: Fid } -> ();

    // p9p. All but `HWalk` name files by number, and need no fid.

    /// Says which district a connection to a proxy is for. It comes first, even before `Version`.
    56 Join { filesystem: FilesystemId, district: District } -> ();
    /// The handle and layout of the file that `names` lead to from the fid.
    128 HWalk { fid: Fid, names: Short<Text> } -> Located;
    /// `name` may be `.` or `..`.
    130 Lookup { caller: Credentials, directory: Inode, name: Text } -> Attributes;
    /// open(2) with `O_CREAT`.
    132 Create {
        request: RequestId,
        caller: Credentials,
        directory: Inode,
        name: Text,
        permissions: u32,
        flags: OpenFlags,
        open: OpenId,
    } -> Opened;
    /// mkdir(2), symlink(2), mknod(2) or link(2).
    134 Make {
        request: RequestId,
        caller: Credentials,
        directory: Inode,
        name: Text,
        node: Node,
    } -> Attributes;
    136 Delete {
        request: RequestId,
        caller: Credentials,
        directory: Inode,
        name: Text,
        removal: Removal,
    } -> ();
    /// renameat2(2).
    138 Move {
        request: RequestId,
        caller: Credentials,
        directory: Inode,
        name: Text,
        new_directory: Inode,
        new_name: Text,
        mode: RenameMode,
    } -> ();
    140 Stat { inode: Inode } -> Attributes;
    /// Sets attributes. An `open` for writing gives leave to set the size, as for ftruncate(2).
    142 Change {
        request: RequestId,
        caller: Credentials,
        inode: Inode,
        open: Option<OpenId>,
        changes: Changes,
    } -> Attributes;
    /// The file outlives its last name until it is closed. `request` is needed only with
    /// [`OpenFlags::TRUNCATE`]. A directory need not be opened to be listed.
    144 Open {
        request: RequestId,
        caller: Credentials,
        inode: Inode,
        flags: OpenFlags,
        open: OpenId,
    } -> Opened;
    /// Closing what is not open does nothing.
    146 Close { open: OpenId, closing: Closing } -> ();
    /// Opens again, on a new connection, what the last had open. Answers with those that are gone.
    /// A key that is given capabilities shows one for each file.
    148 Reopen { files: Short<Held>, capabilities: Short<Text> } -> Short<OpenId>;
    /// Up to `limit` entries, from `.` and `..` on.
    150 List { caller: Credentials, directory: Inode, after: Cookie, limit: u16 } -> Listing;
    152 Query { caller: Credentials, inode: Inode, question: Question } -> Vec<u8>;
    /// With no value, removes the attribute.
    154 SetXattr {
        request: RequestId,
        caller: Credentials,
        inode: Inode,
        name: Text,
        value: Option<Vec<u8>>,
        mode: XattrMode,
    } -> ();
    /// Reports that writes ending at `end` have reached the OSDs, the last of them made at `at`.
    /// `revision` is the file's as known before the first of them. It is safe to send again.
    156 Wrote {
        inode: Inode,
        end: u64,
        revision: Revision,
        at: Time,
        set_id: SetId,
        capability: Text,
    } -> Attributes;
    /// fallocate(2): as `Wrote`, though nothing need have been written up to `end`.
    96 Grow { report: Wrote } -> Attributes;
    /// statfs(2), for the pool that holds the file's data.
    158 Measure { inode: Inode } -> Space;
    /// The same capability with a later expiry, for as long as its file exists.
    94 Renew { capability: Text } -> Text;

    // Clients that outlive their connections, and their locks.

    /// Says whose session this is, and takes over what that client's last one had. `connection` is
    /// higher each time.
    58 Resume { client: ClientId, connection: u64 } -> ();
    /// Says, after `Reopen`, what locks the client has on a file. `ENOLCK` if they are lost.
    60 Relock { inode: Inode, claims: Claims } -> ();
    /// Says that no more `Relock` will come.
    62 Settle {} -> ();
    /// Shows that the client is alive, and waits a while for notices.
    64 Listen { renew: bool } -> News;
    /// `EAGAIN` if it cannot be had now. With a ticket, it has then joined the queue.
    66 SetLock { inode: Inode, claim: Claim, ticket: Option<Ticket> } -> Attributes;
    68 Unlock { inode: Inode, owner: LockOwner, start: u64, end: u64 } -> ();
    90 TestLock { inode: Inode, lock: FileLock } -> Option<Conflict>;
    /// Leaves the queue.
    92 Withdraw { inode: Inode, ticket: Ticket } -> ();
}
