//! The tools of diod, a 9P client that shares no code with ours.

use std::net::SocketAddr;
use std::process::{Command, Output};
use std::{env, fs};

use penstock_client::{Client, Config};

use crate::gateway::Gateway;
use crate::harness::{Cluster, assert_contains, succeed};
use crate::rig::{MIB, Mount, pattern};

fn diod(tool: &str, server: SocketAddr, args: &[&str]) -> Output {
    let mut command = Command::new(tool);
    command.env("PATH", format!("{}:/usr/sbin", env::var("PATH").unwrap()));
    command.args(["-s", &server.to_string()]).args(args);
    command.output().expect("diod is missing; run tools/setup test")
}

/// Some of the tools report a failure only in words.
fn output(tool: &str, server: SocketAddr, args: &[&str]) -> Vec<u8> {
    let Output { status, stdout, stderr } = diod(tool, server, args);
    assert!(status.success() && stderr.is_empty(), "{tool}: {}", String::from_utf8_lossy(&stderr));
    stdout
}

fn complaint(tool: &str, server: SocketAddr, args: &[&str]) -> String {
    String::from_utf8_lossy(&diod(tool, server, args).stderr).into()
}

#[test]
fn gateways_and_proxies_serve_every_district_of_every_file_system() {
    let cluster = Cluster::start(&["--security", "none", "--osds", "1", "--proxies", "2"]);
    let (mount, gateway) = (Mount::new(&cluster), Gateway::start(&cluster, &[]));
    let data = |seed| pattern(seed, MIB + 77);
    for seed in 0..4 {
        fs::create_dir(mount.at(&format!("d{seed}"))).unwrap();
        fs::write(mount.at(&format!("d{seed}/f")), data(seed)).unwrap();
    }
    mount.sh("chmod -R a+rX .; mkdir many; cd many; touch $(seq 300)");

    // diodload wants these two files, in a file system of this name.
    cluster.run(&["fs", "create", "ctl"]);
    let ctl = Client::connect_to(&Config::load(&cluster.config()).unwrap(), "ctl").unwrap();
    for name in ["zero", "null"] {
        let file = ctl.create(name).unwrap();
        file.write_at(name.as_bytes(), 0).unwrap();
        file.close().unwrap();
    }

    let status = cluster.status();
    let proxy = |at: usize| status["proxies"][at]["endpoint"].as_str().unwrap().parse().unwrap();
    for (server, tree) in [(gateway.address, "/"), (proxy(0), "main"), (proxy(1), "/main")] {
        for seed in 0..4 {
            let read = output("diodcat", server, &["-a", tree, &format!("d{seed}/f")]);
            assert!(read == data(seed), "d{seed}/f from {server}");
        }
        let listing = output("diodls", server, &["-a", tree, "-l", "-m", "4096", "many"]);
        let listing = String::from_utf8(listing).unwrap();
        let names = listing.lines().filter_map(|line| line.rsplit(' ').next()?.parse().ok());
        let mut names: Vec<u32> = names.collect();
        names.sort();
        assert_eq!(names, Vec::from_iter(1..=300), "{listing}");
        assert_eq!(output("diodcat", server, &["-a", "ctl", "zero"]), b"zero");
        assert_contains(&complaint("diodls", server, &["-a", "none"]), "No such file");
    }

    let trusting = Gateway::start(&cluster, &["--allow-root"]);
    let load = ["-n", "2", "-r", "1", "-m", "4096"];
    let report = complaint("diodload", trusting.address, &load);
    assert!(report.lines().count() == 1 && report.contains("ops/s"), "{report}");
    assert_eq!(output("diodcat", gateway.address, &["-a", "ctl", "null"])[..4], *b"zero");

    succeed(&mut mount.shell("echo secret >own; chmod 600 own"));
    let as_root = ["-a", "/", "-u", "0", "own"];
    assert_contains(&complaint("diodcat", gateway.address, &as_root), "Permission denied");
    assert_eq!(output("diodcat", trusting.address, &as_root), b"secret\n");
}
