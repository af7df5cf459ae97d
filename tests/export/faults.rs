//! Daemons that die, stop or hang.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use penstock_client::{Errno, Error};
use rustix::process::Signal;

use crate::harness::{assert_contains, is_alive, wait_for};
use crate::mounts::{MIB, assert_holds, open_to_write, pattern};
use crate::rig::Rig;

#[test]
fn the_work_of_a_data_server_that_dies_goes_to_the_others() {
    let (rig, data) = (Rig::start(), pattern(5, 48 * MIB + 77));
    let mut file = File::create(rig.a.at("file")).unwrap();
    for (part, victim) in data.chunks(24 * MIB + 50).zip(["osd.0", "osd.2"]) {
        file.write_all(part).unwrap();
        rig.cluster.kill(victim);
    }
    file.sync_all().unwrap();
    assert_holds(&rig.backing("file"), &data);
    assert_holds(&rig.b.at("file"), &data);
    let status =
        rig.cluster.wait_for_status("two deaths", |status| status["osds"][2]["up"] == false);
    assert_eq!(status["health"], "degraded");

    rig.cluster.kill("osd.1");
    let status =
        rig.cluster.wait_for_status("the last", |status| status["health"] == "unavailable");
    assert_contains(&status["reasons"].to_string(), "no data server is up");
    file.write_all(b"more").unwrap();
    rig.restart();
    file.sync_all().unwrap();
    assert_eq!(rig.backing("file").metadata().unwrap().len(), data.len() as u64 + 4);
    rig.cluster.wait_for_health();
}

#[test]
fn a_data_server_that_was_given_up_on_does_not_make_its_old_writes() {
    let rig = Rig::with("--osds 2 --healing beacon_grace=2s");
    let file = open_to_write(&rig.a.at("file"));
    // In so many objects that both servers get some.
    let places = || (0..24).map(|object| object * 4 * MIB as u64);
    let fill = |text: &[u8]| {
        places().for_each(|offset| file.write_all_at(text, offset).unwrap());
        file.sync_all().unwrap();
    };
    fill(b"one");
    rig.cluster.signal("osd.0", Signal::STOP);
    fill(b"two");
    fill(b"end");
    rig.cluster.signal("osd.0", Signal::CONT);
    let status = rig.cluster.wait_for_status("the refusals", |status| {
        status["osds"][0]["report"]["counters"]["writes_fenced"].as_u64() > Some(0)
    });
    let backing = File::open(rig.backing("file")).unwrap();
    for offset in places() {
        let mut text = [0; 3];
        backing.read_exact_at(&mut text, offset).unwrap();
        assert_eq!(&text, b"end", "{status}");
    }
}

#[test]
fn a_proxy_that_stops_tidies_up_and_the_next_gives_the_same_numbers() {
    let rig = Rig::start();
    fs::write(rig.a.at("kept"), "kept").unwrap();
    let number = rig.a.at("kept").metadata().unwrap().ino();
    let orphan = open_to_write(&rig.a.at("orphan"));
    fs::remove_file(rig.a.at("orphan")).unwrap();
    let pid = rig.cluster.pid("proxy.0");
    rig.cluster.signal("proxy.0", Signal::TERM);
    wait_for("the proxy's end", || (!is_alive(pid)).then_some(()));
    rig.await_names(&["kept"]);

    rig.restart();
    assert_holds(&rig.a.at("kept"), b"kept");
    assert_eq!(rig.b.at("kept").metadata().unwrap().ino(), number);
    assert!(orphan.write_all_at(b"lost", 0).and_then(|()| orphan.sync_all()).is_err());
}

#[test]
fn open_files_can_be_written_when_the_proxy_will_open_no_more() {
    let rig = Rig::with("--osds 1");
    rig.cluster.kill("proxy.0");
    rig.home.sh("ulimit -n 200; ./penstock dev up cluster");
    let client = rig.client();
    let files = Vec::from_iter((0..150).map(|name| client.create(name.to_string()).unwrap()));
    assert_eq!(client.create("more").err(), Some(Error::Refused(Errno::EMFILE)));
    assert!(!rig.backing("more").exists());
    files[0].write_at(b"kept", 0).unwrap();
    files[0].sync().unwrap();
    assert_holds(&rig.backing("0"), b"kept");
    drop(files);
    wait_for("room", || client.create("more").ok());
}
