//! Malformed calls, and calls past each bound.

use fastrand::Rng;
use futures::future::join_all;
use penstock_p9p::message::*;
use penstock_p9p::plain::*;
use penstock_p9p::*;
use penstock_transport::{self as transport, Channel, Message};

use crate::cluster::{Plan, simulate, simulate_with};
use crate::user::{ROOT, refusal};

async fn send(channel: &dyn Channel, head: &[u8]) -> Reply<HandleQid> {
    let message = Message { head: head.to_vec().into(), payload: Default::default() };
    let call = transport::Call { message, reply_bytes: 2 << 20 };
    channel.call(call).await.unwrap().decode().unwrap()
}

fn encode(call: impl Into<Request>) -> Vec<u8> {
    borsh::to_vec(&call.into()).unwrap()
}

#[test]
fn a_session_begins_and_ends_with_each_version() {
    simulate(1, async |cluster| {
        let client = cluster.connect::<Qid>().await;
        let offer = async |message_bytes, version: &str| {
            client.call(Version { message_bytes, version: version.into() }).await.map_err(refusal)
        };
        let (fid, _) = client.attach("", 0).await.unwrap();
        assert_eq!(offer(u32::MAX, "9P2000.L").await.unwrap().message_bytes, MAX_MESSAGE_BYTES);
        assert_eq!(client.call(StatFs { fid }).await.map_err(refusal), Err(Errno::EBADF));
        assert_eq!(offer(8192, "9P2000.u").await.unwrap().version, "unknown".into());
        assert_eq!(client.attach("", 0).await.map_err(refusal), Err(Errno::EPROTO));
        assert_eq!(offer(23, "9P2000.L").await, Err(Errno::EINVAL));

        offer(4096, "9P2000.L").await.unwrap();
        let (fid, _) = client.attach("", 0).await.unwrap();
        let create =
            LCreate { fid, name: "f".into(), flags: OpenFlags::READ_WRITE, mode: 0o644, gid: 0 };
        assert_eq!(client.call(create).await.unwrap().io_bytes, 4072);
        let write = async |offset, bytes| {
            client.call(Write { fid, offset, data: vec![1; bytes] }).await.map_err(refusal)
        };
        assert_eq!(write(0, 4074).await, Err(Errno::EMSGSIZE));
        assert_eq!(write(9000, 4073).await, Ok(4073));
        assert_eq!(write(u64::MAX, 2).await, Err(Errno::EFBIG));
        assert_eq!(
            client.call(Read { fid, offset: 0, bytes: u32::MAX }).await.unwrap().len(),
            4072
        );
    });
}

