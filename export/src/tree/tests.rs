//! Both kinds of walk, against each way out.

use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use penstock_p9p::FileKind;
use rustix::fs::{CWD, FileType, RenameFlags, mknodat, renameat_with};
use tempfile::TempDir;

use super::*;

/// `tree/in/file` and `out/file`, in the folder that `test` is given.
fn with_each_walk(test: impl Fn(&Tree, &Path)) {
    for walk in [Walk::Confined, Walk::Stepwise] {
        let top = TempDir::new().unwrap();
        for folder in ["tree/in", "out"].map(|folder| top.path().join(folder)) {
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("file"), "").unwrap();
        }
        test(&Tree { walk, ..Tree::open(&top.path().join("tree")).unwrap() }, top.path());
    }
}

fn names(path: &[&str]) -> Vec<Text> {
    path.iter().copied().map(Text::from).collect()
}

fn identity(tree: &Tree, file: PathBuf) -> Identity {
    tree.identify(&File::open(file).unwrap().into()).unwrap()
}

#[test]
fn dots_and_slashes_are_no_names() {
    with_each_walk(|tree, top| {
        let outside = top.join("out/file");
        for path in [&["..", "out"][..], &["in", ".."], &["../out"], &[outside.to_str().unwrap()]] {
            assert_eq!(tree.walk(tree.root(), &names(path)).err(), Some(Errno::INVAL));
        }
    });
}

#[test]
fn a_symbolic_link_is_reached_but_never_followed() {
    with_each_walk(|tree, top| {
        symlink(top.join("out"), top.join("tree/link")).unwrap();
        let link = tree.child(tree.root(), b"link").unwrap();
        assert_eq!(link.kind(), Ok(FileKind::Symlink));
        assert_eq!(link.open(OFlags::RDONLY).err(), Some(Errno::LOOP));
        assert_eq!(tree.child(&link, b"file").err(), Some(Errno::NOTDIR));
        let outside = identity(tree, top.join("out/file"));
        assert_eq!(tree.reach(&names(&["link", "file"]), outside).err(), Some(Errno::STALE));
    });
}

#[test]
fn a_directory_that_is_swapped_for_a_link_during_walks_leads_nowhere() {
    with_each_walk(|tree, top| {
        let (directory, link) = (top.join("tree/in"), top.join("tree/link"));
        symlink(top.join("out"), &link).unwrap();
        let (inside, is_over) = (identity(tree, directory.join("file")), AtomicBool::new(false));
        let (mut found, mut refusals) = (Vec::new(), 0);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    renameat_with(CWD, &directory, CWD, &link, RenameFlags::EXCHANGE).unwrap();
                }
            });
            while found.len() < 5000 || refusals < 5000 {
                match tree.walk(tree.root(), &names(&["in", "file"])) {
                    Ok(node) => found.push(tree.identify(&node)),
                    Err(_) => refusals += 1,
                }
            }
            is_over.store(true, SeqCst);
        });
        assert!(found.iter().all(|&identity| identity == Ok(inside)));
    });
}

#[test]
fn a_special_file_is_not_opened() {
    with_each_walk(|tree, top| {
        mknodat(CWD, top.join("tree/pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
        let pipe = tree.child(tree.root(), b"pipe").unwrap();
        assert_eq!(pipe.open(OFlags::RDWR).err(), Some(Errno::NXIO));
    });
}

#[test]
fn a_mount_point_is_not_crossed() {
    for walk in [Walk::Confined, Walk::Stepwise] {
        let tree = Tree { walk, ..Tree::open(Path::new("/")).unwrap() };
        assert_eq!(tree.child(tree.root(), b"proc").err(), Some(Errno::XDEV));
    }
}

#[test]
fn a_new_file_under_an_old_name_is_another_file() {
    with_each_walk(|tree, top| {
        let (file, path) = (top.join("tree/in/file"), names(&["in", "file"]));
        for _ in 0..20 {
            let old = identity(tree, file.clone());
            assert!(tree.reach(&path, old).is_ok());
            fs::remove_file(&file).unwrap();
            fs::write(&file, "").unwrap();
            assert_eq!(tree.reach(&path, old).err(), Some(Errno::STALE));
        }
    });
}

#[test]
fn a_path_may_be_longer_than_the_kernel_takes_at_once() {
    with_each_walk(|tree, _| {
        let (name, mut deepest) = ("n".repeat(MAX_NAME_BYTES), tree.root().clone());
        for _ in 0..40 {
            rustix::fs::mkdirat(&deepest, &name, Mode::RWXU).unwrap();
            deepest = tree.child(&deepest, name.as_bytes()).unwrap();
        }
        assert!(tree.reach(&names(&[name.as_str(); 40]), tree.identify(&deepest).unwrap()).is_ok());
    });
}
