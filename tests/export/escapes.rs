//! Each way out of the tree, tried over the wire, where no kernel checks a call first.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use penstock_client::{Client, Error};
use penstock_liop::{Fid, ObjectName, PoolId, v1};
use penstock_p9p::message::{
    Change, Create, Delete, List, Lookup, Make, Move, Open, Query, SetXattr, Stat,
};
use penstock_p9p::{
    Attributes, Changes, Cookie, Errno, FileKind, Inode, NewTime, Node, OpenFlags, OpenId,
    Question, Removal, RenameMode, RequestId, XattrMode,
};

use crate::mounts::assert_holds;
use crate::rig::{Rig, names_in};
use crate::wire::{call, call_v1, caller, lookup, root};

const NONE: RequestId = RequestId::NONE;

/// It checks, as it ends, that nothing outside has changed.
struct Attempts {
    client: Client,
    outside: String,
    rig: Rig,
}

impl Attempts {
    fn after(script: &str) -> Self {
        let rig = Rig::start();
        rig.home.sh(script);
        Self { client: rig.client(), outside: survey(&rig), rig }
    }

    fn find(&self, path: &str) -> Attributes {
        self.client.stat(path).unwrap()
    }

    fn entry(&self, name: &str) -> Attributes {
        lookup(&self.client, root(), name).unwrap()
    }

    /// What each call that takes a directory and a name makes of these.
    fn use_name(&self, directory: Inode, name: &str) -> [Option<Errno>; 6] {
        let (client, request, name) = (&self.client, NONE, || name.into());
        let (flags, open) = (OpenFlags::READ_WRITE | OpenFlags::TRUNCATE, OpenId(0));
        let (node, removal) = (Node::Directory { permissions: 0o777 }, Removal::NonDirectory);
        let rename = |(directory, name), (new_directory, new_name)| {
            let mode = RenameMode::Replace;
            call(
                client,
                Move { request, caller: caller(), directory, name, new_directory, new_name, mode },
            )
            .err()
        };
        self.rig.home.sh(": > tree/bait");
        [
            call(client, Lookup { caller: caller(), directory, name: name() }).err(),
            call(
                client,
                Create {
                    request,
                    caller: caller(),
                    directory,
                    name: name(),
                    permissions: 0o666,
                    flags,
                    open,
                },
            )
            .err(),
            call(client, Make { request, caller: caller(), directory, name: name(), node }).err(),
            call(client, Delete { request, caller: caller(), directory, name: name(), removal })
                .err(),
            rename((directory, name()), (root(), "loot".into())),
            rename((root(), "bait".into()), (directory, name())),
        ]
    }

    fn open(&self, inode: Inode) -> Option<Errno> {
        let (flags, open) = (OpenFlags::READ_WRITE | OpenFlags::TRUNCATE, OpenId(0));
        call(&self.client, Open { request: NONE, caller: caller(), inode, flags, open }).err()
    }

    fn change(&self, inode: Inode, changes: Changes) -> Option<Errno> {
        call(&self.client, Change { request: NONE, caller: caller(), inode, open: None, changes })
            .err()
    }

    /// What the data servers make of a read and of a write.
    fn use_handle(&self, inode: Inode, generation: u32) -> [Option<Error>; 2] {
        let object = ObjectName::File(Fid { file: inode.0, object: 0, generation });
        let using = self.client.with_objects(async move |objects| {
            let read = objects.read(PoolId(1), &object, 0, 99).await.err();
            [read, objects.write(PoolId(1), &object, 0, "spoilt".into()).await.err()]
        });
        using.unwrap()
    }

    fn end(self) {
        assert_eq!(survey(&self.rig), self.outside);
    }
}

fn survey(rig: &Rig) -> String {
    rig.home.sh("find outside -printf '%p %m %n %s %T@ %C@\\n' | sort")
}

fn refused(errno: Errno) -> [Option<Error>; 2] {
    [Some(errno.into()), Some(errno.into())]
}

#[test]
fn dots_and_slashes_lead_no_higher_than_the_root() {
    let attempts = Attempts::after("mkdir tree/d");
    assert_eq!(attempts.entry("..").inode, root());
    assert_eq!(attempts.find("d/../../..").inode, root());
    let list = List { caller: caller(), directory: root(), after: Cookie::DOT, limit: 1 };
    assert_eq!(call(&attempts.client, list).unwrap().entries[0].attributes.inode, root());
    let absolute = attempts.rig.home.at("outside/secret").display().to_string();
    for name in ["../outside/secret", "d/../../outside/new", &absolute] {
        assert_eq!(attempts.use_name(root(), name), [Some(Errno::EINVAL); 6], "{name}");
    }
    assert!(attempts.use_name(root(), "..")[1..].iter().all(Option::is_some));
    let get_fid = v1::Request::GetFid { fsname: "main".into(), path: "../outside/secret".into() };
    assert_eq!(call_v1(&attempts.client, 0, get_fid), Err(Errno::EINVAL));
    attempts.end();
}

