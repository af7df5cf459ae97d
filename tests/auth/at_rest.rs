//! Encrypted datasets.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use penstock_client::{Error, OpenOptions};
use rustix::io::Errno;
use tempfile::TempDir;

use crate::harness::{Cluster, assert_contains, penstock, refusal, succeed, wait_for};
use crate::rig::{add, admin, client, read, with_key, write};

const VARIABLE: &str = "PENSTOCK_DATASET_KEY";

struct Mount(TempDir);

impl Mount {
    fn new(command: &mut Command) -> Self {
        let point = TempDir::new().unwrap();
        succeed(command.arg(point.path()));
        Self(point)
    }

    fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

impl Drop for Mount {
    /// A child that another test has forked holds this process's files until it starts its program.
    fn drop(&mut self) {
        let umount = || penstock(&["umount"]).arg(self.0.path()).output().unwrap();
        wait_for("the unmount", || umount().status.success().then_some(()));
    }
}

/// With the encrypted dataset `secret`, whose key file it returns.
fn start() -> (Cluster, PathBuf) {
    let cluster = Cluster::start(&["--osds", "1"]);
    let key_file = cluster.scratch("secret.key");
    succeed(&mut create(&cluster, "secret", &key_file));
    (cluster, key_file)
}

fn create(cluster: &Cluster, name: &str, key_file: &Path) -> Command {
    let mut command = cluster.command(&["fs", "create", name, "--encrypt"]);
    command.arg(key_file);
    command
}

fn is_stored(cluster: &Cluster, marker: &str) -> bool {
    let grep = Command::new("grep").args(["-rqzF", marker]).arg(cluster.dir()).status();
    let code = grep.unwrap().code();
    assert!(matches!(code, Some(0 | 1)), "grep ended with {code:?}");
    code == Some(0)
}

#[test]
fn mounts_and_jobs_share_files_of_which_the_cluster_holds_only_ciphertext() {
    let (cluster, key_file) = start();
    let node = add(&cluster, "node", "--dataset secret --any-user --allow-root");
    let mount = |words| with_key(&cluster, &node, &format!("mount --filesystem secret {words}"));
    let mounts = [
        Mount::new(mount("--dataset-key").arg(&key_file)),
        Mount::new(mount("").env(VARIABLE, &key_file)),
    ];

    // Each may only write, and yet must merge its bytes with the other's.
    let data = b"ConfidentialMarker".repeat(11);
    File::create(mounts[0].at("shared")).unwrap();
    thread::scope(|scope| {
        for (rank, mount) in mounts.iter().enumerate() {
            let (file, data) =
                (File::options().write(true).open(mount.at("shared")).unwrap(), &data);
            scope.spawn(move || {
                for offset in (rank..data.len()).step_by(2) {
                    file.write_all_at(&data[offset..=offset], offset as u64).unwrap();
                    if offset < 32 || offset + 2 >= data.len() {
                        file.sync_data().unwrap();
                    }
                }
            });
        }
    });
    assert_eq!(fs::read(mounts[1].at("shared")).unwrap(), data);

    let job = || {
        let mut job = cluster.command(&["job", "run", "--dataset", "secret", "--rendezvous"]);
        job.arg(cluster.scratch("")).current_dir(cluster.scratch(""));
        job.args(["--", "sh", "-c", r#"cd "$PENSTOCK_MOUNT" && cp shared copy"#]);
        job
    };
    assert_contains(&refusal(&mut job()), "no key file was given");
    succeed(job().env(VARIABLE, "secret.key"));
    assert_eq!(fs::read(mounts[0].at("copy")).unwrap(), data);

    let plain = Mount::new(&mut cluster.command(&["mount"]));
    fs::write(plain.at("file"), "OrdinaryMarker").unwrap();
    File::open(plain.at("file")).unwrap().sync_all().unwrap();
    assert!(is_stored(&cluster, "OrdinaryMarker"));
    assert!(!is_stored(&cluster, "Confidential"));
    assert!(!is_stored(&cluster, fs::read_to_string(key_file).unwrap().lines().last().unwrap()));
}

#[test]
fn contents_need_the_present_key_file_and_names_need_none() {
    let (cluster, first) = start();
    let [second, unmade] = ["second.key", "unmade.key"].map(|name| cluster.scratch(name));
    let connect = || client(&cluster, &admin(&cluster), "secret").unwrap();
    let owner = connect();
    owner.use_key_file(&first).unwrap();
    write(&owner, "/f", "text").unwrap();

    succeed(&mut create(&cluster, "secret", &first));
    succeed(&mut create(&cluster, "other", &second));
    for (name, file) in [("secret", &second), ("main", &first), ("secret", &unmade)] {
        assert_contains(&refusal(&mut create(&cluster, name, file)), "already");
    }
    assert!(!unmade.exists());
    let keys = || [0, 1, 2].map(|index| cluster.json(&["fs", "ls"])[index]["key"].clone());
    let [none, own, other] = keys();
    assert!(none.is_null());
    assert_contains(&fs::read_to_string(&first).unwrap(), own.as_str().unwrap());

    let point = TempDir::new().unwrap();
    let mount = |name| cluster.command(&["mount", "--filesystem", name]);
    let refused = |command: &mut Command| refusal(command.arg(point.path()));
    assert_contains(&refused(&mut mount("secret")), "no key file was given");
    assert_contains(&refused(mount("secret").env(VARIABLE, &second)), other.as_str().unwrap());
    assert_contains(&refused(mount("secret").arg("--dataset-key").arg(&unmade)), "cannot be read");
    assert_contains(&refused(mount("main").arg("--dataset-key").arg(&first)), "is not encrypted");

    let stranger = connect();
    let opened = stranger.open("/f", OpenOptions::read_only());
    for outcome in [opened.map(drop), write(&stranger, "/f", ""), stranger.use_key_file(&second)] {
        assert!(matches!(outcome, Err(Error::NoKey { .. })), "{outcome:?}");
    }

    let rekey = || {
        let mut rekey = cluster.command(&["fs", "rekey", "secret", "--to"]);
        rekey.arg(&second);
        rekey
    };
    assert_contains(&refusal(&mut rekey()), "no key file was given");
    succeed(rekey().arg("--dataset-key").arg(&first));
    assert_eq!(keys()[1], other);
    assert!(matches!(stranger.use_key_file(&first), Err(Error::NoKey { .. })));
    stranger.use_key_file(&second).unwrap();
    assert_eq!(read(&stranger, "/f").unwrap(), "text");

    let locked = Mount::new(mount("secret").arg("--allow-no-key"));
    let (old, new) = (locked.at("f"), locked.at("g"));
    for outcome in [File::open(&old), File::create(&old), File::create(&new)] {
        assert_eq!(Errno::from_io_error(&outcome.unwrap_err()), Some(Errno::NOKEY));
    }
    fs::rename(&old, &new).unwrap();
    let sizes =
        fs::read_dir(locked.at("")).unwrap().map(|it| it.unwrap().metadata().unwrap().len());
    assert_eq!(Vec::from_iter(sizes), [4]);
    fs::remove_file(new).unwrap();
}
