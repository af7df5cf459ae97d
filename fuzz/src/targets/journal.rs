//! A proxy's journal, one batch in each part. The next proxy replays it and serves, or stops.

use std::time::Duration;

use futures::TryStreamExt;
use penstock_client::files::{FileSystem, Name};
use penstock_cluster::ProxyId;
use penstock_liop::{Answer, Mutation, ObjectName, Operation, PoolId, Query, Space};
use penstock_p9p::{Cookie, Inode, OpenFlags, Question, Removal, XattrMode};
use penstock_runtime::timeout;
use penstock_sim::{Cluster, FileShape, Node, Shape, simulate};

use crate::Outcome;
use crate::input::{join, parts};
use crate::rigs::proxies::{FILESYSTEM, root};
use crate::rigs::stage::Stage;

const PROXY: Node = Node::Proxy(ProxyId(0));
const METADATA_POOL: PoolId = PoolId(2);
/// A client would wait much longer for a proxy that has stopped.
const PATIENCE: Duration = Duration::from_secs(30);

static STAGE: Stage = Stage::new(shape, 100, |cluster, _, input| Box::pin(play(cluster, input)));

fn shape() -> Shape {
    let files = FileShape { proxies: 1, districts: 1, spread_after: 8, cache_bytes: 1 << 20 };
    Shape { osds: 1, replicas: 1, files: Some(files), ..Shape::default() }
}

fn journal() -> ObjectName {
    ObjectName::named("namespace.1.0.journal")
}

pub fn run(input: &[u8]) -> Outcome {
    STAGE.run(input)
}

async fn play(cluster: &Cluster, input: &[u8]) -> Outcome {
    let objects = cluster.admin();
    cluster.kill(PROXY);
    let stored: Vec<_> = objects.list(METADATA_POOL, None, None).try_collect().await.unwrap();
    for (name, _) in stored {
        objects.remove(METADATA_POOL, &name).await.unwrap();
    }
    let batches = (1u64..).zip(parts(input)).map(|(number, batch)| Mutation::Set {
        space: Space::Pairs,
        key: number.to_be_bytes().into(),
        value: batch.to_vec(),
    });
    objects.operate(METADATA_POOL, &journal(), Operation::mutate(batches)).await?;
    cluster.start(PROXY);
    timeout(PATIENCE, async {
        let filesystem = FileSystem::open(objects.apart(), FILESYSTEM).await?;
        visit_and_empty(&filesystem, filesystem.root()).await
    })
    .await?
}

async fn visit_and_empty(filesystem: &FileSystem, directory: Inode) -> Outcome {
    let (caller, mut outcome) = (root(), Ok(()));
    let listing = filesystem.list(&caller, directory, Cookie::DOT_DOT, 8).await?;
    for entry in listing.entries.iter() {
        let file = filesystem.lookup(&caller, Name::new(directory, &entry.name)?).await?;
        for question in [Question::Layout, Question::XattrNames, Question::Target] {
            let _ = filesystem.query(&caller, file.inode, question).await;
        }
        let removal = if file.is_directory() { Removal::Directory } else { Removal::NonDirectory };
        let removed = filesystem.remove(&caller, Name::new(directory, &entry.name)?, removal).await;
        outcome = outcome.and(removed);
    }
    let node = penstock_p9p::Node::Directory { permissions: 0o755 };
    filesystem.make(&caller, Name::new(directory, b"new")?, node).await?;
    Ok(outcome?)
}

pub fn seeds() -> Vec<Vec<u8>> {
    vec![simulate(0, shape(), async |cluster| record(cluster).await.unwrap())]
}

async fn record(cluster: &Cluster) -> Outcome<Vec<u8>> {
    use penstock_p9p::Node::{Directory, Symlink};

    let (filesystem, caller) =
        (FileSystem::open(cluster.admin().apart(), FILESYSTEM).await?, root());
    let at = |name: &str| Name::new(filesystem.root(), name.as_bytes());
    let made = filesystem.make(&caller, at("d")?, Directory { permissions: 0o755 }).await?;
    filesystem.make(&caller, at("s")?, Symlink { target: "d".into() }).await?;
    filesystem
        .set_xattr(&caller, made.inode, "user.a".into(), Some(vec![1]), XattrMode::Either)
        .await?;
    let _open = filesystem.create(&caller, at("f")?, 0o644, OpenFlags::READ_WRITE).await?;

    let (space, from) = (Space::Pairs, Vec::new());
    let scan = Query::Scan { space, from, until: None, max_pairs: 32, max_bytes: 1 << 16 };
    let scan = Operation::query([scan]);
    match cluster.admin().operate(METADATA_POOL, &journal(), scan).await?.answers.pop() {
        Some(Answer::Pairs { pairs, .. }) => Ok(join(pairs.into_iter().map(|(_, batch)| batch))),
        other => panic!("{other:?} is no journal"),
    }
}
