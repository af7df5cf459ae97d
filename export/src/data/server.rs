//! One shard's answers to LIOP.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::{LocalBoxFuture, join_all};
use penstock_auth::Roll;
use penstock_cluster::permit::Permitted;
use penstock_cluster::protocol::CHUNK_BYTES;
use penstock_liop::{
    self as liop, Answer, Envelope, Epoch, Fid, Guard, Listing, ListingRequest, MAX_LISTED_OBJECTS,
    Mutation, ObjectName, Operation, Outcome, Query, Refusal, RequestId, Run, ScrubRequest,
    Scrubbed, Snapshots, Stat, Steps, Version, v1,
};
use penstock_p9p::Errno;
use penstock_proxy::sessions::require;
use penstock_runtime::{Pool, Signal};
use penstock_transport::{
    Account, Error, FIRST_BULK_KIND, Message, Payload, Peer, Request, Service, Session, Shares,
};

use super::descriptor::{Descriptor, Landed};
use super::descriptors::Descriptors;
use super::standing::Standing;
use super::{handle_of, holes, object_bytes, start_of};
use crate::locating::Access;

const FIRST_MAP_KIND: u8 = 160;
const REPLY_BYTES: usize = 3584 << 10;

pub struct Server {
    pub descriptors: Descriptors,
    pub standing: Standing,
    pub buffers: Buffers,
    /// The changes that are under way. A copy that comes on a new connection waits for the first.
    changing: RefCell<BTreeSet<RequestId>>,
    one_changed: Signal,
    /// For the replies that clients have yet to take: their data, and their long heads.
    reads: Shares,
    heads: Shares,
}

/// How a shard divides its pool. Neither writes nor reads can starve the other, or the calls to the
/// proxy that both wait for.
pub struct Buffers {
    pub network: Pool,
    /// Replies with long heads.
    replies: Pool,
    writes: Pool,
    pub reads: Pool,
}

/// A write to a range of a file, or without data a punch.
struct Change {
    range: Range<u64>,
    data: Option<Bytes>,
}

struct Changing<'a>(&'a Server, RequestId);

pub struct Door(pub Rc<Server>);

/// LIOP is stateless, so all that a connection has of its own is its key and its shares.
struct Caller {
    server: Rc<Server>,
    peer: Peer,
    reads: Account,
    heads: Account,
}

impl Buffers {
    pub fn divide(whole: &Pool) -> Self {
        let (network, replies) = (whole.carve(whole.bytes() / 8), whole.carve(REPLY_BYTES));
        let writes = whole.carve(whole.free_bytes() / 2);
        Self { network, replies, writes, reads: whole.carve(whole.free_bytes()) }
    }
}

impl Service for Door {
    fn accept(&self, peer: Peer) -> Rc<dyn Session> {
        let (reads, heads) = (self.0.reads.account(&peer), self.0.heads.account(&peer));
        Rc::new(Caller { server: self.0.clone(), peer, reads, heads })
    }

    fn roll(&self) -> Option<Roll> {
        self.0.standing.monitors.map().roll()
    }
}

impl Session for Caller {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        let message = request.message;
        Box::pin(async move {
            if (FIRST_MAP_KIND..FIRST_BULK_KIND).contains(&message.kind()) {
                let reply = || self.server.standing.monitors.answer(&message);
                return self.heads.pay_for_head(CHUNK_BYTES, reply).await;
            }
            liop::serve(&Permitted { server: &*self, peer: &self.peer }, &self.heads, message).await
        })
    }

    fn pool_for(&self, _: u8) -> Option<Pool> {
        Some(self.server.buffers.writes.clone())
    }
}

impl liop::Server for Caller {
    async fn operate(&self, envelope: Envelope, operation: Operation) -> Result<Outcome, Refusal> {
        let fid = file_object(Some(&envelope.object))?;
        // Every object of a file counts as there, and a missing file is `ESTALE`.
        let is_plain = operation.guards.iter().all(|guard| *guard == Guard::Exists);
        require(is_plain && envelope.snapshots == Snapshots::default(), Errno::EOPNOTSUPP)?;
        match &operation.steps {
            Steps::Queries(queries) => self.server.query(fid, queries, &self.reads).await,
            Steps::Mutations(mutations) => {
                self.server.mutate(&envelope, fid, mutations, operation.payload).await?;
                Ok(Outcome::default())
            }
        }
    }

    /// Within one file, and whatever the group: the objects that have data.
    async fn list(&self, request: ListingRequest) -> Result<Listing, Refusal> {
        let (from, until) =
            (file_object(request.from.as_ref())?, file_object(request.until.as_ref())?);
        require(handle_of(from) == handle_of(until), Errno::EOPNOTSUPP)?;
        let descriptor = self.server.descriptors.get(handle_of(from), Access::Read).await?;
        let survey = descriptor.run(move |file| {
            let filled =
                holes::filled_objects(file, from.object..until.object, MAX_LISTED_OBJECTS + 1)?;
            Ok((filled, file.status()?.stx_size))
        });
        let (filled, size) = survey.await?;
        let mut fids = filled.into_iter().map(|object| Fid { object, ..from });
        let page = fids.by_ref().take(MAX_LISTED_OBJECTS);
        let objects = page.map(|fid| (ObjectName::File(fid), stat(fid, size))).collect();
        Ok(Listing { objects, next: fids.next().map(ObjectName::File) })
    }