#[test]
fn damaged_calls_are_answered_and_harm_no_other_session() {
    simulate(2, async |cluster| {
        let bystander = cluster.user(1);
        let home = bystander.mkdir(ROOT, "home", 0o700).await.unwrap();
        let client = cluster.connect::<HandleQid>().await;
        let channel = &**client.channel();
        assert_eq!(send(channel, &[124, 0, 0, 0, 0]).await, Reply::Error(Errno::EOPNOTSUPP));
        assert_eq!(send(channel, &[110, 0]).await, Reply::Error(Errno::EPROTO));

        let (caller, request, name, open) =
            (Credentials::new(0x0202, 2), RequestId::NONE, Text::from("name"), OpenId(1));
        let (root, _) = client.attach("", caller.uid).await.unwrap();
        let fid = client.walk(root, &[]).await.unwrap();
        let flags = OpenFlags::READ_WRITE;
        let created =
            client.call(LCreate { fid, name: name.clone(), flags, mode: 0o644, gid: 2 }).await;
        let inode = created.unwrap().qid.handle.inode;
        assert_eq!(
            send(channel, &[&[50], &fid.0.to_le_bytes()[..]].concat()).await,
            Reply::FSync(())
        );
        let (time, range) =
            (Time::default(), LockRange { start: 1, length: 1, process: 1, client: name.clone() });
        let changes = Changes {
            size: Some(9),
            permissions: Some(0o644),
            modified: Some(NewTime::At(time)),
            ..Changes::default()
        };
        let calls = [
            encode(Walk { fid: root, new_fid: Fid(9), names: vec![name.clone()].into() }),
            encode(Read { fid, offset: 0, bytes: 9 }),
            encode(Write { fid, offset: 0, data: vec![1; 9] }),
            encode(ReadDir { fid, after: Cookie::START, bytes: 99 }),
            encode(Lock { fid, kind: LockKind::Write, flags: 0, range }),
            encode(MkNod {
                directory: root,
                name: name.clone(),
                mode: Mode(0o10644),
                major: 0,
                minor: 0,
                gid: 0,
            }),
            encode(Create {
                request,
                caller: caller.clone(),
                directory: ROOT,
                name: name.clone(),
                permissions: 0o644,
                flags,
                open,
            }),
            encode(Change { request, caller: caller.clone(), inode, open: Some(open), changes }),
            encode(Move {
                request,
                caller: caller.clone(),
                directory: ROOT,
                name: name.clone(),
                new_directory: ROOT,
                new_name: name,
                mode: RenameMode::Replace,
            }),
            encode(List { caller, directory: ROOT, after: Cookie::START, limit: 9 }),
            encode(Reopen {
                files: vec![Held { open, inode, flags }].into(),
                capabilities: Vec::new().into(),
            }),
            encode(Wrote {
                inode,
                end: 9,
                revision: Revision(0),
                at: time,
                set_id: SetId::Keep,
                capability: "".into(),
            }),
            encode(Close { open, closing: Closing::Clean }),
        ];
        let mut rng = Rng::with_seed(2);
        for _ in 0..3000 {
            let mut call = rng.choice(&calls).unwrap().clone();
            let start = rng.usize(1..call.len());
            let end = call.len().min(start + rng.choice([1, 1, 4, 8]).unwrap());
            call[start..end].fill(if rng.bool() { 0xff } else { rng.u8(1..) });
            send(channel, &call).await;
        }
        bystander.touch(home, "f", 0o644).await.unwrap();
        cluster.restart_proxy().await;
        assert_eq!(bystander.list(home).await.len(), 1);
    });
}

#[test]
fn names_are_any_bytes_within_their_bounds() {
    simulate(3, async |cluster| {
        let user = cluster.user(0);
        let make = async |name: &[u8], target: &[u8]| {
            let (request, caller, node) =
                (RequestId::NONE, user.caller.clone(), Node::Symlink { target: target.into() });
            user.call(Make { request, caller, directory: ROOT, name: name.into(), node }).await
        };
        let link = make(&[0xff; 255], &[0xfe; 4095]).await.unwrap();
        assert_eq!(user.list(ROOT).await[0].name.0, [0xff; 255]);
        assert_eq!(user.query(link.inode, Question::Target).await.unwrap(), [0xfe; 4095]);
        assert_eq!(make(b"l", &[1; 4096]).await, Err(Errno::ENAMETOOLONG));
        for (name, errno) in [
            (&[1; 256][..], Errno::ENAMETOOLONG),
            (b"", Errno::ENOENT),
            (b"a/b", Errno::EINVAL),
            (b"a\0", Errno::EINVAL),
            (b"..", Errno::EEXIST),
        ] {
            assert_eq!(make(name, b"t").await, Err(errno));
        }
        for inode in [0, ROOT.0 - 1, ROOT.0 + 999, u64::MAX] {
            assert_eq!(user.stat(Inode(inode)).await, Err(Errno::ESTALE));
        }
    });
}

#[test]
fn a_file_with_the_most_extended_attributes_can_be_listed_and_removed() {
    simulate(4, async |cluster| {
        let user = cluster.user(0);
        let file = user.touch(ROOT, "f", 0o644).await.unwrap();
        let set = async |index: usize, bytes| {
            user.set_xattr(file, &format!("user.{index:0250}"), Some(vec![1; bytes])).await
        };
        assert_eq!(set(0, MAX_XATTR_BYTES + 1).await, Err(Errno::E2BIG));
        let outcomes =
            join_all((0..256).map(|index| set(index, if index < 5 { MAX_XATTR_BYTES } else { 1 })))
                .await;
        assert!(outcomes.iter().all(Result::is_ok));
        assert_eq!(set(256, 1).await, Err(Errno::ENOSPC));
        cluster.shrink_cache().await;
        assert_eq!(user.query(file, Question::XattrNames).await.unwrap().len(), MAX_XATTR_BYTES);
        user.unlink(ROOT, "f").await.unwrap();
        crate::cluster::eventually(async || user.stat(file).await == Err(Errno::ESTALE)).await;
    });
}

