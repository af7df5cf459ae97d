//! Durability, cost, applying once, and fencing.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use futures::future::{join, join_all};
use penstock_cluster::ProxyId;
use penstock_liop::{Answer, Mutation, ObjectName, Operation, Query, Space};
use penstock_p9p::message::{Create, Make};
use penstock_p9p::plain::HandleQid;
use penstock_p9p::{Cookie, Errno, Node, OpenFlags, OpenId, RequestId};
use penstock_proxy::Proxy;
use penstock_runtime::{Counter, sleep, timeout};
use penstock_transport::Message;

use crate::cluster::{Cluster, META, OWNER, eventually, is_for_monitor, mutates, simulate};
use crate::user::{ROOT, User};

const JOURNAL_WRITES: Counter = Counter("journal_writes");
const TABLE_READS: Counter = Counter("table_reads");
const TABLE_WRITES: Counter = Counter("table_writes");

fn journal() -> ObjectName {
    ObjectName::named("namespace.1.0.journal")
}

async fn journal_bytes(cluster: &Cluster) -> usize {
    let scan = Query::Scan {
        space: Space::Pairs,
        from: Vec::new(),
        until: None,
        max_pairs: u32::MAX,
        max_bytes: 1 << 20,
    };
    let outcome =
        cluster.objects.operate(META, &journal(), Operation::query([scan])).await.unwrap();
    let [Answer::Pairs { pairs, .. }] = &outcome.answers[..] else { panic!("{outcome:?}") };
    pairs.iter().map(|(_, batch)| batch.len()).sum()
}

async fn touch_many(user: &User<'_>, names: impl Iterator<Item = usize>) {
    let touch = async |name: usize| user.touch(ROOT, &name.to_string(), 0o644).await.unwrap();
    join_all(names.map(touch)).await;
}

#[test]
fn the_first_proxy_makes_a_scratch_root_for_its_own_user() {
    simulate(1, async |cluster| {
        let client = cluster.connect::<HandleQid>().await;
        assert_eq!(client.root("fs").await, Ok(ROOT));
        assert_eq!(client.root("other").await, Err(Errno::ENOENT.into()));
        let root = cluster.user(7).stat(ROOT).await.unwrap();
        assert_eq!(
            (root.mode.0, root.uid, root.gid, root.links),
            (0o41777, OWNER.uid, OWNER.gid, 2)
        );
    });
}

#[test]
fn a_create_and_its_close_cost_one_journal_write_and_no_read() {
    simulate(2, async |cluster| {
        let user = cluster.user(0);
        let directory = user.mkdir(ROOT, "d", 0o755).await.unwrap();
        let (writes, reads) = (JOURNAL_WRITES.get(), TABLE_READS.get());
        for name in 0..50 {
            user.close(
                &user.create(directory, &name.to_string(), OpenFlags::WRITE_ONLY).await.unwrap(),
            )
            .await;
        }
        for name in 0..50 {
            user.lookup(directory, &name.to_string()).await.unwrap();
            user.unlink(directory, &name.to_string()).await.unwrap();
        }
        assert_eq!((JOURNAL_WRITES.get() - writes, TABLE_READS.get() - reads), (100, 0));
    });
}

#[test]
fn changes_that_arrive_during_a_journal_write_share_the_next() {
    simulate(11, async |cluster| {
        let user = cluster.user(0);
        user.stat(ROOT).await.unwrap();
        let writes = JOURNAL_WRITES.get();
        cluster.valve.shut(|message| mutates(META, message));
        let mut changes = pin!(touch_many(&user, 0..100));
        assert!(timeout(Duration::from_secs(1), &mut changes).await.is_err());
        cluster.valve.open();
        changes.await;
        assert_eq!(JOURNAL_WRITES.get() - writes, 2);
    });
}

#[test]
fn a_new_table_is_not_read() {
    simulate(3, async |cluster| {
        let user = cluster.user(0);
        user.stat(ROOT).await.unwrap();
        let reads = TABLE_READS.get();
        touch_many(&user, 0..4200).await;
        let directory = user.mkdir(ROOT, "d", 0o755).await.unwrap();
        user.touch(directory, "f", 0o644).await.unwrap();
        assert_eq!(TABLE_READS.get(), reads);
    });
}

#[test]
fn a_directory_larger_than_the_cache_is_written_back_and_the_journal_trimmed() {
    simulate(4, async |cluster| {
        cluster.shrink_cache().await;
        let user = cluster.user(0);
        for start in (0..300).step_by(50) {
            touch_many(&user, start..start + 50).await;
        }
        assert!(TABLE_WRITES.get() > 0 && TABLE_READS.get() > 10);
        assert!(journal_bytes(cluster).await < 20 << 10);
        cluster.restart_proxy().await;
        let names = user.list(ROOT).await.into_iter().map(|entry| entry.name.to_string());
        assert_eq!(
            BTreeSet::from_iter(names),
            BTreeSet::from_iter((0..300).map(|name| name.to_string()))
        );
    });
}

#[test]
fn cookies_hold_while_the_directory_changes_and_the_proxy_restarts() {
    simulate(5, async |cluster| {
        let user = cluster.user(0);
        touch_many(&user, 0..60).await;
        let (mut after, mut seen) = (Cookie::START, Vec::new());
        for round in 100.. {
            let page = user.page(ROOT, after, 9).await.unwrap();
            seen.extend(page.entries.iter().map(|entry| entry.name.to_string()));
            let Some(last) = page.entries.last().filter(|_| !page.is_last) else {
                break;
            };
            after = last.cookie;
            user.unlink(ROOT, &last.name.to_string()).await.unwrap();
            touch_many(&user, round..round + 1).await;
            cluster.restart_proxy().await;
        }
        for name in (0..60).map(|name| name.to_string()).chain([".".into(), "..".into()]) {
            assert_eq!(seen.iter().filter(|&other| *other == name).count(), 1, "{name}");
        }
    });
}

