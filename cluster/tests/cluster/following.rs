//! Getting maps and answers out of monitors that fail. All times are virtual.

use std::future::ready;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use penstock_cluster::protocol::{
    CHUNK_BYTES, MAX_ROSTER_CHANGES, Refusal, Request, Sign, Suspicion,
};
use penstock_cluster::{ClusterMap, Config, Daemon, MonitorError, Monitors, OsdId, Report};
use penstock_liop::Epoch;
use penstock_runtime::{sleep, spawn, timeout};

use crate::maps::{GROUP, hosts, proposal};
use crate::mock::{World, address, simulate};

const SOON: Duration = Duration::from_millis(1500);
const MINUTE: Duration = Duration::from_secs(60);
const OSD: OsdId = OsdId(0);

/// Dead, frozen, and cut off from the other monitors.
const FAULTS: [fn(&World, usize); 3] = [
    |world, index| drop(world.monitors[index].listener.take()),
    |world, index| world.wires.unplug(address(index).ip()),
    |world, index| world.monitors[index].is_cut_off.set(true),
];

fn reboot(map: &mut ClusterMap) {
    map.osds.get_mut(&OSD).unwrap().process += 1;
}

/// Makes the map, or an increment, that many chunks longer.
fn inflate(map: &mut ClusterMap, chunks: usize) {
    map.osds.get_mut(&OsdId(1)).unwrap().location.host = "h".repeat(chunks * CHUNK_BYTES);
}

async fn suspect(monitors: &Monitors) -> Result<(), MonitorError> {
    monitors
        .suspect(
            OsdId(1),
            Epoch(1),
            vec![Suspicion { osd: OSD, up_from: Epoch(1), sign: Sign::Silent }],
        )
        .await
}

#[test]
fn connecting_and_refreshing_find_the_newest_map_while_one_monitor_has_it() {
    for (fault, sound) in FAULTS.into_iter().zip(0..) {
        simulate(&hosts(3, 1), async |world| {
            (0..3).filter(|&index| index != sound).for_each(|index| fault(world, index));
            let newest = world.commit(reboot);
            let monitors = timeout(2 * SOON, world.connect()).await.unwrap();
            assert_eq!(monitors.map(), newest);
            let newest = world.commit(reboot);
            assert_eq!(monitors.refresh().await.unwrap(), newest);
        });
    }
}

#[test]
fn connecting_says_what_is_wrong() {
    simulate(&hosts(3, 1), async |world| {
        let other = Config { name: "other".into(), ..world.config.clone() };
        let error = Monitors::connect_patiently(&other, world.connections()).await.err();
        assert!(matches!(error, Some(MonitorError::OtherName { .. })), "{error:?}");
        for fault in &FAULTS[..2] {
            (0..3).for_each(|index| fault(world, index));
            let error = Monitors::connect(&world.config, world.connections()).await.err();
            assert!(matches!(error, Some(MonitorError::Unreachable { .. })), "{error:?}");
        }
    });
}

#[test]
fn a_map_with_tries_that_would_stall_its_follower_is_not_taken() {
    simulate(&hosts(3, 1), async |world| {
        let monitors = world.connect().await;
        let sound = monitors.map();
        world.commit(|map| Arc::make_mut(&mut map.crush).tunables.choose_total_tries = u32::MAX);
        assert!(monitors.refresh().await.is_err());
        assert_eq!(monitors.map(), sound);
        assert!(Monitors::connect(&world.config, world.connections()).await.is_err());
    });
}

#[test]
fn monitors_that_the_configuration_lacks_are_learnt_from_the_map() {
    simulate(&hosts(3, 1), async |world| {
        let mut config = world.config.clone();
        config.monitors.truncate(1);
        let monitors = Monitors::connect(&config, world.connections()).await.unwrap();
        FAULTS[0](world, 0);
        world.leader.set(Some(2));
        suspect(&monitors).await.unwrap();
    });
}

