use std::iter;
use std::pin::pin;

use futures::future::pending;
use futures::{FutureExt, poll};
use penstock_runtime::{Shard, sleep, spawn};

use super::*;

const MIB: usize = 1 << 20;

fn simulate(total_mib: usize, test: impl AsyncFnOnce(&dyn Fn(&str, u8) -> Account, &Pool)) {
    let pool = Pool::new(1).unwrap();
    let shares = Shares::new(&pool, total_mib * MIB);
    let account = |principal: &str, host| shares.account_of(principal, [10, 0, 0, host].into());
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
            assert!(pool.is_wanted());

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
        assert!(!pool.is_wanted());
    });
}

#[test]
fn a_reply_keeps_what_it_takes_until_it_is_dropped_and_nothing_while_it_is_long_in_the_making() {
    simulate(4, async |account, _| {
        let account = account("ann", 1);
        let free_mib = || account.ledger.free_bytes() / MIB;
        let making = pin!(async {
            assert_eq!(free_mib(), 0);
            sleep(2 * REPLY_LAPSE).await;
            assert_eq!(free_mib(), 4);
            Ok(Message::encode(&200u8)?.with_payload(Bytes::from(vec![7; MIB])))
        });
        let reply = account.pay_for_payload(4 * MIB, making).await.unwrap();
        assert_eq!((free_mib(), reply.payload.len()), (3, MIB));
        drop(reply);
        assert_eq!(free_mib(), 4);
    });
}
