//! Trees to copy, and a description of all that a copy must keep.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{SeekFrom, lgetxattr, llistxattr, seek};

use crate::harness::succeed;
use crate::rig::{MIB, open_to_write, pattern};

/// What the parts cut a large file into.
pub const RANGE: u64 = 32 * MIB as u64;
pub const ISLAND: u64 = 256 << 10;

const VARIETY: &str = r#"
    mkdir -p empty many sealed/inner
    for i in {1..30}; do echo "file $i" > many/$i; done
    : > nothing
    echo linked > first; ln first many/second; ln first sealed/third
    ln large sealed/large-again
    ln -s first near; ln -s /nowhere dangling; ln -s many to-directory; ln -P near near-again
    mkfifo -m 640 pipe
    truncate -s 1M hole; truncate -s 100M large-hole
    echo program > sealed/inner/program
    setfattr -n user.kind -v 0x00ff00 sealed/inner/program sealed large
    setfattr -n user.empty first
    if ((EUID == 0)); then chown -h 1234:5678 sealed/inner/program dangling empty large; fi
    chmod 6555 sealed/inner/program; chmod 444 large; chmod 3775 empty; chmod 555 sealed/inner sealed
    touch -h -d @1234567890.123456789 first near pipe large sealed .
"#;

/// A file of `ranges` and a bit, with an island of data across each boundary and one at each end.
pub fn make_large(path: &Path, seed: u64, ranges: u64) {
    let file = open_to_write(path);
    for index in 0..=ranges {
        let offset = (index * RANGE).saturating_sub(ISLAND / 2);
        file.write_all_at(&pattern(seed + index, ISLAND as usize), offset).unwrap();
    }
    file.write_all_at(b"the end", ranges * RANGE + ISLAND).unwrap();
}

/// Fills `root` with one of everything.
pub fn make_varied(root: &Path) {
    make_large(&root.join("large"), 1, 3);
    fs::write(root.join(OsStr::from_bytes(b"raw \xff\xfe\n-name")), "raw").unwrap();
    fs::write(root.join("n".repeat(255)), pattern(2, 2 * MIB + 1)).unwrap();
    let sparse = open_to_write(&root.join("sparse"));
    sparse.write_all_at(&pattern(3, 8192), MIB as u64).unwrap();
    sparse.write_all_at(&[0; 8192], 2 * MIB as u64).unwrap();
    sparse.set_len(5 * MIB as u64 + 5).unwrap();
    succeed(Command::new("bash").args(["-euc", VARIETY]).current_dir(root));
}

#[track_caller]
pub fn assert_same(source: &Path, copy: &Path) {
    let (wanted, found) = (describe(source), describe(copy));
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(wanted.keys()));
    for (path, description) in wanted {
        assert_eq!(found[&path], description, "{path:?}");
    }
}

pub fn describe(root: &Path) -> BTreeMap<PathBuf, String> {
    let (mut described, mut first_names) = (BTreeMap::new(), HashMap::new());
    let mut pending = vec![PathBuf::from(".")];
    while let Some(name) = pending.pop() {
        let path = root.join(&name);
        let it = fs::symlink_metadata(&path).unwrap();
        let contents = if it.is_dir() {
            let entries = fs::read_dir(&path).unwrap();
            pending.extend(entries.map(|entry| name.join(entry.unwrap().file_name())));
            pending.sort();
            String::new()
        } else if it.is_file() {
            contents(&path)
        } else {
            format!("{:?}", fs::read_link(&path).ok())
        };
        let first_name = first_names.entry(it.ino()).or_insert(name.clone());
        let status = (it.uid(), it.gid(), it.mtime(), it.mtime_nsec());
        let text =
            format!("{:o} {status:?} {first_name:?} {:?} {contents}", it.mode(), xattrs(&path));
        described.insert(name, text);
    }
    described
}

/// The size, and where each run of data lies, with its hash.
pub fn contents(path: &Path) -> String {
    let (file, mut runs, mut end) = (File::open(path).unwrap(), Vec::new(), 0);
    while let Ok(start) = seek(&file, SeekFrom::Data(end)) {
        end = seek(&file, SeekFrom::Hole(start)).unwrap();
        let (mut data, mut hash) = (vec![0; (end - start) as usize], DefaultHasher::new());
        file.read_exact_at(&mut data, start).unwrap();
        hash.write(&data);
        runs.push((start..end, hash.finish()));
    }
    format!("{} {runs:?}", file.metadata().unwrap().len())
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut names = [0; 1024];
    let bytes = llistxattr(path, &mut names).unwrap();
    let value = |name: &str| {
        let mut value = [0; 1024];
        let bytes = lgetxattr(path, name, &mut value).unwrap();
        (name.to_owned(), value[..bytes].to_vec())
    };
    str::from_utf8(&names[..bytes]).unwrap().split_terminator('\0').map(value).collect()
}
