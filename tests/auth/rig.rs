//! A cluster with two datasets, and keys for it.

use std::path::{Path, PathBuf};
use std::process::Command;

use penstock_client::{Client, Config, Error, OpenOptions};

use crate::harness::{Cluster, succeed};

/// Each of `a` and `b` has the file `/f`, which holds its name.
pub fn start() -> Cluster {
    let cluster = Cluster::start(&["--osds", "1"]);
    for name in ["a", "b"] {
        cluster.run(&["fs", "create", name, "--districts", "2"]);
        write(&client(&cluster, &admin(&cluster), name).unwrap(), "/f", name).unwrap();
    }
    cluster
}

pub fn admin(cluster: &Cluster) -> PathBuf {
    cluster.dir().join("keys/admin.key")
}

/// `penstock WORDS`, with the key.
pub fn with_key(cluster: &Cluster, key: &Path, words: &str) -> Command {
    let mut command = cluster.command(&Vec::from_iter(words.split_whitespace()));
    command.env("PENSTOCK_KEY", key);
    command
}

/// Runs `penstock auth WORDS --out FILE`, and returns the file.
pub fn make_key(cluster: &Cluster, by: &Path, file: &str, words: &str) -> PathBuf {
    let file = cluster.scratch(file);
    succeed(with_key(cluster, by, &format!("auth {words} --out")).arg(&file));
    file
}

pub fn add(cluster: &Cluster, name: &str, rights: &str) -> PathBuf {
    make_key(cluster, &admin(cluster), name, &format!("add {name} {rights}"))
}

pub fn config(cluster: &Cluster, key: &Path) -> Config {
    let mut config = Config::load(&cluster.config()).unwrap();
    config.security.client_key = Some(key.into());
    config
}

pub fn client(cluster: &Cluster, key: &Path, dataset: &str) -> Result<Client, Error> {
    let client = Client::connect_to(&config(cluster, key), dataset)?;
    client.filesystem().map(|_| client)
}

pub fn write(client: &Client, path: &str, text: &str) -> Result<(), Error> {
    let file = client.create(path)?;
    file.write_at(text.as_bytes(), 0)?;
    file.close()
}

pub fn read(client: &Client, path: &str) -> Result<String, Error> {
    let (file, mut buffer) = (client.open(path, OpenOptions::read_only())?, [0; 64]);
    let bytes = file.read_at(&mut buffer, 0)?;
    Ok(String::from_utf8_lossy(&buffer[..bytes]).into())
}
