//! LIOP requests of both versions, one in each part, to the OSDs of a simulated cluster.
//!
//! A write that has no checksums is given its data, and their checksums.

use std::collections::BTreeSet;

use bytes::Bytes;
use penstock_liop::{
    BLOCK_BYTES, Consistency, Depth, Envelope, Epoch, Fid, Guard, ListingRequest, Mutation,
    ObjectName, PoolId, Query, RequestId, ScrubRequest, Snapshots, Space, Steps, V2Reply,
    V2Request, block_checksums, v1,
};
use penstock_runtime::wall_clock;
use penstock_sim::{Cluster, FileShape, POOL, Shape};
use penstock_transport::{FIRST_BULK_KIND, Message};

use crate::Outcome;
use crate::input::{Placeholder, decode_exactly, encode, fill, join, parts};
use crate::rigs::stage::{self, Stage, in_time};

const TIME: Placeholder = Placeholder(*b"< time >");
/// Besides the replicated one.
const OTHER_POOLS: [PoolId; 2] = [PoolId(3), PoolId(4)];
const MAX_PAYLOAD_BYTES: usize = 1 << 20;
/// A deep scrub of a larger object is too much work for one input.
const MAX_SCRUBBED_BYTES: u64 = 4 << 20;

static STAGE: Stage =
    Stage::new(shape, 2000, |cluster, n, input| Box::pin(play(cluster, n, input)));

fn shape() -> Shape {
    let files = FileShape { proxies: 1, districts: 1, spread_after: 8, cache_bytes: 1 << 20 };
    stage::with_every_scheme(Shape { files: Some(files), ..Shape::default() })
}

pub fn run(input: &[u8]) -> Outcome {
    STAGE.run(input)
}

async fn play(cluster: &Cluster, serial: u64, input: &[u8]) -> Outcome {
    let (mut outcome, mut changed) = (Ok(()), BTreeSet::new());
    let (epoch, time_us) = (cluster.admin().monitors().map().epoch, wall_clock().as_micros());
    let values =
        [(Placeholder::EPOCH, epoch.0), (Placeholder::CLIENT, serial), (TIME, time_us as u64)];
    for head in parts(&fill(input, values)) {
        outcome = outcome.and(in_time(send(cluster, head, &mut changed)).await);
    }
    for (pool, object) in changed {
        in_time(compare_and_remove(cluster, pool, &object)).await;
    }
    stage::assert_all_running(cluster);
    outcome
}

async fn send(
    cluster: &Cluster,
    head: &[u8],
    changed: &mut BTreeSet<(PoolId, ObjectName)>,
) -> Outcome {
    let map = cluster.admin().monitors().map();
    let request = decode_exactly(head).ok();
    let group = match &request {
        Some(V2Request::Operate { envelope, .. }) => map.group_of(envelope.pool, &envelope.object),
        Some(V2Request::List(ListingRequest { pool, group, .. }))
        | Some(V2Request::Scrub(ScrubRequest { pool, group, .. })) => {
            map.group_ids().find(|id| (id.pool, id.index) == (*pool, *group))
        }
        None => None,
    };
    let group = group.or(map.group_ids().next()).expect("there are groups");
    let osd = map.primary(group).and_then(|osd| map.endpoint(osd, group));
    let channel = stage::connect(cluster, osd.expect("the group has a primary")).await;
    let message = request.clone().map_or_else(|| stage::message(head), with_data);
    let reply = stage::call(&*channel, message).await?;
    if reply.kind() < FIRST_BULK_KIND {
        return match decode_exactly(&reply.head)? {
            v1::Reply::Error(errno) => Err(errno.into()),
            _ => Ok(()),
        };
    }
    match (decode_exactly(&reply.head)?, request) {
        (V2Reply::Refused(refusal), _) => return Err(refusal.into()),
        (_, Some(V2Request::Operate { envelope, steps: Steps::Mutations(_), .. })) => {
            changed.insert((envelope.pool, envelope.object));
        }
        _ => {}
    }
    Ok(())
}

fn with_data(mut request: V2Request) -> Message {
    let mut payload = Vec::new();
    if let V2Request::Operate { steps: Steps::Mutations(mutations), .. } = &mut request {
        for mutation in mutations {
            if let Mutation::Write { len, checksums, .. } | Mutation::Append { len, checksums } =
                mutation
                && (1..=MAX_PAYLOAD_BYTES.saturating_sub(payload.len())).contains(&(*len as usize))
            {
                let start = payload.len().next_multiple_of(BLOCK_BYTES);
                payload.resize(start + *len as usize, *len as u8 | 1);
                if checksums.is_empty() {
                    checksums.extend(block_checksums(&payload[start..]));
                }
            }
        }
    }
    stage::message(&encode(&request)).with_payload(Bytes::from(payload))
}

