//! The calling end of one connection.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::rc::Rc;

use penstock_transport::{self as transport, Channel, Message, SMALL_HEAD_BYTES};

use crate::message::{Attach, Call, Clunk, Join, Query, Reply, Request, Version, Walk};
use crate::plain::{Dialect, Fid, HandleQid};
use crate::{
    District, Entry, Errno, FilesystemId, Inode, MAX_MESSAGE_BYTES, MAX_TARGET_BYTES,
    MAX_XATTR_BYTES, Passes, Question, Text, WithPasses,
};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The server's answer.
    #[error(transparent)]
    Refused(#[from] Errno),
    #[error(transparent)]
    Transport(#[from] transport::Error),
    #[error("the server speaks \"{offered}\", not \"{wanted}\"; check that it is a Penstock proxy")]
    Dialect { wanted: &'static str, offered: Text },
}

impl Error {
    /// Whether to send the same call again, on a new connection.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Transport(error) if error.is_transient())
    }
}

/// Ties a new connection to a district of the proxy.
pub async fn join(
    channel: &dyn Channel,
    filesystem: FilesystemId,
    district: District,
) -> Result<(), Error> {
    let request = Request::from(Join { filesystem, district });
    match channel.call(Message::encode(&request)?.into()).await?.decode()? {
        Reply::<HandleQid>::Error(errno) => Err(errno.into()),
        _ => Ok(()),
    }
}

/// A session in the dialect `Q`. It ends with its connection, and never retries.
pub struct Client<Q = HandleQid> {
    channel: Rc<dyn Channel>,
    message_bytes: u32,
    fids_made: Cell<u32>,
    free_fids: RefCell<Vec<Fid>>,
    passes: Passes,
    dialect: PhantomData<Q>,
}

impl<Q: Dialect> Client<Q> {
    /// Agrees on the dialect and the size of messages.
    pub async fn negotiate(channel: Rc<dyn Channel>) -> Result<Self, Error> {
        let mut client = Self {
            channel,
            message_bytes: MAX_MESSAGE_BYTES,
            fids_made: Cell::new(0),
            free_fids: RefCell::default(),
            passes: Passes::default(),
            dialect: PhantomData,
        };
        let offer = Version { message_bytes: MAX_MESSAGE_BYTES, version: Q::VERSION.into() };
        let terms = client.call(offer).await?;
        if terms.version != Q::VERSION.into() {
            return Err(Error::Dialect { wanted: Q::VERSION, offered: terms.version });
        }
        client.message_bytes = terms.message_bytes.min(MAX_MESSAGE_BYTES);
        Ok(client)
    }

    /// Keeps its passes with those of the client's other sessions, past and present.
    #[must_use]
    pub fn sharing(self, passes: Passes) -> Self {
        Self { passes, ..self }
    }

    pub fn channel(&self) -> &Rc<dyn Channel> {
        &self.channel
    }

    /// The agreed `msize`.
    pub fn message_bytes(&self) -> u32 {
        self.message_bytes
    }

    pub async fn call<C: Call<Q>>(&self, call: C) -> Result<C::Answer, Error> {
        let reply = self.exchange(call.into()).await?;
        let mismatch =
            || transport::Error::Malformed("the reply is to another kind of call".into());
        Ok(C::answer(reply).ok_or_else(mismatch)?)
    }

    /// A fid at the root of the file system `tree`, which may be empty for the only one.
    pub async fn attach(&self, tree: &str, uid: u32) -> Result<(Fid, Q), Error> {
        let fid = self.new_fid();
        let attach =
            Attach { fid, auth_fid: Fid::NONE, user: Text::default(), tree: tree.into(), uid };
        let qid = self.call(attach).await;
        Ok((fid, qid.inspect_err(|_| self.free_fid(fid))?))
    }

    /// A new fid, `names` away from `from`. A walk that stops short is `ENOENT`.
    pub async fn walk(&self, from: Fid, names: &[&[u8]]) -> Result<Fid, Error> {
        let new_fid = self.new_fid();
        let walk = Walk {
            fid: from,
            new_fid,
            names: Vec::from_iter(names.iter().copied().map(Text::from)).into(),
        };
        let error = match self.call(walk).await {
            Ok(qids) if qids.len() == names.len() => return Ok(new_fid),
            Ok(_) => Errno::ENOENT.into(),
            Err(error) => error,
        };
        self.free_fid(new_fid);
        Err(error)
    }

    /// The fid is gone even if this fails.
    pub async fn clunk(&self, fid: Fid) -> Result<(), Error> {
        let outcome = self.call(Clunk { fid }).await;
        self.free_fid(fid);
        outcome
    }

    /// A number that no other fid of this session has.
    pub fn new_fid(&self) -> Fid {
        let unused = || Fid(self.fids_made.replace(self.fids_made.get().wrapping_add(1)));
        self.free_fids.borrow_mut().pop().unwrap_or_else(unused)
    }

    fn free_fid(&self, fid: Fid) {
        self.free_fids.borrow_mut().push(fid);
    }

    async fn exchange(&self, request: Request) -> Result<Reply<Q>, Error> {
        let reply_bytes = reply_bytes(&request).min(self.message_bytes as usize);
        let shown = self.passes.for_call(&request);
        let message = Message::encode(&WithPasses(request, shown))?;
        let reply = self.channel.call(transport::Call { message, reply_bytes }).await?;
        let WithPasses(reply, given) = reply.decode()?;
        self.passes.keep(&reply, given);
        match reply {
            Reply::Error(errno) => Err(errno.into()),
            reply => Ok(reply),
        }
    }
}

impl Client {
    /// The number of the root of the file system `tree`.
    pub async fn root(&self, tree: &str) -> Result<Inode, Error> {
        let (fid, qid) = self.attach(tree, crate::plain::NO_UID).await?;
        self.clunk(fid).await?;
        Ok(qid.handle.inode)
    }
}

/// Room enough for the reply, if it may not be a small one.
fn reply_bytes(request: &Request) -> usize {
    let variable_bytes = match request {
        Request::Read(read) => read.bytes as usize,
        Request::ReadDir(read) => read.bytes as usize,
        Request::List(list) => usize::from(list.limit) * Entry::MAX_BYTES,
        Request::Reopen(reopen) => reopen.files.len() * size_of::<u64>(),
        Request::ReadLink(_) | Request::Query(Query { question: Question::Target, .. }) => {
            MAX_TARGET_BYTES
        }
        Request::Query(_) => MAX_XATTR_BYTES,
        _ => return 0,
    };
    variable_bytes + SMALL_HEAD_BYTES
}
