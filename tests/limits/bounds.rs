//! One cluster, taken past one bound after another.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::pin::pin;

use futures::future::{Either, join_all, select};
use futures::stream::FuturesUnordered;
use futures::{StreamExt, stream};
use penstock_client::{Errno, Objects};
use penstock_p9p::message::{
    Create, Lookup, Make, Relock, Resume, SetLock, SetXattr, Walk, Withdraw, XattrCreate,
};
use penstock_p9p::plain::{Fid, Qid};
use penstock_p9p::{
    self as p9p, Claim, ClientId, FileLock, Inode, LockFamily, LockMode, LockOwner, MAX_CLAIMS,
    MAX_MESSAGE_BYTES, MAX_NAME_BYTES, MAX_TARGET_BYTES, MAX_XATTR_BYTES, Node, OpenFlags, OpenId,
    RenameMode, RequestId, Ticket, XattrMode,
};
use penstock_runtime::{Pool, random, timeout};
use penstock_transport::{MAX_CALLS_IN_FLIGHT, MAX_CONNECTIONS, Message, Network, TcpNetwork};
use rustix::process::Signal;

use crate::gateway::Gateway;
use crate::harness::wait_for;
use crate::rig::{DATASET, DEADLINE, Rig, User, name, on_a_shard, refusal, session};

const MIB: usize = 1 << 20;

#[test]
fn past_each_bound_comes_a_prompt_refusal_and_the_daemons_go_on_serving() {
    let mut rig = Rig::start("1");
    let gateway = Gateway::start(&rig.cluster, &[]);
    rig.cap(gateway.pid());
    let (ann, bob) = (rig.user(1001), rig.user(1002));
    connections(gateway.address);
    on_a_shard(async {
        let (ann, bob) = (Hand::new(ann).await, Hand::new(bob).await);
        frame_sizes(&ann.objects, gateway.address);
        names_and_attributes(&ann).await;
        locks(&ann).await;
        calls_in_progress(&rig, &ann, &bob).await;
        depth(&ann.user).await;
        fids(gateway.address).await;
        attribute_buffers(gateway.address).await;
    });
    rig.assert_sound();
}

/// A user who speaks p9p by hand.
struct Hand {
    user: User,
    objects: Objects,
    root: Inode,
}

impl Hand {
    async fn new(user: User) -> Self {
        let objects = user.objects().await;
        let root = objects.monitors().map().filesystem_named(DATASET).unwrap().id.root();
        Self { user, objects, root }
    }

    /// A new client, which has the file open as `OpenId(0)`.
    async fn open(&self, file: &str) -> (p9p::Client, Inode) {
        let client = session(&self.objects, self.root).await;
        client.call(Resume { client: ClientId(random()), connection: 0 }).await.unwrap();
        let create = Create {
            request: RequestId::NONE,
            caller: self.user.caller.clone(),
            directory: self.root,
            name: file.into(),
            permissions: 0o666,
            flags: OpenFlags::READ_ONLY,
            open: OpenId(0),
        };
        let inode = client.call(create).await.unwrap().attributes.inode;
        (client, inode)
    }

    fn set_xattr(&self, inode: Inode, name_bytes: usize, value_bytes: usize) -> SetXattr {
        SetXattr {
            request: RequestId::NONE,
            caller: self.user.caller.clone(),
            inode,
            name: format!("{:x<name_bytes$}", "user.").as_str().into(),
            value: Some(vec![1; value_bytes]),
            mode: XattrMode::Either,
        }
    }
}

/// Sends the bytes on a new connection, and gives that unless the server closes it.
fn greet(server: SocketAddr, bytes: &[u8]) -> Option<TcpStream> {
    let mut stream = TcpStream::connect(server).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    match stream.write_all(bytes).and_then(|()| stream.read(&mut [0; 64])) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("{server} is late"),
        Ok(0) | Err(_) => None,
        Ok(_) => Some(stream),
    }
}

fn connections(gateway: SocketAddr) {
    let version = b"\x15\0\0\0\x64\xff\xff\0\x10\0\0\x08\x009P2000.L";
    let served = std::iter::from_fn(|| greet(gateway, version)).take(MAX_CONNECTIONS + 1);
    assert_eq!(Vec::from_iter(served).len(), MAX_CONNECTIONS);
    wait_for("room for a connection", || greet(gateway, version));
}

