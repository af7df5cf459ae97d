//! Which proxy serves which district, and how soon another does when it fails.

mod world;

use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::time::Duration;

use futures::future::{LocalBoxFuture, pending};
use penstock_cluster::{
    ClusterMap, FilesystemId, FilesystemSpec, Health, Monitors, Order, ProxyId, Report,
};
use penstock_runtime::{Pool, Scope, now, random, sleep};
use penstock_transport::{Admission, Connections, Error, Message, Peer, Request, Service, Session};
use world::{World, assert_says, leader, run_osd, simulate};

const A_WHILE: Duration = Duration::from_secs(60);

/// It accepts connections, and answers nothing.
struct Mute;

impl Service for Mute {
    fn accept(&self, _: Peer) -> Rc<dyn Session> {
        Rc::new(Self)
    }
}

impl Session for Mute {
    fn serve(self: Rc<Self>, _: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        Box::pin(pending())
    }
}

fn host(proxy: u32) -> IpAddr {
    Ipv4Addr::new(127, 0, 2, 1 + proxy as u8).into()
}

/// A process that listens, boots and sends beacons. Dropping it kills it.
async fn run_proxy(world: &World, id: u32) -> Scope {
    let (scope, config) = (Scope::default(), world.config.clone());
    let network = world.wires.host(host(id), Pool::new(8 << 20).unwrap());
    let process = random();
    let booting = scope.run(async move {
        let listener =
            network.listen((host(id), 0).into(), Admission::default(), Rc::new(Mute)).unwrap();
        let monitors = Monitors::connect(&config, Connections::new(network)).await.unwrap();
        monitors.boot_proxy(process, ProxyId(id), listener.endpoint()).await.unwrap();
        (listener, monitors)
    });
    let (listener, monitors) = booting.await;
    scope.spawn(async move {
        let _listener = listener;
        monitors.beacon_proxy(ProxyId(id), process, async || Report::default()).await;
    });
    scope
}

/// Three monitors, and two proxies with a district each.
async fn start(world: &mut World) -> (Monitors, [Scope; 2]) {
    world.set_founders(3);
    world.config.filesystems[0].districts = 2;
    let monitors = world.start().await;
    let proxies = [run_proxy(world, 0).await, run_proxy(world, 1).await];
    time_until(&monitors, &[0, 1]).await;
    (monitors, proxies)
}

fn servers(map: &ClusterMap) -> Vec<u32> {
    map.districts().filter_map(|(it, district)| Some(it.active(district)?.id.0)).collect()
}

/// Until these proxies serve the districts, as a follower sees it.
async fn time_until(monitors: &Monitors, proxies: &[u32]) -> Duration {
    let (start, mut map) = (now(), monitors.map());
    while servers(&map) != proxies {
        map = monitors.changed(map.epoch).await;
    }
    start.elapsed()
}

async fn agreed_map(monitors: &Monitors) -> Rc<ClusterMap> {
    monitors.at_least(monitors.status().await.unwrap().epoch).await.unwrap()
}

async fn sleep_at_random(longest_ms: u64) {
    sleep(Duration::from_millis(random() % longest_ms)).await;
}

fn create(name: &str, districts: u8) -> Order {
    let (metadata_pool, data_pool) = ("data".into(), "data".into());
    Order::CreateFilesystem(FilesystemSpec {
        name: name.into(),
        metadata_pool,
        data_pool,
        districts,
    })
}

#[test]
fn a_killed_proxy_is_replaced_at_once_and_takes_work_back() {
    simulate(1, async |world| {
        let (monitors, [first, _second]) = start(world).await;
        let mut osds = Vec::new();
        for id in 0..3 {
            osds.push(run_osd(&monitors, id).await);
        }
        let before = monitors.map().filesystems[0].districts.clone();
        drop(first);
        assert!(time_until(&monitors, &[1, 1]).await < Duration::from_millis(100));
        let after = monitors.map().filesystems[0].districts.clone();
        assert!(after[0].unwrap().since > before[0].unwrap().since && after[1] == before[1]);
        let status = monitors.status().await.unwrap();
        assert_eq!(status.health, Health::Degraded);
        assert_eq!(status.reasons, ["proxy.0 is down; start it"]);

        let _back = run_proxy(world, 0).await;
        assert_eq!(servers(&*agreed_map(&monitors).await), [1, 0]);
        assert_eq!(monitors.status().await.unwrap().health, Health::Ok);
    });
}

