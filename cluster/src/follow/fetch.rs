//! Finding the newest map, and fetching it chunk by chunk from a monitor or an OSD.

use std::time::Duration;

use borsh::BorshDeserialize;
use futures::stream::{FuturesUnordered, StreamExt};
use penstock_liop::Epoch;
use penstock_runtime::{now, timeout};
use penstock_transport::Endpoint;

use super::MonitorError;
use super::link::{HEAD_START, Link, Miss};
use crate::protocol::{Cursor, Edition, Head, Reply, Request};
use crate::{ClusterId, ClusterMap, Increment, MAX_MAP_BYTES};

/// How long a survey waits for the rest, once more than half of the monitors have answered.
const STRAGGLER_LIMIT: Duration = Duration::from_millis(100);

pub(super) enum Update {
    Whole(Box<ClusterMap>),
    Increments(Vec<Increment>),
}

/// What follows epoch `after` at `address`. It may stop short of the newest map there.
pub(super) async fn download(
    address: Endpoint,
    cluster: ClusterId,
    after: Epoch,
    call: impl AsyncFn(&Request) -> Result<Reply, Miss>,
) -> Result<Update, Miss> {
    let (mut bytes, mut resume) = (Vec::new(), None);
    loop {
        let chunk = match call(&Request::Map { cluster, after, resume }).await? {
            Reply::Chunk(chunk) => chunk,
            Reply::Epoch(_) => return Err(Miss::Elsewhere(None)),
            _ => return Err(Miss::garbled(address)),
        };
        if Some(chunk.at) != resume {
            bytes.clear();
        }
        if chunk.at.offset != bytes.len() as u64
            || chunk.bytes.is_empty()
            || chunk.total_bytes > MAX_MAP_BYTES as u64
        {
            return Err(Miss::garbled(address));
        }
        bytes.extend(chunk.bytes);
        if bytes.len() as u64 >= chunk.total_bytes {
            let update = decode(chunk.at.edition, &bytes).filter(|update| match update {
                Update::Whole(map) => {
                    map.id == cluster && map.epoch > after && map.check_tries().is_ok()
                }
                Update::Increments(run) => {
                    run[0].base == after && run.iter().all(|step| step.epoch > step.base)
                }
            });
            return update.ok_or_else(|| Miss::garbled(address));
        }
        resume = Some(Cursor { offset: bytes.len() as u64, ..chunk.at });
    }
}

fn decode(edition: Edition, mut bytes: &[u8]) -> Option<Update> {
    if let Edition::Whole(_) = edition {
        return borsh::from_slice(bytes).ok().map(Update::Whole);
    }
    let mut run = Vec::new();
    while !bytes.is_empty() {
        run.push(Increment::deserialize(&mut bytes).ok()?);
    }
    Some(Update::Increments(run))
}

/// Asks one monitor what it has, and checks that it is of the cluster called `name`.
pub(super) async fn head(link: &Link, address: Endpoint, name: &str) -> Result<Head, Miss> {
    match link.call(address, &Request::Head).await? {
        Reply::Head(head) if head.name == name => Ok(head),
        Reply::Head(head) => Err(Miss::Failed(MonitorError::OtherName {
            address,
            expected: name.into(),
            found: head.name,
        })),
        _ => Err(Miss::garbled(address)),
    }
}

/// Asks the other monitors as well, since the one that gave the `first` answer may be behind or
/// cut off. Returns the newest head and who has it.
pub(super) async fn survey(link: &Link, first: (Endpoint, Head)) -> (Endpoint, Head) {
    let (addresses, name) = (link.addresses(), &first.1.name.clone());
    let others = addresses.iter().filter(|&&address| address != first.0);
    let ask = |&address| async move { (address, head(link, address, name).await) };
    let mut answers: FuturesUnordered<_> = others.map(ask).collect();
    let (mut newest, mut heard, mut deadline) = (first, 1, now() + 2 * HEAD_START);
    while let Ok(Some((address, answer))) = timeout(deadline - now(), answers.next()).await {
        let Ok(head) = answer else { continue };
        if head.cluster == newest.1.cluster && head.epoch > newest.1.epoch {
            newest = (address, head);
        }
        heard += 1;
        if 2 * heard > addresses.len() {
            deadline = deadline.min(now() + STRAGGLER_LIMIT);
        }
    }
    newest
}