/// Whatever was done to the object, its copies agree and it can be removed.
async fn compare_and_remove(cluster: &Cluster, pool: PoolId, object: &ObjectName) {
    let objects = cluster.admin().on_all_holders();
    let stat = objects.stat(pool, object).await.expect("the object is still served");
    if stat.is_some_and(|stat| stat.size <= MAX_SCRUBBED_BYTES) {
        let group = objects.monitors().map().group_of(pool, object).expect("it has a pool");
        let tally = objects.scrub(group, Depth::Deep).await.expect("the group can be scrubbed");
        assert_eq!((tally.repaired, tally.unrepairable), (0, 0), "the copies of {object} differ");
    }
    objects.remove(pool, object).await.expect("the object can be removed");
}

pub fn seeds() -> Vec<Vec<u8>> {
    let pools = [POOL].into_iter().chain(OTHER_POOLS);
    pools.flat_map(|pool| [on_data(pool), on_attributes(pool)]).chain([in_version_1()]).collect()
}

fn operate(pool: PoolId, sequence: u64, guards: Vec<Guard>, steps: Steps) -> Vec<u8> {
    let envelope = Envelope {
        epoch: Epoch(Placeholder::EPOCH.number()),
        request: RequestId { client: Placeholder::CLIENT.number(), sequence },
        time_us: TIME.number(),
        is_retry: false,
        capability: Vec::new(),
        pool,
        object: ObjectName::named("object"),
        snapshots: Snapshots::default(),
        consistency: Consistency::default(),
    };
    encode(&V2Request::Operate { envelope, guards, steps })
}

fn on_data(pool: PoolId) -> Vec<u8> {
    let write = |offset, len| Mutation::Write { offset, len, checksums: Vec::new() };
    let (append, punch) = (
        Mutation::Append { len: 7, checksums: Vec::new() },
        Mutation::Punch { offset: 9, len: 99 },
    );
    let is_hole = Guard::DataIs { offset: 10, data: vec![0; 4] };
    let reads = [Query::Read { offset: 5, len: 20_000 }, Query::Map { offset: 0, len: 1 << 16 }];
    let (epoch, capability, from) = (Epoch(Placeholder::EPOCH.number()), Vec::new, None);
    let listing =
        ListingRequest { epoch, capability: capability(), pool, group: 0, from, until: None };
    let (depth, from) = (Depth::Light, Some(ObjectName::named("a")));
    let scrub = ScrubRequest { epoch, capability: capability(), pool, group: 0, depth, from };
    join([
        operate(pool, 1, vec![], Steps::Mutations(vec![write(0, 9000), write(16_000, 10)])),
        operate(pool, 2, vec![Guard::Exists], Steps::Mutations(vec![append, punch])),
        operate(
            pool,
            3,
            vec![is_hole],
            Steps::Mutations(vec![Mutation::Truncate { size: 12_000 }]),
        ),
        operate(pool, 4, vec![], Steps::Queries(reads.into())),
        encode(&V2Request::List(listing)),
        encode(&V2Request::Scrub(scrub)),
    ])
}

fn on_attributes(pool: PoolId) -> Vec<u8> {
    let (space, key, value) = (Space::Attributes, || b"key".to_vec(), || b"value".to_vec());
    let set = Mutation::Set { space, key: key(), value: value() };
    let guards = vec![
        Guard::ValueIs { space, key: key(), value: Some(value()) },
        Guard::ValueAtMost { space, key: key(), value: value() },
    ];
    let queries = vec![
        Query::Stat,
        Query::Get { space, key: key(), max_bytes: 64 },
        Query::Scan { space, from: Vec::new(), until: None, max_pairs: 4, max_bytes: 256 },
    ];
    let removals = vec![
        Mutation::Unset { space, key: key() },
        Mutation::UnsetRange { space, from: key(), until: Some(value()) },
    ];
    join([
        operate(pool, 1, vec![Guard::Absent], Steps::Mutations(vec![Mutation::Create, set])),
        operate(pool, 2, guards, Steps::Queries(queries)),
        operate(pool, 3, vec![], Steps::Mutations(removals)),
        operate(pool, 4, vec![], Steps::Mutations(vec![Mutation::Remove])),
    ])
}

fn in_version_1() -> Vec<u8> {
    let (fid, credentials) = (Fid { file: 9, object: 1, generation: 0 }, Default::default());
    let requests = [
        v1::Request::Status { fsname: "fs".into(), flags: 0 },
        v1::Request::Write { fsname: "data".into(), fid, credentials, offset: 9000, data: vec![1] },
        v1::Request::Read { fsname: "data".into(), fid, credentials, offset: 0, length: 100 },
        v1::Request::Release { fsname: "coded".into(), fid, is_read: 1 },
        v1::Request::GetFid { fsname: "fs".into(), path: "/".into() },
    ];
    join(requests.iter().map(encode))
}