    async fn scrub(&self, _: ScrubRequest) -> Result<Scrubbed, Refusal> {
        Err(Errno::EOPNOTSUPP.into())
    }

    async fn serve_v1(&self, request: v1::Request) -> Result<v1::Reply, Errno> {
        self.server.answer_v1(request).await.map_err(|refusal| match refusal {
            Refusal::Failed(errno) => errno,
            _ => Errno::EAGAIN,
        })
    }
}

impl Server {
    pub fn new(descriptors: Descriptors, standing: Standing, buffers: Buffers) -> Self {
        let (changing, one_changed) = Default::default();
        let [reads, heads] = [&buffers.reads, &buffers.replies].map(Shares::new);
        Self { descriptors, standing, buffers, changing, one_changed, reads, heads }
    }

    async fn query(
        &self,
        fid: Fid,
        queries: &[Query],
        account: &Account,
    ) -> Result<Outcome, Refusal> {
        // A second would wait for a buffer while it held one.
        let reads = queries.iter().filter(|query| matches!(query, Query::Read { .. }));
        require(reads.count() <= 1, Errno::EOPNOTSUPP)?;
        let descriptor = self.descriptors.get(handle_of(fid), Access::Read).await?;
        let (start, mut outcome) = (start_of(fid), Outcome::default());
        for query in queries {
            outcome.answers.push(match *query {
                Query::Read { offset, len } => {
                    let share = account.take(len as usize).await;
                    let data =
                        descriptor.read(start + offset, len as usize, &self.buffers.reads).await?;
                    let runs =
                        Vec::from_iter((!data.is_empty()).then_some(Run::Data(data.len() as u32)));
                    outcome.payload = share.attach_to(data.into());
                    Answer::Read { runs, checksum: liop::checksum(outcome.payload.segments()) }
                }
                Query::Map { offset, len } => {
                    let range = start + offset..start + offset + u64::from(len);
                    let spans = descriptor.run(|file| holes::map(file, range)).await?;
                    Answer::Map(spans.iter().map(|it| it.start - start..it.end - start).collect())
                }
                Query::Stat => {
                    let size = descriptor.run(|file| Ok(file.status()?.stx_size)).await?;
                    Answer::Stat((size > start).then(|| stat(fid, size)))
                }
                Query::Get { .. } | Query::Scan { .. } => return Err(Errno::EOPNOTSUPP.into()),
            });
        }
        Ok(outcome)
    }

    /// Only writes and punches, which do no harm if they are made twice in a row.
    async fn mutate(
        &self,
        envelope: &Envelope,
        fid: Fid,
        mutations: &[Mutation],
        payload: Payload,
    ) -> Result<(), Refusal> {
        let data = Mutation::split_payload(mutations, &payload.into_bytes())?;
        let change = |(mutation, data)| Change::new(mutation, data, start_of(fid));
        let changes = mutations.iter().zip(data).map(change).collect::<Result<Vec<_>, _>>()?;
        self.one_changed.until(|| self.changing.borrow_mut().insert(envelope.request)).await;
        let _changing = Changing(self, envelope.request);
        // The client may know of a later term of the proxy than the descriptor's.
        self.standing.catch_up(envelope.epoch).await?;
        let descriptor = self.descriptors.get(handle_of(fid), Access::Write).await?;
        let mut landed = Landed::InFileSystem;
        for disjoint in changes.chunk_by(|one, next| one.range.end <= next.range.start) {
            let make = |change| self.make(change, &descriptor, envelope.epoch);
            // Even after a failure, none may be under way when the answer goes.
            for outcome in join_all(disjoint.iter().map(make)).await {
                landed = landed.max(outcome?);
            }
        }
        let handed_over = descriptor.hand_over(landed).await;
        Ok(handed_over.inspect_err(|_| self.descriptors.forget(handle_of(fid), Access::Write))?)
    }

    async fn make(
        &self,
        change: &Change,
        file: &Descriptor,
        epoch: Epoch,
    ) -> Result<Landed, Refusal> {
        self.standing.permit(epoch).await?;
        Ok(match &change.data {
            Some(data) => file.write(change.range.start, data.clone(), &self.buffers.reads).await?,
            None => file.punch(change.range.clone()).await?,
        })
    }
}

impl Change {
    /// For the object that begins at `start`.
    fn new(mutation: &Mutation, data: Bytes, start: u64) -> Result<Self, Errno> {
        let (offset, len, data) = match *mutation {
            Mutation::Write { offset, .. } => (offset, data.len() as u64, Some(data)),
            Mutation::Punch { offset, len } => (offset, len, None),
            _ => return Err(Errno::EOPNOTSUPP),
        };
        Ok(Self { range: start + offset..start + offset + len, data })
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.changing.borrow_mut().remove(&self.1);
        self.0.one_changed.notify();
    }
}

fn file_object(name: Option<&ObjectName>) -> Result<Fid, Errno> {
    match name {
        Some(&ObjectName::File(fid)) => Ok(fid),
        _ => Err(Errno::EOPNOTSUPP),
    }
}

fn stat(fid: Fid, file_bytes: u64) -> Stat {
    let size = file_bytes.saturating_sub(start_of(fid)).min(object_bytes());
    Stat { size, version: Version::default() }
}
