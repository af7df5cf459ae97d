//! The calling end and the serving end, over any transport.

use borsh::BorshSerialize;
use penstock_runtime::Buffer;
use penstock_transport::wire::Errno;
use penstock_transport::{
    self as transport, Account, Call, Channel, FIRST_BULK_KIND, Message, Payload, Share,
};

use crate::ids::{MAX_NAME_BYTES, ObjectName};
use crate::message::{
    Envelope, LIST_REPLY_BYTES, Listing, ListingRequest, MAX_REQUEST_HEAD_BYTES, Refusal, V2Reply,
    V2Request,
};
use crate::operation::{Operation, Outcome};
use crate::scrub::{ScrubRequest, Scrubbed};
use crate::v1;

/// Reply heads of up to this length stay on the heap. The longest read's is among them.
const HEAP_REPLY_BYTES: usize = 12 << 10;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error(transparent)]
    Transport(#[from] transport::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the reply was damaged on its way, or does not answer the request")]
    BadReply,
}

/// Sends an operation once, and verifies the data that comes back.
pub async fn call(
    channel: &dyn Channel,
    envelope: Envelope,
    operation: &Operation,
) -> Result<Outcome, CallError> {
    check(&envelope.object, operation)?;
    let (guards, steps) = (operation.guards.clone(), operation.steps.clone());
    let message = Message::encode(&V2Request::Operate { envelope, guards, steps })?;
    let (head_bytes, payload_bytes) = operation.reply_bound();
    let message = message.with_payload(operation.payload.clone());
    let reply = channel.call(Call { message, reply_bytes: head_bytes + payload_bytes }).await?;
    match reply.decode()? {
        V2Reply::Operated { version, time_us, appended_at, progress, answers } => {
            let outcome = Outcome {
                version,
                time_us,
                appended_at,
                progress,
                answers,
                payload: reply.payload,
            };
            outcome.answers(&operation.steps).then_some(outcome).ok_or(CallError::BadReply)
        }
        V2Reply::Refused(refusal) => Err(refusal.into()),
        _ => Err(CallError::BadReply),
    }
}

pub async fn list(channel: &dyn Channel, request: ListingRequest) -> Result<Listing, CallError> {
    let message = Message::encode(&V2Request::List(request))?;
    match channel.call(Call { message, reply_bytes: LIST_REPLY_BYTES }).await?.decode()? {
        V2Reply::Listed(listing) => Ok(listing),
        V2Reply::Refused(refusal) => Err(refusal.into()),
        _ => Err(CallError::BadReply),
    }
}

pub async fn scrub(channel: &dyn Channel, request: ScrubRequest) -> Result<Scrubbed, CallError> {
    match channel.call(Message::encode(&V2Request::Scrub(request))?.into()).await?.decode()? {
        V2Reply::Scrubbed(scrubbed) => Ok(scrubbed),
        V2Reply::Refused(refusal) => Err(refusal.into()),
        _ => Err(CallError::BadReply),
    }
}

/// What stands behind the serving end. It sees only requests that are within the limits.
pub trait Server {
    fn operate(
        &self,
        envelope: Envelope,
        operation: Operation,
    ) -> impl Future<Output = Result<Outcome, Refusal>>;
    fn list(&self, request: ListingRequest) -> impl Future<Output = Result<Listing, Refusal>>;
    fn scrub(&self, request: ScrubRequest) -> impl Future<Output = Result<Scrubbed, Refusal>>;
    fn serve_v1(&self, request: v1::Request) -> impl Future<Output = Result<v1::Reply, Errno>>;
}

/// Answers one message of either version. One that cannot be decoded gets `EPROTO`.
///
/// A request whose reply may have a long head first waits for its share of `replies`, which therefore
/// bounds the memory that slow readers can hold.
pub async fn serve(
    server: &impl Server,
    replies: &Account,
    message: Message,
) -> Result<Message, transport::Error> {
    let mut room = ReplyRoom { account: replies, buffer: None };
    if message.kind() < FIRST_BULK_KIND {
        let reply = serve_v1(server, &mut room, &message).await;
        return room.encode(&reply.unwrap_or_else(v1::Reply::Error));
    }
    match serve_v2(server, &mut room, message).await {
        Ok((reply, payload)) => Ok(room.encode(&reply)?.with_payload(payload)),
        Err(refusal) => Message::encode(&V2Reply::Refused(refusal)),
    }
}

async fn serve_v1(
    server: &impl Server,
    room: &mut ReplyRoom<'_>,
    message: &Message,
) -> Result<v1::Reply, Errno> {
    let request: v1::Request = message.decode().map_err(|_| Errno::EPROTO)?;
    room.reserve(request.reply_bound()).await;
    server.serve_v1(request).await
}

async fn serve_v2(
    server: &impl Server,
    room: &mut ReplyRoom<'_>,
    message: Message,
) -> Result<(V2Reply, Payload), Refusal> {
    if message.head.len() > MAX_REQUEST_HEAD_BYTES {
        return Err(Errno::E2BIG.into());
    }
    match message.decode().map_err(|_| Errno::EPROTO)? {
        V2Request::Operate { envelope, guards, steps } => {
            let operation = Operation { guards, steps, payload: message.payload };
            check(&envelope.object, &operation)?;
            room.reserve(operation.reply_bound().0).await;
            let Outcome { version, time_us, appended_at, progress, answers, payload } =
                server.operate(envelope, operation).await?;
            Ok((V2Reply::Operated { version, time_us, appended_at, progress, answers }, payload))
        }
        V2Request::List(request) => {
            request.from.iter().chain(&request.until).try_for_each(check_name)?;
            room.reserve(LIST_REPLY_BYTES).await;
            Ok((V2Reply::Listed(server.list(request).await?), Payload::default()))
        }
        V2Request::Scrub(request) => {
            request.from.iter().try_for_each(check_name)?;
            Ok((V2Reply::Scrubbed(server.scrub(request).await?), Payload::default()))
        }
    }
}

struct ReplyRoom<'a> {
    account: &'a Account,
    buffer: Option<(Buffer, Share)>,
}

impl ReplyRoom<'_> {
    async fn reserve(&mut self, head_bytes: usize) {
        if head_bytes > HEAP_REPLY_BYTES {
            self.buffer = Some(self.account.allocate(head_bytes).await);
        }
    }

    fn encode(self, reply: &impl BorshSerialize) -> Result<Message, transport::Error> {
        let mut message = Message::encode(reply)?;
        let len = message.head.len();
        if let Some((mut buffer, share)) =
            self.buffer.filter(|(buffer, _)| (HEAP_REPLY_BYTES..=buffer.len()).contains(&len))
        {
            buffer.truncate(len);
            buffer.copy_from_slice(&message.head);
            message.head = buffer.freeze_with(share);
        }
        Ok(message)
    }
}

fn check(object: &ObjectName, operation: &Operation) -> Result<(), Refusal> {
    Ok(check_name(object).and_then(|()| operation.check())?)
}

fn check_name(object: &ObjectName) -> Result<(), Errno> {
    match object {
        ObjectName::Named(name) if name.len() > MAX_NAME_BYTES => Err(Errno::ENAMETOOLONG),
        _ => Ok(()),
    }
}