#[test]
fn no_call_follows_a_symbolic_link() {
    let attempts = Attempts::after(
        "cd tree; ln -s ../outside d; ln -s $PWD/../outside/secret file; ln -s ../outside/new dangling",
    );
    let (client, directory, file) = (&attempts.client, attempts.entry("d"), attempts.entry("file"));
    assert_eq!(attempts.use_name(directory.inode, "secret"), [Some(Errno::ENOTDIR); 6]);
    let list =
        List { caller: caller(), directory: directory.inode, after: Cookie::START, limit: 9 };
    assert_eq!(call(client, list).err(), Some(Errno::ELOOP));
    assert_eq!(attempts.open(file.inode), Some(Errno::ELOOP));
    assert_eq!(attempts.use_handle(file.inode, file.generation), refused(Errno::EINVAL));
    assert!(client.create("dangling").is_err());

    let (inode, none) = (file.inode, Changes::default());
    assert_eq!(attempts.change(inode, Changes { size: Some(0), ..none }), Some(Errno::EINVAL));
    assert_eq!(
        attempts.change(inode, Changes { permissions: Some(0), ..none }),
        Some(Errno::EOPNOTSUPP)
    );
    assert_eq!(attempts.change(inode, Changes { gid: Some(file.gid), ..none }), None);
    assert_eq!(attempts.change(inode, Changes { modified: Some(NewTime::Now), ..none }), None);
    let (name, value, mode) = ("user.mark".into(), Some(vec![1]), XattrMode::Either);
    assert_eq!(
        call(client, SetXattr { request: NONE, caller: caller(), inode, name, value, mode }),
        Err(Errno::EPERM)
    );
    let link = Make {
        request: NONE,
        caller: caller(),
        directory: root(),
        name: "link".into(),
        node: Node::Link { inode },
    };
    assert!(call(client, link).unwrap().mode.is(FileKind::Symlink));
    let target = call(
        client,
        Query { caller: caller(), inode: directory.inode, question: Question::Target },
    );
    assert_eq!(target.unwrap(), b"../outside");
    let get_fid = v1::Request::GetFid { fsname: "main".into(), path: "d/secret".into() };
    assert_eq!(call_v1(client, 0, get_fid), Err(Errno::ENOTDIR));
    attempts.end();
}

#[test]
fn a_directory_that_has_left_the_tree_is_out_of_reach_even_through_a_link_in_its_place() {
    let mut attempts = Attempts::after("mkdir -p tree/d/e; echo text > tree/d/e/file");
    let (directory, file) = (attempts.find("d/e"), attempts.find("d/e/file"));
    let _open = File::open(attempts.rig.a.at("d/e/file")).unwrap();
    for step in ["mv tree/d outside/d", "ln -s ../outside/d tree/d"] {
        attempts.rig.home.sh(step);
        attempts.outside = survey(&attempts.rig);
        for name in ["file", ".."] {
            assert_eq!(attempts.use_name(directory.inode, name), [Some(Errno::ESTALE); 6]);
        }
        assert_eq!(attempts.open(file.inode), Some(Errno::ESTALE));
        assert_eq!(attempts.use_handle(file.inode, file.generation), refused(Errno::ESTALE));
        let node = Node::Link { inode: file.inode };
        let link =
            Make { request: NONE, caller: caller(), directory: root(), name: "back".into(), node };
        assert_eq!(call(&attempts.client, link), Err(Errno::ESTALE));
        assert_eq!(survey(&attempts.rig), attempts.outside);
    }
}

#[test]
fn forged_numbers_and_handles_lead_to_nothing() {
    let attempts = Attempts::after("echo text > tree/file");
    let (file, secret) =
        (attempts.entry("file"), attempts.rig.home.at("outside/secret").metadata().unwrap());
    let in_export = |number| Inode(root().0 - 1 + number);
    for inode in [in_export(secret.ino()), in_export(2), Inode(file.inode.0 + 1)] {
        assert_eq!(call(&attempts.client, Stat { inode }), Err(Errno::ESTALE));
        assert_eq!(attempts.open(inode), Some(Errno::ESTALE));
        assert_eq!(attempts.use_handle(inode, file.generation), refused(Errno::ESTALE));
    }
    assert_eq!(attempts.use_handle(file.inode, !file.generation), refused(Errno::ESTALE));
    assert_eq!(attempts.use_handle(root(), attempts.entry(".").generation), refused(Errno::EISDIR));
    assert_holds(&attempts.rig.backing("file"), b"text\n");
    attempts.end();
}

#[test]
fn the_handle_of_a_removed_file_does_not_lead_to_the_next_with_its_inode_number() {
    let attempts = Attempts::after("echo old > tree/file");
    for _ in 0..5 {
        let old = attempts.entry("file");
        attempts.rig.home.sh("rm tree/file; echo new > tree/file");
        assert_eq!(attempts.use_handle(old.inode, old.generation), refused(Errno::ESTALE));
        assert_ne!(attempts.entry("file").inode, old.inode);
        assert_eq!(attempts.open(old.inode), Some(Errno::ESTALE));
    }
    assert_eq!(fs::read(attempts.rig.backing("file")).unwrap(), b"new\n");
}

#[test]
fn a_special_file_is_shown_but_never_opened() {
    let attempts = Attempts::after("mkfifo tree/pipe");
    let pipe = attempts.entry("pipe");
    assert!(pipe.mode.is(FileKind::Fifo));
    assert_eq!(attempts.open(pipe.inode), Some(Errno::ENXIO));
    assert_eq!(attempts.use_handle(pipe.inode, pipe.generation), refused(Errno::EINVAL));
    assert_eq!(
        attempts.change(pipe.inode, Changes { size: Some(0), ..Changes::default() }),
        Some(Errno::EINVAL)
    );
    assert_eq!(names_in(attempts.rig.a.root()), ["pipe"]);
}