#[test]
fn nothing_is_answered_or_shown_before_it_is_durable() {
    simulate(6, async |cluster| {
        let (maker, watcher) = (cluster.user(0), cluster.user(0));
        watcher.touch(ROOT, "old", 0o644).await.unwrap();
        cluster.valve.shut(|message| mutates(META, message));
        let wait = Duration::from_secs(2);
        let changes = join(maker.mkdir(ROOT, "new", 0o755), maker.unlink(ROOT, "old"));
        assert!(timeout(wait, changes).await.is_err());
        for name in ["new", "old"] {
            assert!(timeout(wait, watcher.lookup(ROOT, name)).await.is_err());
        }
        assert!(timeout(wait, watcher.mkdir(ROOT, "new", 0o755)).await.is_err());
        cluster.crash_proxy(0).await;
        cluster.valve.open();
        cluster.start_proxy(0).await;
        assert_eq!(watcher.lookup(ROOT, "new").await, Err(Errno::ENOENT));
        assert!(watcher.lookup(ROOT, "old").await.is_ok());
    });
}

#[test]
fn a_request_sent_again_gets_its_first_answer_even_from_another_proxy() {
    simulate(7, async |cluster| {
        let user = cluster.user(0);
        let slot = user.requests.take().await;
        let create = Create {
            request: slot.id,
            caller: user.caller.clone(),
            directory: ROOT,
            name: "f".into(),
            permissions: 0o644,
            flags: OpenFlags::WRITE_ONLY | OpenFlags::EXCLUSIVE | OpenFlags::TRUNCATE,
            open: OpenId(99),
        };
        let (first, twin) = join(user.call(create.clone()), user.call(create.clone())).await;
        assert_eq!(first, twin);
        let inode = first.as_ref().unwrap().attributes.inode;
        user.truncate(inode, 5).await.unwrap();

        cluster.start_proxy(1).await;
        cluster.crash_proxy(0).await;
        assert_eq!(user.call(create.clone()).await, first);
        assert_eq!(user.stat(inode).await.unwrap().size, 5);

        let next = Make {
            request: RequestId { sequence: 1000, ..slot.id },
            caller: user.caller.clone(),
            directory: ROOT,
            name: "d".into(),
            node: Node::Directory { permissions: 0o755 },
        };
        user.call(next).await.unwrap();
        assert_eq!(user.call(create).await, Err(Errno::ECANCELED));
    });
}

#[test]
fn a_deposed_proxy_changes_nothing_and_can_serve_again() {
    simulate(8, async |cluster| {
        let (stale, fresh) = (cluster.user(0), cluster.user(0));
        stale.stat(ROOT).await.unwrap();
        let first = cluster.active_proxy();
        cluster.start_proxy(1).await;
        cluster.valve.shut(|_| true);
        let mut late = pin!(stale.mkdir(ROOT, "name", 0o755));
        assert!(timeout(Duration::from_secs(1), &mut late).await.is_err());
        eventually(async || cluster.active_proxy() != first).await;
        let winner = fresh.touch(ROOT, "name", 0o644).await.unwrap();

        // The old proxy reaches the OSD again, and still believes its old map.
        cluster.valve.shut(is_for_monitor);
        assert_eq!(late.await, Err(Errno::EEXIST));

        cluster.valve.open();
        cluster.crash_proxy(1).await;
        assert_eq!(fresh.lookup(ROOT, "name").await.unwrap().inode, winner);
        assert_eq!(cluster.active_proxy(), first);
    });
}

#[test]
fn a_deposed_proxys_late_write_back_overwrites_nothing() {
    simulate(9, async |cluster| {
        cluster.shrink_cache().await;
        let user = cluster.user(0);
        let file = user.touch(ROOT, "f", 0o644).await.unwrap();
        let is_write_back = |message: &Message| {
            mutates(META, message) && !message.head.windows(7).any(|bytes| bytes == b"journal")
        };
        cluster.valve.shut(move |message| is_write_back(message) || is_for_monitor(message));
        user.set_xattr(file, "user.x", Some(vec![1; 5000])).await.unwrap();
        let first = cluster.active_proxy();
        cluster.start_proxy(1).await;
        eventually(async || cluster.active_proxy() != first).await;
        user.disconnect();
        user.set_xattr(file, "user.x", Some(vec![2; 5000])).await.unwrap();
        eventually(async || journal_bytes(cluster).await == 0).await;

        cluster.valve.shut(is_for_monitor);
        sleep(Duration::from_secs(1)).await;
        cluster.crash_proxy(1).await;
        cluster.start_proxy(1).await;
        let question = penstock_p9p::Question::Xattr { name: "user.x".into() };
        assert_eq!(user.query(file, question).await, Ok(vec![2; 5000]));
    });
}

#[test]
fn a_newer_format_is_refused_untouched() {
    simulate(10, async |cluster| {
        cluster.user(0).stat(ROOT).await.unwrap();
        cluster.crash_proxy(0).await;
        let newer = Mutation::Set {
            space: Space::Attributes,
            key: b"format".into(),
            value: vec![0, 0, 0, 2],
        };
        let version = cluster
            .objects
            .operate(META, &journal(), Operation::mutate([newer]))
            .await
            .unwrap()
            .version;
        let proxy =
            Proxy::start(&cluster.config(), ProxyId(0), cluster.network_of_proxy(0), OWNER).await;
        assert!(timeout(Duration::from_secs(60), proxy.unwrap().stopped()).await.is_err());
        assert_eq!(cluster.objects.stat(META, &journal()).await.unwrap().unwrap().version, version);
    });
}
