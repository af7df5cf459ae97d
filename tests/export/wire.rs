//! Calls that no mount would make, or would make only after a fault.

use std::fs;
use std::rc::Rc;

use penstock_client::{Client, Objects};
use penstock_cluster::{District, FilesystemId};
use penstock_liop::v1::{self, ERRHOLE};
use penstock_p9p::message::{Call, Create, Delete, Grow, Lookup, Make, Move, Wrote};
use penstock_p9p::plain::HandleQid;
use penstock_p9p::{
    self as p9p, Attributes, ClientId, Credentials, Errno, Inode, Node, OpenFlags, OpenId, Removal,
    RenameMode, RequestId, SetId, Time,
};
use penstock_transport::Channel;

use crate::mounts::assert_holds;
use crate::rig::Rig;

const FILESYSTEM: FilesystemId = FilesystemId(1);

pub fn root() -> Inode {
    FILESYSTEM.root()
}

pub fn caller() -> Credentials {
    Credentials::new(0, 0)
}

pub async fn connect(objects: &Objects) -> p9p::Client {
    let map = objects.monitors().map();
    let endpoint = map.proxy_endpoint(&map.filesystems[0], District::FIRST).unwrap();
    let channel: Rc<dyn Channel> = objects.connections().network().connect(endpoint).await.unwrap();
    p9p::join(&*channel, FILESYSTEM, District::FIRST).await.unwrap();
    p9p::Client::negotiate(channel).await.unwrap()
}

/// On a connection of its own.
pub fn call<C>(client: &Client, call: C) -> Result<C::Answer, Errno>
where
    C: Call<HandleQid, Answer: Send> + Send + 'static,
{
    let calling = client.with_objects(async |objects| connect(&objects).await.call(call).await);
    calling.unwrap().map_err(|error| match error {
        p9p::Error::Refused(errno) => errno,
        other => panic!("{other}"),
    })
}

pub fn lookup(client: &Client, directory: Inode, name: &str) -> Result<Attributes, Errno> {
    call(client, Lookup { caller: caller(), directory, name: name.into() })
}

/// Of the data server with this place in the map.
pub fn call_v1(client: &Client, server: usize, request: v1::Request) -> Result<v1::Reply, Errno> {
    let calling = client.with_objects(async move |objects| {
        let endpoint = objects.monitors().map().osds.values().nth(server).unwrap().endpoints[0];
        v1::call(&*objects.connections().channel(endpoint).await.unwrap(), &request).await
    });
    calling.unwrap().map_err(|error| match error {
        penstock_liop::CallError::Refused(penstock_liop::Refusal::Failed(errno)) => errno,
        other => panic!("{other}"),
    })
}

#[test]
fn a_change_that_is_sent_again_on_another_connection_is_made_once() {
    let rig = Rig::start();
    let client = rig.client();
    let request = |sequence| RequestId { client: ClientId(7), slot: 0, sequence };
    let (directory, node) = (root(), Node::Directory { permissions: 0o755 });
    let make = Make { request: request(1), caller: caller(), directory, name: "d".into(), node };
    let made = call(&client, make.clone()).unwrap();
    assert_eq!(call(&client, make.clone()), Ok(made));

    let create = Create {
        request: request(2),
        caller: caller(),
        directory,
        name: "file".into(),
        permissions: 0o444,
        flags: OpenFlags::WRITE_ONLY | OpenFlags::EXCLUSIVE,
        open: OpenId(0),
    };
    let created = call(&client, create.clone()).unwrap().attributes;
    assert_eq!(call(&client, create).unwrap().attributes, created);

    let exchange = Move {
        request: request(3),
        caller: caller(),
        directory,
        name: "d".into(),
        new_directory: directory,
        new_name: "file".into(),
        mode: RenameMode::Exchange,
    };
    assert_eq!([call(&client, exchange.clone()), call(&client, exchange)], [Ok(()); 2]);
    assert!(rig.backing("file").is_dir());

    let removal = Removal::Directory;
    let delete =
        Delete { request: request(4), caller: caller(), directory, name: "file".into(), removal };
    assert_eq!([call(&client, delete.clone()), call(&client, delete)], [Ok(()); 2]);
    assert_eq!(call(&client, make), Err(Errno::ECANCELED));
}

#[test]
fn another_user_is_not_served() {
    let rig = Rig::start();
    let lookup =
        Lookup { caller: Credentials::new(4242, 4242), directory: root(), name: ".".into() };
    assert_eq!(call(&rig.client(), lookup), Err(Errno::EACCES));
}

#[test]
fn every_data_server_serves_the_same_block_in_version_1() {
    let rig = Rig::start();
    let (client, credentials) = (rig.client(), v1::Credentials::default());
    rig.home.sh("mkdir tree/d; : > tree/d/file");
    let get_fid = v1::Request::GetFid { fsname: "main".into(), path: "/d/file".into() };
    let Ok(v1::Reply::GetFid(fid)) = call_v1(&client, 0, get_fid) else { panic!("no fid") };
    let write = |server, offset, data: &[u8]| {
        let write = v1::Request::Write {
            fsname: "main".into(),
            fid,
            credentials,
            offset,
            data: data.into(),
        };
        let written = v1::Reply::Write { written_length: data.len() as u32, status: 0 };
        assert_eq!(call_v1(&client, server, write), Ok(written));
    };
    std::thread::scope(|scope| {
        for server in 0..3 {
            let (write, places) = (&write, (server as u64..30).step_by(3));
            scope.spawn(move || places.for_each(|offset| write(server, offset, &[offset as u8])));
        }
    });
    assert_holds(&rig.backing("d/file"), &Vec::from_iter(0..30));

    write(1, 9 << 20, b"far");
    let read = |offset| {
        let read =
            v1::Request::Read { fsname: "main".into(), fid, credentials, offset, length: 1 << 20 };
        call_v1(&client, 2, read).unwrap()
    };
    let data = fs::read(rig.backing("d/file")).unwrap()[..4096].to_vec();
    assert_eq!(
        read(0),
        v1::Reply::Read { status: ERRHOLE, eof_reached: 0, hole_offset: 9 << 20, data }
    );
    assert_eq!(
        read(9 << 20),
        v1::Reply::Read { status: 0, eof_reached: 1, hole_offset: 0, data: b"far".into() }
    );
}

#[test]
fn a_late_report_does_not_undo_a_truncation_in_the_tree_though_an_allocation_grows_the_file() {
    let rig = Rig::start();
    let (client, backing) = (rig.client(), rig.backing("f"));
    let file = client.create("f").unwrap();
    let Attributes { inode, revision, .. } = lookup(&client, root(), "f").unwrap();
    rig.home.sh("echo landed > tree/f; truncate -s 2 tree/f");

    let (at, set_id, capability) = (Time::now(), SetId::Keep, "".into());
    let report = Wrote { inode, end: 7, revision, at, set_id, capability };
    assert_eq!(call(&client, report.clone()).unwrap().size, 2);
    assert_holds(&backing, b"la");
    assert_eq!(call(&client, Grow { report }).unwrap().size, 7);
    assert_holds(&backing, b"la\0\0\0\0\0");
    file.close().unwrap();
}
