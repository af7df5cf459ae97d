//! Key files, and their rotation and revocation.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Instant;

use penstock_client::{Errno, LockMode, LockTarget};

use crate::harness::{Cluster, assert_contains, refusal, succeed, wait_for};
use crate::rig::{
    self, EVERYONE, SHORT_LIFETIME, add, admin, client, make_key, read, with_key, write,
};

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn a_new_cluster_has_private_keys_and_serves_nobody_without_one() {
    let [cluster, other] = [(); 2].map(|()| Cluster::start(&["--osds", "1"]));
    assert_eq!([mode(&cluster.dir().join("keys")), mode(&admin(&cluster))], [0o700, 0o600]);
    let status_with = |key: &Path| refusal(&mut with_key(&cluster, key, "status"));
    assert_contains(&status_with(&admin(&other)), "it is of another cluster");
    assert_contains(&status_with(&cluster.scratch("none")), "set PENSTOCK_KEY");
    assert_contains(&cluster.refusal(&["auth", "init"]), "never overwritten");

    let (text, copy) = (fs::read_to_string(admin(&cluster)).unwrap(), cluster.scratch("copy"));
    let secret = text.split("secret = \"").nth(1).unwrap()[..64].to_owned();
    fs::write(&copy, &text).unwrap();
    fs::set_permissions(&copy, Permissions::from_mode(0o644)).unwrap();
    assert_contains(&status_with(&copy), "open to every user");
    fs::set_permissions(&copy, Permissions::from_mode(0o600)).unwrap();
    fs::write(&copy, text.replace(&secret, &"5".repeat(64))).unwrap();
    assert_contains(&status_with(&copy), "the cluster does not know it");
    fs::write(&copy, text.replace(&secret, &secret[1..])).unwrap();
    assert_contains(&status_with(&copy), "copy:4: secret: expected 64 hexadecimal digits");
    let retyped = format!("\u{feff}{}", text.replace(&secret, &secret.to_uppercase()));
    fs::write(&copy, retyped.replace('\n', " \t\r\n")).unwrap();
    succeed(&mut with_key(&cluster, &copy, "status"));

    let proxy = cluster.status()["proxies"][0]["endpoint"].as_str().unwrap().to_owned();
    let mut plain = TcpStream::connect(proxy).unwrap();
    plain.write_all(b"\x15\0\0\0\x64\xff\xff\0\x20\0\0\x08\09P2000.L").unwrap();
    assert_eq!(plain.read(&mut [0]).unwrap_or(0), 0);
}

#[test]
fn a_revoked_principal_loses_what_it_has_open_and_what_it_delegated() {
    let cluster = rig::start();
    let ann = add(&cluster, "ann", EVERYONE);
    let job = make_key(&cluster, &ann, "job", "delegate --dataset a --for 1h");
    let clients = [&ann, &job].map(|key| client(&cluster, key, "a").unwrap());
    let file = clients[0].create("/open").unwrap();
    cluster.run(&["auth", "rm", "ann"]);
    for client in &clients {
        let error = wait_for("a refusal", || read(client, "/f").err());
        assert_eq!(error.errno(), Errno::EACCES, "{error}");
    }
    assert!(file.write_at(b"late", 0).and_then(|_| file.close()).is_err());
    assert_contains(&refusal(&mut with_key(&cluster, &job, "status")), "revoked");
    assert_contains(&cluster.refusal(&["auth", "rm", "admin"]), "without an administrator");
    assert_contains(&cluster.refusal(&["auth", "rm", "osd"]), "the OSDs without a key");
    let demotion = ["auth", "set", "proxy", "--pool", "data"];
    assert_contains(&cluster.refusal(&demotion), "the proxies without a key");
    let twice = ["auth", "set", "proxy", "--pool", "data", "--pool", "data:read"];
    assert_contains(&cluster.refusal(&twice), "given twice");
}

#[test]
fn a_client_that_may_now_only_read_loses_its_open_file_and_its_lock_but_goes_on() {
    let cluster = rig::start();
    let user = client(&cluster, &add(&cluster, "ann", EVERYONE), "a").unwrap();
    let file = user.create("/open").unwrap();
    file.lock(LockTarget::File, LockMode::Exclusive).unwrap();
    cluster.run(&["auth", "set", "ann", "--dataset", "a:read", "--any-user"]);
    wait_for("a refusal", || user.create("/new").err().filter(|it| it.errno() == Errno::EROFS));
    assert_eq!(read(&user, "/f").unwrap(), "a");
    assert!(file.write_at(b"late", 0).and_then(|_| file.sync()).is_err());
    let other = client(&cluster, &admin(&cluster), "a").unwrap().create("/open").unwrap();
    other.lock(LockTarget::File, LockMode::Exclusive).unwrap();
}

#[test]
fn keys_are_rotated_and_tickets_renewed_under_running_daemons_and_clients() {
    let cluster = rig::start();
    rig::shorten_tickets(&cluster);
    let ann = add(&cluster, "ann", EVERYONE);
    let (old, user) = (cluster.scratch("old"), client(&cluster, &ann, "a").unwrap());
    fs::copy(&ann, &old).unwrap();
    let pids = cluster.daemons().into_iter().map(|daemon| cluster.pid(&daemon));
    let pids = Vec::from_iter(pids);

    make_key(&cluster, &ann, "ann", "rotate ann");
    assert_contains(&refusal(&mut with_key(&cluster, &old, "auth retire ann")), "the newest");
    succeed(&mut with_key(&cluster, &old, "status"));
    let unmade = cluster.scratch("unmade");
    let refused = refusal(with_key(&cluster, &old, "fs create c --encrypt").arg(&unmade));
    assert_contains(&refused, "an administrator's");
    assert!(!unmade.exists());
    succeed(&mut with_key(&cluster, &ann, "auth retire ann"));
    assert_contains(&refusal(&mut with_key(&cluster, &old, "status")), "revoked");
    for name in ["osd", "proxy", "admin"] {
        let file = format!("cluster/keys/{name}.key");
        make_key(&cluster, &admin(&cluster), &file, &format!("rotate {name}"));
        cluster.run(&["auth", "retire", name]);
    }
    let (open, start) = (user.create("/open").unwrap(), Instant::now());
    wait_for("every first ticket to expire", || {
        open.write_at(b"x", 0).and_then(|_| open.sync()).unwrap();
        write(&user, "/g", "g").unwrap();
        (start.elapsed() > SHORT_LIFETIME).then_some(())
    });
    open.write_at(b"y", 1).and_then(|_| open.close()).unwrap();
    assert_eq!(read(&user, "/open").unwrap(), "xy");
    cluster.wait_for_health();
    assert!(pids.into_iter().all(crate::harness::is_alive));
}