fn frame_sizes(objects: &Objects, gateway: SocketAddr) {
    let map = objects.monitors().map();
    let monitors = map.monitors.values().copied();
    let osds = map.osds.values().flat_map(|osd| osd.endpoints.clone());
    let proxies = map.proxies.values().filter_map(|proxy| proxy.endpoint);
    let servers = Vec::from_iter(monitors.chain(osds).chain(proxies).chain([gateway]));
    assert!(servers.len() >= 4);
    for server in servers {
        for size in [u32::MAX, 2 * MIB as u32] {
            let prefix = [&size.to_le_bytes()[..], &[118, 0, 0]].concat();
            assert!(greet(server, &prefix).is_none(), "{server} takes {size} bytes");
        }
    }
}

async fn names_and_attributes(ann: &Hand) {
    let ((client, inode), caller) = (ann.open("attributes").await, &ann.user.caller);
    let set = async |name, value| refusal(client.call(ann.set_xattr(inode, name, value))).await;
    assert_eq!(set(MAX_NAME_BYTES, MAX_XATTR_BYTES).await, None);
    assert_eq!(set(MAX_NAME_BYTES + 1, 1).await, Some(Errno::ERANGE));
    assert_eq!(set(9, MAX_XATTR_BYTES + 1).await, Some(Errno::E2BIG));
    assert_eq!(set(9, MAX_MESSAGE_BYTES as usize).await, Some(Errno::EMSGSIZE));

    let link = async |name_bytes, target_bytes| {
        let (request, caller, directory) = (RequestId::NONE, caller.clone(), ann.root);
        let node = Node::Symlink { target: vec![b't'; target_bytes].into() };
        let name = vec![b'n'; name_bytes].into();
        refusal(client.call(Make { request, caller, directory, name, node })).await
    };
    assert_eq!(link(MAX_NAME_BYTES, MAX_TARGET_BYTES).await, None);
    assert_eq!(link(MAX_NAME_BYTES + 1, 1).await, Some(Errno::ENAMETOOLONG));
    assert_eq!(link(1, MAX_TARGET_BYTES + 1).await, Some(Errno::ENAMETOOLONG));
    let longest = vec![b'n'; u16::MAX.into()].into();
    let lookup = Lookup { caller: caller.clone(), directory: ann.root, name: longest };
    assert_eq!(refusal(client.call(lookup)).await, Some(Errno::ENAMETOOLONG));
}

async fn locks(ann: &Hand) {
    let claim = |index: usize| {
        let (owner, start) = (LockOwner { family: LockFamily::Record, id: 0 }, 2 * index as u64);
        let lock = FileLock { start, end: start + 1, ..FileLock::whole(owner, LockMode::Shared) };
        Claim { open: OpenId(0), lock }
    };
    let claims = Message::encode(&Vec::from_iter((0..MAX_CLAIMS).map(claim))).unwrap();
    let (mut clients, mut answers) = (Vec::new(), Vec::new());
    for _ in 0..16 {
        let (client, inode) = ann.open("locks").await;
        let set = async |index| {
            refusal(client.call(SetLock { inode, claim: claim(index), ticket: None })).await
        };
        assert_eq!(set(0).await, None);
        let claims = claims.decode().unwrap();
        answers.push((refusal(client.call(Relock { inode, claims })).await, set(MAX_CLAIMS).await));
        clients.push(client);
    }
    // Each client stops at its own bound, until the last meets that of the file.
    assert_eq!(answers[..15], [(None, Some(Errno::ENOLCK)); 15]);
    assert_eq!(answers[15], (Some(Errno::ENOLCK), None));
}