#[test]
fn a_session_is_held_to_its_fids_and_opens() {
    simulate(5, async |cluster| {
        let client = cluster.connect::<HandleQid>().await;
        let (root, _) = client.attach("", 0).await.unwrap();
        for _ in 1..1 << 16 {
            client.walk(root, &[]).await.unwrap();
        }
        assert_eq!(client.walk(root, &[]).await, Err(Errno::EMFILE.into()));

        let reopen = async |opens: std::ops::Range<u64>| {
            let files = opens.map(|open| Held {
                open: OpenId(open),
                inode: ROOT,
                flags: OpenFlags::READ_ONLY,
            });
            client
                .call(Reopen {
                    files: Vec::from_iter(files).into(),
                    capabilities: Vec::new().into(),
                })
                .await
                .unwrap()
                .0
        };
        let most = MAX_OPENS as u64;
        assert_eq!((reopen(0..most / 2).await, reopen(most / 2..most).await), (vec![], vec![]));
        assert_eq!(reopen(most - 1..most + 1).await, [OpenId(most)]);
    });
}

#[test]
fn a_tree_that_is_wrapped_again_and_again_stops_at_the_bound_on_depth() {
    simulate_with(6, Plan::districts(2), async |cluster| {
        let user = cluster.user(0);
        let chain = async |name: usize| {
            let mut bottom = user.mkdir(ROOT, &name.to_string(), 0o755).await.unwrap();
            for _ in 0..64 {
                bottom = user.mkdir(bottom, "d", 0o755).await.unwrap();
            }
            bottom
        };
        let mut outcomes = Vec::new();
        chain(0).await;
        for name in 1..16 {
            let (tree, around) = ((name - 1).to_string(), chain(name).await);
            outcomes.push(user.rename((ROOT, &tree), (around, "d"), RenameMode::Replace).await);
        }
        assert_eq!(outcomes, [&[Ok(()); 14][..], &[Err(Errno::ENAMETOOLONG)]].concat());
        let around = chain(16).await;
        user.touch(around, "f", 0o644).await.unwrap();
        let exchange = user.rename((around, "f"), (ROOT, "14"), RenameMode::Exchange);
        assert_eq!(exchange.await, Err(Errno::ENAMETOOLONG));

        // What is left of it, once it is shallow again, goes anywhere.
        let mut stump = user.lookup(ROOT, "14").await.unwrap().inode;
        for _ in 0..3 {
            stump = user.lookup(stump, "d").await.unwrap().inode;
        }
        user.rename((stump, "d"), (ROOT, "rest"), RenameMode::Replace).await.unwrap();
        user.rename((ROOT, "14"), (around, "d"), RenameMode::Replace).await.unwrap();
    });
}

#[test]
fn a_shallow_tree_can_be_wrapped_and_pruned_without_end() {
    simulate(7, async |cluster| {
        let user = cluster.user(0);
        let rename = async |from, to| user.rename(from, to, RenameMode::Replace).await.unwrap();
        let mut inner = user.mkdir(ROOT, "a", 0o755).await.unwrap();
        let mut outer = user.mkdir(ROOT, "b", 0o755).await.unwrap();
        user.mkdir(inner, "sub", 0o755).await.unwrap();
        user.mkdir(outer, "sub", 0o755).await.unwrap();
        let mut names = ["a", "b"];
        for _ in 0..1024 {
            rename((ROOT, names[0]), (outer, "old")).await;
            rename((outer, "old"), (ROOT, names[0])).await;
            names.reverse();
            std::mem::swap(&mut inner, &mut outer);
        }
    });
}
