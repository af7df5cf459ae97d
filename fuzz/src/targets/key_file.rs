//! A key file, as any editor may have saved it. One that is read can be written and read again.

use std::fs;
use std::path::Path;

use penstock_auth::Identity;
use penstock_cluster::keys::{Draft, read};
use tempfile::{NamedTempFile, TempDir};

use crate::Outcome;
use crate::rigs::keys::{self, AUTHORITY};

pub fn seeds() -> Vec<Vec<u8>> {
    let warrant = Some(AUTHORITY.sign(&keys::users_ticket()));
    let folder = folder();
    let file = folder.path().join("key");
    let print = |identity| {
        write(&file, &identity);
        fs::read(&file).unwrap()
    };
    [keys::monitor(), Identity { warrant, ..keys::user() }].map(print).into()
}

pub fn run(input: &[u8]) -> Outcome {
    let folder = folder();
    let file = NamedTempFile::new_in(&folder).unwrap();
    fs::write(&file, input).unwrap();
    let identity = read(file.path())?;
    write(file.path(), &identity);
    let again = read(file.path()).expect("a key that was written can be read");
    let fields = |it: Identity| (it.secret.to_hex(), it.name, it.cluster, it.warrant);
    assert!(fields(again) == fields(identity));
    Ok(())
}

/// In memory if possible, since writing a key waits for the disk.
fn folder() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap()
}

fn write(file: &Path, identity: &Identity) {
    Draft::write(file, identity).and_then(Draft::publish).unwrap();
}
