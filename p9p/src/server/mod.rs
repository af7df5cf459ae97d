//! The serving end: negotiation, flushes, bounds, and each call's way to what answers it.
//!
//! Calls that use fids go to a [`FidService`], and calls by number to a [`Storage`].

mod by_number;
mod capabilities;
mod confine;
mod in_flight;
mod load;
mod replies;
mod session;
mod usher;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use borsh::BorshSerialize;
use futures::future::{LocalBoxFuture, ready};
use penstock_transport::{self as transport, Message, Peer, Service};

use self::capabilities::Holder;
use self::confine::confine;
use self::in_flight::InFlight;
pub use self::in_flight::Turn;
pub use self::load::call_bytes;
use self::load::{Load, Share};
pub use self::replies::{ReplyBudget, ReplyRoom, ReplyShare};
use self::session::{ByNumber, Session};
use crate::message::{FSync, HWalk, Reopen, Reply, Request, Version, Walk, Write, is_extension};
use crate::plain::{Dialect, Fid, HandleQid, IO_HEADER_BYTES, MAX_WALK_NAMES, Qid, Terms};
use crate::{Errno, FilesystemId, MAX_MESSAGE_BYTES, Party, Pass, SessionId, Storage, WithPasses};

const MIN_MESSAGE_BYTES: u32 = 4096;
/// The size and the tag, which count towards `msize` but are the transport's to add.
const FRAMING_BYTES: usize = 6;

/// Answers the calls of 9P2000.L that name a fid, and HWALK.
#[expect(async_fn_in_trait, reason = "its futures never leave their shard")]
pub trait FidService: 'static {
    /// It is dropped once the session is over and none of its calls is in progress.
    type Session: 'static;

    /// `io_bytes` is the most data that one of its messages carries.
    fn begin(&self, id: SessionId, io_bytes: u32) -> Self::Session;

    async fn answer<Q: Dialect>(
        session: &Self::Session,
        turn: &Turn,
        request: Request,
    ) -> Result<Reply<Q>, Errno>;
}

/// Serves any number of sessions, in either dialect.
pub struct Server<F> {
    shared: Rc<Shared<F>>,
    by_number: Option<(FilesystemId, Rc<BeginByNumber>)>,
}

type BeginByNumber = dyn Fn(SessionId, u32) -> Box<dyn ByNumber>;

struct Shared<F> {
    fids: F,
    max_message_bytes: u32,
    load: Load,
    sessions_begun: Cell<u64>,
}

impl<F: FidService> Server<F> {
    /// It refuses calls by number, with `EREMOTE`.
    pub fn new(fids: F, max_message_bytes: u32) -> Self {
        let shared = Shared {
            fids,
            max_message_bytes: max_message_bytes.min(MAX_MESSAGE_BYTES),
            load: Load::default(),
            sessions_begun: Cell::new(0),
        };
        Self { shared: Rc::new(shared), by_number: None }
    }

    /// A server that also answers calls by number, and shares this one's bounds.
    pub fn with_storage<S: Storage>(&self, filesystem: FilesystemId, storage: Rc<S>) -> Self {
        let begin = move |id, io_bytes| Box::new(Session::new(storage.clone(), id, io_bytes)) as _;
        Self { shared: self.shared.clone(), by_number: Some((filesystem, Rc::new(begin))) }
    }
}

impl<F: FidService> Service for Server<F> {
    fn accept(&self, peer: Peer) -> Rc<dyn transport::Session> {
        let party = Party::of(&peer);
        Rc::new(Connection {
            server: Self { shared: self.shared.clone(), by_number: self.by_number.clone() },
            agreed: RefCell::default(),
            in_flight: Rc::default(),
            peer,
            party,
            share: self.shared.load.share(party),
        })
    }
}

struct Connection<F: FidService> {
    server: Server<F>,
    /// Each `Tversion` ends one session and may begin another.
    agreed: RefCell<Option<Rc<Agreed<F>>>>,
    in_flight: Rc<InFlight>,
    peer: Peer,
    party: Party,
    share: Share,
}

struct Agreed<F: FidService> {
    version: &'static str,
    message_bytes: u32,
    fids: F::Session,
    by_number: Option<(FilesystemId, Box<dyn ByNumber>)>,
}

impl<F: FidService> transport::Session for Connection<F> {
    fn serve(
        self: Rc<Self>,
        request: transport::Request,
    ) -> LocalBoxFuture<'static, Result<Message, transport::Error>> {
        let Some(admitted) = self.server.shared.load.admit(self.party, &request.message) else {
            let cause = "the server has too many calls in progress".into();
            return Box::pin(ready(Err(transport::Error::Lost { peer: self.peer.address, cause })));
        };
        let turn = self.in_flight.begin(request.tag, admitted);
        Box::pin(async move {
            let reply = self.answer(&turn, request.message).await;
            reply.or_else(|errno| Message::encode(&Reply::<Qid>::Error(errno)))
        })
    }
}