/// While the OSD is stopped, a change stays in progress, and so does any call that has seen it.
async fn calls_in_progress(rig: &Rig, ann: &Hand, bob: &Hand) {
    let ((flood, inode), (another, _)) = (ann.open("calls").await, ann.open("calls").await);
    let (bystander, _) = bob.open("calls").await;
    rig.cluster.signal("osd.0", Signal::STOP);
    let sizes = [1].into_iter().chain([MIB - 100; 100]);
    let calls = sizes.map(|bytes| flood.call(ann.set_xattr(inode, 9, bytes)));
    let is_cut_off =
        |outcome: &Result<(), p9p::Error>| outcome.as_ref().is_err_and(p9p::Error::is_transient);
    let mut calls = FuturesUnordered::from_iter(calls);
    assert!(is_cut_off(&timeout(DEADLINE, calls.next()).await.unwrap().unwrap()));
    let one_more = timeout(DEADLINE, another.call(ann.set_xattr(inode, 9, MIB - 100)));
    assert!(is_cut_off(&one_more.await.unwrap()));

    let long = pin!(bystander.call(bob.set_xattr(inode, 9, MIB - 100)));
    let behind_it = pin!(refusal(bystander.call(Withdraw { inode, ticket: Ticket(0) })));
    let Either::Right((None, long)) = select(long, behind_it).await else {
        panic!("another principal's call was not admitted");
    };
    rig.cluster.signal("osd.0", Signal::CONT);
    assert_eq!(long.await, Err(Errno::E2BIG.into()));
}

/// Chains of 65 directories are hung one below the other.
async fn depth(ann: &User) {
    let (files, caller) = (ann.files().await, &ann.caller);
    let dig = async |mut bottom, levels| {
        for _ in 0..levels {
            bottom = ann.mkdir(&files, name(bottom, "d"), 0o755).await;
        }
        bottom
    };
    let top = |index: usize| name(files.root(), &index.to_string());
    let chain = async |index| dig(ann.mkdir(&files, top(index), 0o755).await, 64).await;
    let bottoms = join_all((0..16).map(chain)).await;
    let hang = async |index, below| {
        refusal(files.rename(caller, top(index), name(below, "moved"), RenameMode::Replace)).await
    };
    for index in 1..15 {
        assert_eq!(hang(index, bottoms[index - 1]).await, None);
    }
    assert_eq!(hang(15, bottoms[14]).await, Some(Errno::ENAMETOOLONG));

    let deepest = dig(bottoms[14], 1024 - 15 * 65).await;
    let deeper = files.make(caller, name(deepest, "d"), Node::Directory { permissions: 0o755 });
    assert_eq!(refusal(deeper).await, Some(Errno::ENAMETOOLONG));
    ann.mkdir(&files, top(16), 0o755).await;
    assert_eq!(hang(16, deepest).await, Some(Errno::ENAMETOOLONG));
    ann.write(&files, deepest, "file", b"fits").await;
}

async fn attach(gateway: SocketAddr) -> (p9p::Client<Qid>, Fid) {
    let channel = TcpNetwork::new(Pool::new(MIB).unwrap()).connect(gateway).await.unwrap();
    let client = p9p::Client::negotiate(channel).await.unwrap();
    let (root, _) = client.attach(DATASET, 1001).await.unwrap();
    (client, root)
}

async fn fids(gateway: SocketAddr) {
    let (client, root) = attach(gateway).await;
    let clone = async |_| assert!(client.walk(root, &[]).await.is_ok());
    stream::iter(1..1 << 16).for_each_concurrent(2 * MAX_CALLS_IN_FLIGHT, clone).await;
    assert_eq!(refusal(client.walk(root, &[])).await, Some(Errno::EMFILE));
    let names = vec!["".into(); u16::MAX.into()].into();
    assert_eq!(
        refusal(client.call(Walk { fid: root, new_fid: root, names })).await,
        Some(Errno::E2BIG)
    );
    client.clunk(Fid(1)).await.unwrap();
    assert_eq!(refusal(client.walk(root, &[])).await, None);
}

/// Each session has 4 MiB until the gateway has given out 48, and then 1 until it has given 64.
async fn attribute_buffers(gateway: SocketAddr) {
    let (mut sessions, mut granted_mib) = (Vec::new(), Vec::new());
    for _ in 0..29 {
        let ((client, root), mut bytes) = (attach(gateway).await, 0);
        let draft = async || {
            let (fid, bytes) = (client.walk(root, &[]).await?, MAX_XATTR_BYTES as u64);
            client.call(XattrCreate { fid, name: "user.a".into(), bytes, flags: 0 }).await
        };
        let errno = loop {
            match refusal(draft()).await {
                None => bytes += MAX_XATTR_BYTES,
                Some(errno) => break errno,
            }
        };
        assert_eq!(errno, Errno::ENOMEM);
        granted_mib.push(bytes / MIB);
        sessions.push(client);
    }
    assert_eq!(granted_mib, [&[4; 12][..], &[1; 16], &[0]].concat());
}