#[test]
fn a_proxy_that_hangs_or_loses_power_is_replaced_within_3_6_seconds() {
    for seed in 0..12 {
        simulate(seed, async |world| {
            let (monitors, proxies) = start(world).await;
            sleep_at_random(3000).await;
            proxies[0].freeze();
            if seed % 2 == 0 {
                world.wires.unplug(host(0));
            }
            let took = time_until(&monitors, &[1, 1]).await;
            assert!(took < Duration::from_millis(3600), "seed {seed}: {took:?}");
            world.wires.plug(host(0));
            proxies[0].thaw();
            time_until(&monitors, &[1, 0]).await;
        });
    }
}

#[test]
fn pauses_cut_connections_and_elections_move_nothing() {
    simulate(2, async |world| {
        let (monitors, proxies) = start(world).await;
        let before = monitors.map().filesystems.clone();
        for round in 0..20 {
            sleep(Duration::from_secs(2)).await;
            sleep_at_random(1000).await;
            let leader = leader(&monitors).await;
            let pause = async |process: &Scope, ms| {
                process.freeze();
                sleep(Duration::from_millis(ms)).await;
                process.thaw();
            };
            match round % 5 {
                0 => pause(&proxies[0], 1900).await,
                1 => pause(world.process(leader), 900).await,
                2 => pause(world.process(leader), 6000).await,
                3 => world.wires.cut_all(host(1)),
                _ => {
                    world.kill(leader).await;
                    sleep(Duration::from_secs(5)).await;
                    world.start().await;
                }
            }
        }
        sleep(Duration::from_secs(5)).await;
        assert_eq!(agreed_map(&monitors).await.filesystems, before);
    });
}

#[test]
fn a_flapping_proxy_gets_no_more_work_until_it_has_settled() {
    simulate(3, async |world| {
        let (monitors, [mut flapper, _steady]) = start(world).await;
        let mut was_trusted = Vec::new();
        for _ in 0..20 {
            drop(flapper);
            time_until(&monitors, &[1, 1]).await;
            flapper = run_proxy(world, 0).await;
            sleep(Duration::from_secs(10)).await;
            was_trusted.push(servers(&*agreed_map(&monitors).await).contains(&0));
        }
        assert_eq!(was_trusted, Vec::from_iter((0..20).map(|round| round < 4)));
        assert!(time_until(&monitors, &[1, 0]).await < 30 * A_WHILE);
    });
}

#[test]
fn new_districts_are_served_at_once_and_the_configuration_only_adds_to_them() {
    simulate(4, async |world| {
        let (monitors, _proxies) = start(world).await;
        let map = monitors.order(create("more", 2)).await.unwrap();
        assert_eq!(servers(&map), [0, 1, 0, 1]);
        let grow = Order::SetDistricts { filesystem: "main".into(), districts: 3 };
        assert_eq!(servers(&monitors.order(grow).await.unwrap()), [0, 1, 0, 0, 1]);
        for (configured, expected) in [(2, 3), (4, 4)] {
            world.cut_power().await;
            world.config.filesystems[0].districts = configured;
            let map = agreed_map(&world.start().await).await;
            assert_eq!(map.filesystems[0].district_count(), expected);
            assert_eq!(servers(&map).len(), usize::from(expected) + 2);
        }
    });
}

#[test]
fn a_file_system_that_the_configuration_names_cannot_be_removed() {
    simulate(5, async |world| {
        let (monitors, remove) = (world.start().await, Order::RemoveFilesystem(FilesystemId(1)));
        assert_says(monitors.order(remove.clone()).await.unwrap_err(), "[[filesystem]] table");
        world.cut_power().await;
        world.config.filesystems.clear();
        let map = world.start().await.order(remove).await.unwrap();
        assert!(map.has_removed(FilesystemId(1)));
    });
}