#[test]
fn nobody_is_asked_while_nobody_waits() {
    simulate(&hosts(3, 1), async |world| {
        let monitors = world.connect().await;
        let epoch = monitors.map().epoch;
        world.take_requests();
        for _ in 0..200 {
            timeout(Duration::from_millis(10), monitors.changed(epoch)).await.unwrap_err();
        }
        assert_eq!(world.take_requests().len(), 3);
        sleep(MINUTE).await;
        world.take_requests();
        world.commit(reboot);
        timeout(MINUTE, monitors.newer(epoch)).await.unwrap_err();
        assert_eq!(world.take_requests(), []);
    });
}

#[test]
fn a_waiter_gets_past_monitors_that_have_failed() {
    for fault in FAULTS {
        simulate(&hosts(3, 1), async |world| {
            let monitors = world.connect().await;
            (0..2).for_each(|index| fault(world, index));
            for _ in 0..3 {
                let epoch = monitors.map().epoch;
                let newest = world.commit(reboot);
                assert_eq!(timeout(SOON, monitors.changed(epoch)).await, Ok(newest));
            }
        });
    }
}

#[test]
fn an_epoch_that_does_not_exist_is_given_up() {
    simulate(&hosts(3, 1), async |world| {
        let outcome = world.connect().await.learn_from(address(9), Epoch(99)).await;
        assert_eq!(outcome, Err(MonitorError::NoSuchEpoch(Epoch(99))));
    });
}

#[test]
fn a_request_reaches_a_new_leader_soon_however_long_the_election_took() {
    for (fault, election_ms) in
        FAULTS[..2].iter().flat_map(|fault| [0, 2900, 40_000].map(|ms| (fault, ms)))
    {
        simulate(&hosts(3, 1), async |world| {
            let monitors = world.connect().await;
            suspect(&monitors).await.unwrap();
            fault(world, 0);
            let change = proposal(&monitors.map(), GROUP, &[OSD]);
            let changing = spawn(async move { monitors.change_rosters(vec![change]).await });
            sleep(Duration::from_millis(election_ms)).await;
            world.leader.set(Some(2));
            assert_eq!(timeout(SOON, changing).await.unwrap().holders(GROUP), [OSD]);
        });
    }
}

#[test]
fn without_a_leader_a_command_fails_and_says_so() {
    simulate(&hosts(3, 1), async |world| {
        world.leader.set(None);
        assert_eq!(world.connect().await.status().await, Err(MonitorError::NoLeader));
    });
}

#[test]
fn the_answer_of_a_leader_that_is_behind_does_not_settle_a_roster_change() {
    simulate(&hosts(3, 1), async |world| {
        FAULTS[2](world, 0);
        world.leader.set(Some(1));
        world.commit(reboot);
        let monitors = world.connect().await;
        let map = monitors.change_rosters(vec![proposal(&monitors.map(), GROUP, &[OSD])]).await;
        assert_eq!(map.holders(GROUP), [OSD]);
    });
}

#[test]
fn roster_changes_that_come_together_share_a_request() {
    simulate(&hosts(3, 1), async |world| {
        let monitors = world.connect().await;
        let before = monitors.map();
        let change = async |group| {
            let map = monitors.change_rosters(vec![proposal(&before, group, &[OSD])]).await;
            assert_eq!(map.holders(group), [OSD]);
        };
        join_all(before.group_ids().map(change)).await;
        assert_eq!(monitors.map().epoch.0, before.epoch.0 + 1);
        monitors
            .change_rosters(vec![proposal(&before, GROUP, &[OSD]); 2 * MAX_ROSTER_CHANGES + 1])
            .await;
        assert_eq!(monitors.map().epoch.0, before.epoch.0 + 4);
    });
}

