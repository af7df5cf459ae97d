use std::iter;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, pending};
use futures::{FutureExt, poll};
use penstock_runtime::{Shard, now, sleep, spawn};

use super::party::COMPANY_LIFE;
use super::*;

const MIB: usize = 1 << 20;

fn simulate(total_mib: usize, test: impl AsyncFnOnce(&dyn Fn(&str, u8) -> Account, &Pool)) {
    let pool = Pool::new(1).unwrap();
    let shares = Shares::up_to(&pool, total_mib * MIB);
    let account = |principal: &str, host| {
        shares.account_of(principal, [10, 0, 0, host].into(), Waits::default())
    };
    Shard::simulated(0).block_on(test(&account, &pool));
}

/// Takes 4 MiB at a time, until it would have to wait.
fn hoard(mut account: impl FnMut() -> Account) -> Vec<Share> {
    iter::from_fn(|| account().take(4 * MIB).now_or_never()).collect()
}

#[test]
fn a_party_has_everything_while_it_is_alone_and_leaves_room_in_company() {
    for (total_mib, in_company) in [(8, 1), (10, 1), (16, 3), (32, 6), (256, 43)] {
        for (principal, host) in [("bob", 1), ("ann", 2), ("ann", 1)] {
            simulate(total_mib, async |account, _| {
                let (greedy, other) = (account("ann", 1), account(principal, host));
                assert_eq!(hoard(|| greedy.clone()).len(), total_mib / 4);
                other.take(1).await;
                let held = hoard(|| greedy.clone());
                assert_eq!(held.len(), in_company, "of {total_mib} MiB");
                assert!(other.take(4 * MIB).now_or_never().is_some());
                drop(held);
                sleep(2 * COMPANY_LIFE).await;
                hoard(|| greedy.clone());
                sleep(2 * COMPANY_LIFE).await;
                assert_eq!(hoard(|| greedy.clone()).len(), total_mib / 4);
            });
        }
    }
}

#[test]
fn more_connections_or_hosts_gain_a_principal_nothing_and_more_connections_a_host() {
    for (principal, hosts) in [("bob", 1), ("bob", 200), ("ann", 1)] {
        simulate(32, async |account, pool| {
            let honest = account(principal, 255);
            let mut host = (0..hosts).cycle();
            let mut open = Vec::new();
            let mut greedy = || {
                open.push(account("ann", host.next().unwrap()));
                open[open.len() - 1].clone()
            };
            let mut held = hoard(&mut greedy);
            let keep = |account: Account| async move {
                let _share = account.take(4 * MIB).await;
                pending::<()>().await;
            };
            let _queue = Vec::from_iter((0..100).map(|_| spawn(keep(greedy()))));
            sleep(Duration::from_millis(1)).await;
            assert!(pool.wants() > 0);

            let mut first = pin!(honest.take(4 * MIB));
            assert!(poll!(&mut first).is_pending());
            held.pop();
            first.await;
            for _ in 0..100 {
                sleep(Duration::from_secs(1)).await;
                assert!(honest.take(4 * MIB).now_or_never().is_some());
                held.pop();
            }
        });
    }
}

#[test]
fn short_asks_do_not_overtake_a_long_one_unless_it_is_given_up() {
    simulate(4, async |account, pool| {
        let _held = account("ann", 1).take(MIB).await;
        let (bob, eve) = (account("bob", 1), account("eve", 1));
        let mut long = Box::pin(bob.take(4 * MIB));
        assert!(poll!(&mut long).is_pending());
        let short = spawn(async move { eve.take(1).await });
        sleep(Duration::from_secs(1)).await;
        assert!(!short.is_finished());
        drop(long);
        short.await;
        assert_eq!(pool.wants(), 0);
    });
}

#[test]
fn a_payload_keeps_its_whole_share_until_it_is_dropped() {
    simulate(4, async |account, _| {
        let account = account("ann", 1);
        let payload = account.take(4 * MIB).await.attach_to(Bytes::from_static(b"short").into());
        assert!(account.take(1).now_or_never().is_none());
        drop(payload);
        assert!(account.take(4 * MIB).now_or_never().is_some());
    });
}

#[test]
fn a_party_that_only_company_holds_back_goes_on_when_that_lapses() {
    simulate(32, async |account, pool| {
        let (greedy, other) = (account("ann", 1), account("bob", 1));
        other.take(1).await;
        let (_held, start) = (hoard(|| greedy.clone()), now());
        let mut more = pin!(greedy.take(4 * MIB));
        assert!(poll!(&mut more).is_pending());
        assert_eq!((pool.wants(), greedy.waits.count(), other.waits.count()), (1, 1, 0));
        assert!(other.take(1).now_or_never().is_some());
        more.await;
        assert_eq!(start.elapsed(), COMPANY_LIFE);
    });
}

#[test]
fn a_waiter_moves_up_as_it_gives_back() {
    simulate(32, async |account, _| {
        let [ann, bob, eve] = ["ann", "bob", "eve"].map(|name| account(name, 1));
        let (most, _less) = (ann.take(20 * MIB).await, bob.take(MIB).await);
        let _rest = eve.take(11 * MIB).await;
        let (mut first, mut second) = (pin!(bob.take(20 * MIB)), pin!(ann.take(20 * MIB)));
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        drop(most);
        assert!(poll!(&mut first).is_pending());
        assert!(poll!(&mut second).is_ready());
    });
}

#[test]
fn a_thousand_waiters_take_turns() {
    const WAITERS: usize = 1000;
    simulate(4, async |account, pool| {
        let served = Rc::new(Cell::new(0));
        let run = |number: usize| {
            let (account, served) = (account("ann", (number % 250) as u8), served.clone());
            spawn(async move {
                for round in 0..5 {
                    let _share = account.take(4 * MIB).await;
                    assert_eq!(served.replace(served.get() + 1) / WAITERS, round);
                    sleep(Duration::from_millis(1)).await;
                }
            })
        };
        join_all((0..WAITERS).map(run)).await;
        assert_eq!((served.get(), pool.wants()), (5 * WAITERS, 0));
    });
}