impl<F: FidService> Connection<F> {
    async fn answer(&self, turn: &Turn, message: Message) -> Result<Message, Errno> {
        let (kind, bytes) = (message.kind(), message.head.len() + FRAMING_BYTES);
        let WithPasses(request, passes) = decode(&message)?;
        // A write keeps its buffer, so that the transport reads no more of them than it has room for.
        let _buffer = Some(message).filter(|_| kind == Write::KIND);
        let mut request = match request {
            Request::Version(offer) => {
                self.agreed.take();
                turn.flush_all().await;
                return encode(&Reply::<Qid>::Version(self.negotiate(offer)?));
            }
            Request::Flush(flush) => {
                turn.flush(flush.old_tag).await;
                return encode(&Reply::<Qid>::Flush(()));
            }
            other => other,
        };
        let agreed = self.agreed.borrow().clone().ok_or(Errno::EPROTO)?;
        if bytes > agreed.message_bytes as usize {
            return Err(Errno::EMSGSIZE);
        }
        if let Some(ticket) = self.peer.ticket().filter(|it| it.rights.grants().is_some()) {
            // Calls with fids are carried out with the server's own rights.
            let by_number = self.server.by_number.as_ref().filter(|_| is_by_number(kind));
            confine(ticket, by_number.ok_or(Errno::EACCES)?.0, &mut request)?;
        }
        let room = self.share.reply_room(&request);
        let room = turn.unless_flushed(room).await?;
        let reply = agreed.answer(turn, &self.peer, kind, WithPasses(request, passes)).await?;
        if reply.head.len() + FRAMING_BYTES > agreed.message_bytes as usize {
            return Err(Errno::EMSGSIZE);
        }
        Ok(room.fill(reply))
    }

    fn negotiate(&self, offer: Version) -> Result<Terms, Errno> {
        if offer.message_bytes < MIN_MESSAGE_BYTES {
            return Err(Errno::EINVAL);
        }
        let Server { shared, by_number } = &self.server;
        let message_bytes = offer.message_bytes.min(shared.max_message_bytes);
        let io_bytes = message_bytes - IO_HEADER_BYTES;
        let version = [HandleQid::VERSION, Qid::VERSION]
            .into_iter()
            .find(|version| *offer.version == *version.as_bytes());
        let id =
            SessionId(shared.sessions_begun.replace(shared.sessions_begun.get() + 1), self.party);
        self.agreed.replace(version.map(|version| {
            Rc::new(Agreed {
                version,
                message_bytes,
                fids: shared.fids.begin(id, io_bytes),
                by_number: by_number.as_ref().map(|(of, begin)| (*of, begin(id, io_bytes))),
            })
        }));
        Ok(Terms { message_bytes, version: version.unwrap_or("unknown").into() })
    }
}

impl<F: FidService> Agreed<F> {
    async fn answer(
        &self,
        turn: &Turn,
        peer: &Peer,
        kind: u8,
        call: WithPasses<Request>,
    ) -> Result<Message, Errno> {
        // Boxed, so that a call by number does not pay for the room that these futures take.
        if self.version == Qid::VERSION {
            if is_extension(kind) {
                return Err(Errno::EOPNOTSUPP);
            }
            encode(&Box::pin(F::answer::<Qid>(&self.fids, turn, call.0)).await?)
        } else if is_by_number(kind) {
            let (filesystem, session) = self.by_number.as_ref().ok_or(Errno::EREMOTE)?;
            if capabilities::are_needed(peer, *filesystem) {
                encode(&Holder { peer, filesystem: *filesystem }.usher(&**session, call).await?)
            } else {
                encode(&session.answer(call.0).await?)
            }
        } else {
            encode(&Box::pin(F::answer::<HandleQid>(&self.fids, turn, call.0)).await?)
        }
    }
}

fn is_by_number(kind: u8) -> bool {
    is_extension(kind) && kind != HWalk::KIND
}

fn decode(message: &Message) -> Result<WithPasses<Request>, Errno> {
    if !Request::KINDS.contains(&message.kind()) {
        return Err(Errno::EOPNOTSUPP);
    }
    // Older clients send `Tfsync` without its last field.
    if let Ok((FSync::KIND, fid)) = message.decode::<(u8, Fid)>() {
        return Ok(WithPasses(FSync { fid, data_only: 0 }.into(), Vec::new()));
    }
    let call: WithPasses<Request> = message.decode().map_err(|_| Errno::EPROTO)?;
    let most_passes = if is_by_number(message.kind()) { Pass::MAX_IN_CALL } else { 0 };
    // A list of short texts takes many times its length once decoded, so it must not wait.
    match &call.0 {
        _ if call.1.len() > most_passes => Err(Errno::EPROTO),
        Request::Reopen(Reopen { files, capabilities }) if capabilities.len() > files.len() => {
            Err(Errno::EPROTO)
        }
        Request::Walk(Walk { names, .. }) | Request::HWalk(HWalk { names, .. })
            if names.len() > MAX_WALK_NAMES =>
        {
            Err(Errno::E2BIG)
        }
        _ => Ok(call),
    }
}

fn encode(reply: &impl BorshSerialize) -> Result<Message, Errno> {
    Message::encode(reply).map_err(|_| Errno::EMSGSIZE)
}