#[test]
fn beacons_keep_the_map_fresh_until_the_newest_map_names_another_process() {
    simulate(&hosts(3, 1), async |world| {
        FAULTS[2](world, 0);
        world.commit(reboot);
        let monitors = world.connect().await;
        let beating = monitors.clone();
        let beacon =
            spawn(async move { beating.beacon_osd(OSD, 1, async || Report::default()).await });
        sleep(MINUTE).await;
        assert!(!beacon.is_finished());
        FAULTS[0](world, 0);
        world.leader.set(Some(1));
        let newest = world.commit(|_| {});
        assert_eq!(timeout(2 * SOON, monitors.newer(monitors.map().epoch)).await, Ok(newest));
        world.commit(reboot);
        assert_eq!(beacon.await, Refusal::Superseded(Daemon::Osd(OSD)).into());
    });
}

#[test]
fn an_osd_learns_from_its_peer_and_from_the_monitors_if_that_is_silent() {
    simulate(&hosts(3, 1), async |world| {
        let (peer, monitors) = (world.connect().await, world.connect().await);
        let served = peer.clone();
        let _listener = world.serve(9, move |message| Box::pin(ready(served.answer(&message))));
        world.commit(reboot);
        let newest = world.commit(reboot);
        peer.refresh().await.unwrap();
        world.take_requests();
        assert_eq!(monitors.learn_from(address(9), newest.epoch).await, Ok(newest));
        assert_eq!(world.take_requests(), []);

        world.wires.unplug(address(9).ip());
        let newest = world.commit(reboot);
        assert_eq!(
            timeout(SOON, monitors.learn_from(address(9), newest.epoch)).await,
            Ok(Ok(newest))
        );
    });
}

#[test]
fn a_map_of_many_chunks_arrives_while_epochs_race_on() {
    let mut map = hosts(3, 1);
    inflate(&mut map, 5);
    simulate(&map, async |world| {
        let racing = Rc::clone(world);
        let _race = spawn(async move {
            loop {
                racing.commit(reboot);
                sleep(Duration::from_micros(200)).await;
            }
        });
        let (first, second) = timeout(SOON, join(world.connect(), world.connect())).await.unwrap();
        for map in [first.map(), second.map()] {
            assert_eq!(map.osds[&OsdId(1)], world.map().osds[&OsdId(1)]);
            assert_eq!(map.osds[&OSD].process + 1, map.epoch.0);
        }
    });
}

#[test]
fn a_follower_catches_up_by_increments_or_else_by_the_whole_map() {
    simulate(&hosts(3, 1), async |world| {
        let monitors = world.connect().await;
        let chunks_to_catch_up = async || {
            world.take_requests();
            assert_eq!(monitors.refresh().await.unwrap(), world.map());
            world
                .take_requests()
                .iter()
                .filter(|request| matches!(request, Request::Map { .. }))
                .count()
        };
        world.commit(reboot);
        world.commit(|map| inflate(map, 2));
        world.commit(|map| inflate(map, 1));
        assert_eq!(chunks_to_catch_up().await, 4);
        world.commit(|map| inflate(map, 17));
        world.commit(|map| inflate(map, 1));
        assert_eq!(chunks_to_catch_up().await, 2);
        (0..1025).for_each(|_| drop(world.commit(|_| {})));
        assert_eq!(chunks_to_catch_up().await, 2);
        (0..1024).for_each(|_| drop(world.commit(|_| {})));
        assert_eq!(chunks_to_catch_up().await, 1);
    });
}

#[test]
fn a_map_that_the_leader_speaks_of_does_not_wait_for_a_frozen_monitor() {
    for (frozen, is_watching) in [(1, false), (2, false), (1, true), (2, true)] {
        simulate(&hosts(3, 1), async |world| {
            let monitors = world.connect().await;
            let (before, watcher) = (monitors.map(), monitors.clone());
            FAULTS[1](world, frozen);
            let epoch = before.epoch;
            let _watch = is_watching.then(|| spawn(async move { watcher.changed(epoch).await }));
            sleep(Duration::from_millis(10)).await;
            let changing = monitors.change_rosters(vec![proposal(&before, GROUP, &[OSD])]);
            let map = timeout(Duration::from_millis(50), changing).await.unwrap();
            assert_eq!(map.holders(GROUP), [OSD]);
        });
    }
}
