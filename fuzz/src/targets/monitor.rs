//! Requests to the monitor of a simulated cluster, one in each part. It must go on leading.

use penstock_cluster::protocol::{
    Boot, Cursor, Edition, Order, Reply, Request, RosterChange, Sign, Suspicion,
};
use penstock_cluster::{Daemon, GroupId, Location, Notice, OsdId, PoolSpec, Report, Weight};
use penstock_liop::Epoch;
use penstock_sim::{Cluster, POOL, Shape};

use crate::Outcome;
use crate::input::{Placeholder, decode, encode, fill, join, parts, replace};
use crate::rigs::maps;
use crate::rigs::stage::{self, Stage, in_time};

const CLUSTER: [u8; 16] = *b"<the cluster id>";

/// What a request changes stays changed, so a cluster soon differs from what the seeds expect.
static STAGE: Stage =
    Stage::new(Shape::default, 50, |cluster, n, input| Box::pin(play(cluster, n, input)));

pub fn run(input: &[u8]) -> Outcome {
    STAGE.run(input)
}

async fn play(cluster: &Cluster, serial: u64, input: &[u8]) -> Outcome {
    let (map, mut outcome) = (in_time(cluster.map()).await, Ok(()));
    let input = fill(input, [(Placeholder::EPOCH, map.epoch.0), (Placeholder::CLIENT, serial + 1)]);
    for head in parts(&replace(&input, &CLUSTER, &map.id)) {
        outcome = outcome.and(in_time(send(cluster, head)).await);
    }
    maps::consult(&*in_time(cluster.map()).await);
    outcome
}

async fn send(cluster: &Cluster, head: &[u8]) -> Outcome {
    let request: Option<Request> = decode(head).ok();
    if let Some(Request::Order { order, .. }) = &request
        && maps::is_laborious(order)
    {
        return Err(order.into());
    }
    let channel = stage::connect(cluster, cluster.config().monitors[0].listen).await;
    let reply = stage::call(&*channel, stage::message(head)).await?;
    match (decode(&reply.head)?, request) {
        (Reply::Refused(refusal), _) => Err(refusal.into()),
        (_, Some(request)) => {
            let room = request.reply_bytes().max(penstock_transport::SMALL_HEAD_BYTES);
            assert!(reply.head.len() <= room, "the reply is longer than its caller allows for");
            Ok(())
        }
        (_, None) => Ok(()),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    [of_a_client(), of_an_osd()].map(|requests| join(requests.iter().map(encode))).into()
}

fn of_a_client() -> Vec<Request> {
    let (cluster, after) = (CLUSTER, Epoch(1));
    let edition = Edition::Increments { from: after, to: Epoch(Placeholder::EPOCH.number()) };
    let pool = PoolSpec { groups: Some(16), ..PoolSpec::erasure("coded", 2, 1) };
    vec![
        Request::Head,
        Request::Map { cluster, after, resume: Some(Cursor { edition, offset: 9 }) },
        Request::Watch { cluster, after },
        Request::Order { cluster, order: Order::CreatePool(pool) },
        Request::Report { cluster, daemon: Daemon::Osd(OsdId(0)) },
        Request::Status { cluster },
    ]
}

fn of_an_osd() -> Vec<Request> {
    let (cluster, id, process) = (CLUSTER, OsdId(9), Placeholder::CLIENT.number());
    let (epoch, group) = (Epoch(Placeholder::EPOCH.number()), GroupId::new(POOL, 0, 0));
    let location = Location { host: "new".into(), rack: None, weight: Weight::ONE, class: None };
    let endpoints = vec![([127, 0, 2, 9], 7400).into()];
    let boot = Boot::Osd { id, store: [9; 16], location, endpoints, peer_endpoints: Vec::new() };
    let notices = vec![Notice { group, text: "look".into() }];
    let (lag, counters) = ([(POOL, Default::default())].into(), [("reads".into(), 1)].into());
    let report =
        Report { used_bytes: 1, total_bytes: 9, notices, lag, counters, ..Report::default() };
    let suspicions = vec![Suspicion { osd: OsdId(1), up_from: epoch, sign: Sign::Silent }];
    let (from, to) = ([0, 1, 2].map(OsdId).into(), [0, 1].map(OsdId).into());
    let change = RosterChange { group, based_on: epoch, from, to, shares: vec![], rollback: None };
    vec![
        Request::Boot { cluster, nonce: process, predecessor: 0, boot },
        Request::Beacon { cluster, daemon: Daemon::Osd(id), process, report },
        Request::Suspect { cluster, reporter: id, up_from: epoch, suspicions },
        Request::ChangeRosters { cluster, changes: vec![change] },
        Request::Status { cluster },
        Request::Leave { cluster, id, process },
    ]
}
