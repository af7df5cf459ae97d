//! What a primary asks of a replica, in a term that the target begins in the primary's name.
//!
//! The first part picks the pool. Each further one is a request, followed by its payload. `<number>`
//! stands for the log's next entry, and `CRC!` for the payload's checksum.

use std::rc::Rc;

use borsh::BorshDeserialize;
use bytes::Bytes;
use penstock_liop::{Epoch, ObjectName, PoolId, Version, checksum};
use penstock_osd_engine::replication::{Answer, Ask, Header, PeerReply, PeerRequest};
use penstock_sim::{Cluster, POOL, Shape, simulate};
use penstock_transport::{Channel, Message, Payload};

use crate::Outcome;
use crate::input::{Placeholder, encode, fill, join, parts, replace};
use crate::rigs::stage::{self, Stage, in_time};

const NUMBER: Placeholder = Placeholder(*b"<number>");
const CHECKSUM: &[u8] = b"CRC!";
const POOLS: u8 = 3;
/// Above any that the real primary reaches.
const FIRST_ATTEMPT: u64 = 1 << 32;

static STAGE: Stage = Stage::new(shape, 100, |cluster, n, input| Box::pin(play(cluster, n, input)));

fn shape() -> Shape {
    stage::with_every_scheme(Shape::default())
}

fn object() -> ObjectName {
    ObjectName::named("object")
}

/// A cursor at the start of an object's data.
fn first_byte<Cursor: BorshDeserialize>() -> Cursor {
    borsh::from_slice(&encode(&(0u8, 0u64))).expect("that is a cursor")
}

pub fn run(input: &[u8]) -> Outcome {
    STAGE.run(input)
}

async fn play(cluster: &Cluster, serial: u64, input: &[u8]) -> Outcome {
    if serial == 0 {
        write_everywhere(cluster).await;
    }
    let mut parts = parts(input);
    let pool = parts.next().and_then(<[u8]>::first).map_or(0, |pool| pool % POOLS);
    let term = Term::of(cluster, PoolId(POOL.0 + u32::from(pool)), serial).await?;
    let mut outcome = Ok(());
    for part in parts {
        let next = term.begin().await?.number.wrapping_add(1);
        let part = fill(part, [(NUMBER, next), (Placeholder::EPOCH, term.header.term.epoch.0)]);
        let mut payload = &part[..];
        Ask::deserialize(&mut payload)?;
        let (ask, payload) = part.split_at(part.len() - payload.len());
        let payload = Bytes::copy_from_slice(payload);
        let ask = replace(ask, CHECKSUM, &encode(&checksum(std::slice::from_ref(&payload))));
        outcome = outcome.and(term.ask(borsh::from_slice(&ask)?, payload).await.map(drop));
    }
    outcome
}

async fn write_everywhere(cluster: &Cluster) {
    for pool in (POOL.0..).take(POOLS.into()).map(PoolId) {
        let (objects, data) = (cluster.admin().on_all_holders(), Bytes::from_static(b"data"));
        objects.write(pool, &object(), 5, data).await.unwrap();
    }
}

struct Term {
    header: Header,
    replica: Rc<dyn Channel>,
}

impl Term {
    async fn of(cluster: &Cluster, pool: PoolId, serial: u64) -> Outcome<Self> {
        let map = in_time(cluster.map()).await;
        let group = map.group_of(pool, &object()).expect("the shape has the pool");
        let primary = map.primary(group).ok_or("the group has no primary")?;
        let replica = map.holders(group).last().and_then(|&osd| map.peer_endpoint(osd, group));
        let network = cluster.network(penstock_sim::Node::Client(0));
        let replica = network.connect(replica.ok_or("the replica is down")?).await?;
        let header = encode(&(group, primary, map.epoch, FIRST_ATTEMPT + serial));
        Ok(Self { header: borsh::from_slice(&header).expect("that is a header"), replica })
    }

    /// Returns the end of the replica's log. It may be done again.
    async fn begin(&self) -> Outcome<Version> {
        match self.ask(Ask::Begin, Bytes::new()).await?.0 {
            Answer::Position(position, _) => Ok(position.head),
            other => panic!("{other:?} is no position"),
        }
    }

    async fn ask(&self, ask: Ask, payload: Bytes) -> Outcome<(Answer, Payload)> {
        let message = Message::encode(&PeerRequest::Ask(self.header, ask))?.with_payload(payload);
        let reply = in_time(stage::call(&*self.replica, message)).await?;
        let PeerReply::Said { answer, .. } = reply.decode().expect("a reply can be read");
        Ok((answer.map_err(|fault| format!("{fault:?}"))?, reply.payload))
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (offset, len) = (0, 4096);
    let queries = [
        Ask::Confirm,
        Ask::Recall(1),
        Ask::List(Some(object())),
        Ask::Inspect(object(), Some(first_byte())),
        Ask::Mark { is_damaged: false },
        Ask::Leave(None),
        Ask::Reclaim,
    ];
    let coded = [
        Ask::Excerpt { object: object(), offset, len },
        Ask::Map { object: object(), offset, len },
        Ask::RollBack,
    ];
    let in_pool = |pool, asks: Vec<_>| join([vec![pool]].into_iter().chain(asks));
    let changes = simulate(0, shape(), changes);
    vec![
        in_pool(0, queries.iter().map(encode).collect()),
        in_pool(1, coded.iter().map(encode).collect()),
        in_pool(0, changes.clone()),
        in_pool(2, changes),
    ]
}

/// An update and a piece of an object, which only a real OSD can make.
async fn changes(cluster: &Cluster) -> Vec<Vec<u8>> {
    write_everywhere(cluster).await;
    let term = Term::of(cluster, POOL, 0).await.unwrap();
    term.begin().await.unwrap();
    let (fetch, read) = (Ask::Fetch(Version::default()), Ask::Read(object(), first_byte()));
    let mut parts = Vec::new();
    for question in [fetch, read] {
        let (answer, payload) = term.ask(question, Bytes::new()).await.unwrap();
        let ask = match answer {
            Answer::Piece(piece) => Ask::Install(object(), piece),
            Answer::Update(mut update) => {
                let epoch = Epoch(Placeholder::EPOCH.number());
                update.decision.version = Version { epoch, number: NUMBER.number() };
                Ask::Apply(update)
            }
            other => panic!("{other:?} is no change"),
        };
        let ask = replace(&encode(&ask), &encode(&checksum(payload.segments())), CHECKSUM);
        parts.push([ask, payload.segments().concat()].concat());
    }
    parts
}
