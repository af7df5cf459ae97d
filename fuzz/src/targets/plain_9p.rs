//! 9P2000.L's calls with fids, one in each part, on one connection to a proxy.
//!
//! `<folder>` stands for the name of a new directory in the root.

use std::time::Duration;

use futures::future::join_all;
use penstock_p9p::message::*;
use penstock_p9p::plain::*;
use penstock_p9p::{Cookie, District, FileKind, Mode, OpenFlags, Text};
use penstock_runtime::{spawn, timeout};
use penstock_sim::Cluster;

use crate::Outcome;
use crate::input::{encode, join, parts, replace};
use crate::rigs::proxies::{self, Folder};
use crate::rigs::stage::{self, Stage, in_time};

const FOLDER: &str = "<folder>";
/// A call that takes longer is left in flight, for the next to meet.
const HEAD_START: Duration = Duration::from_millis(200);

static STAGE: Stage =
    Stage::new(proxies::shape, 500, |cluster, n, input| Box::pin(play(cluster, n, input)));

pub fn run(input: &[u8]) -> Outcome {
    STAGE.run(input)
}

async fn play(cluster: &Cluster, serial: u64, input: &[u8]) -> Outcome {
    let folder = in_time(Folder::make(cluster, serial)).await;
    let channel = proxies::connect(cluster, District::FIRST).await;
    let (mut replies, mut in_flight) = (Vec::new(), Vec::new());
    for head in parts(&replace(input, FOLDER.as_bytes(), &folder.name)) {
        let (channel, message) = (channel.clone(), stage::message(head));
        let mut call = spawn(async move { stage::call(&*channel, message).await });
        match timeout(HEAD_START, &mut call).await {
            Ok(reply) => replies.push(reply),
            // It may rightly wait for good.
            Err(_) if head[0] == Lock::KIND => {}
            Err(_) => in_flight.push(call),
        }
    }
    replies.extend(in_time(join_all(in_flight)).await);
    channel.close();
    folder.assert_served(cluster).await;
    replies.into_iter().try_for_each(|reply| match proxies::reply_in::<Qid>(&reply?) {
        Some(Reply::Error(errno)) => Err(errno.into()),
        _ => Ok(()),
    })
}

const TOP: Fid = Fid(1);
const FILE: Fid = Fid(2);
const OTHER: Fid = Fid(3);

pub fn seeds() -> Vec<Vec<u8>> {
    let (fid, names) = (TOP, vec!["f".into()].into());
    vec![
        session::<Qid>(contents()),
        session::<Qid>(namespace()),
        session::<Qid>(attributes()),
        session::<HandleQid>(vec![HWalk { fid, names }.into()]),
    ]
}

/// The calls find the folder at [`TOP`], and an open file in it at [`FILE`].
fn session<Q: Dialect>(calls: Vec<Request>) -> Vec<u8> {
    let (user, tree, flags) = (Text::default(), proxies::FILESYSTEM.into(), OpenFlags::READ_WRITE);
    let opening = [
        Version { message_bytes: 1 << 16, version: Q::VERSION.into() }.into(),
        Attach { fid: Fid(0), auth_fid: Fid::NONE, user, tree, uid: 1000 }.into(),
        walk(Fid(0), TOP, &[FOLDER]),
        walk(TOP, FILE, &[]),
        LCreate { fid: FILE, name: "f".into(), flags, mode: 0o644, gid: 1000 }.into(),
    ];
    join(opening.iter().chain(&calls).map(encode))
}

fn walk(fid: Fid, new_fid: Fid, names: &[&str]) -> Request {
    let names = Vec::from_iter(names.iter().copied().map(Text::from)).into();
    Walk { fid, new_fid, names }.into()
}

fn contents() -> Vec<Request> {
    let (fid, kind) = (FILE, LockKind::Write);
    let range = || LockRange { start: 1, length: 9, process: 1, client: "node".into() };
    let new = NewStatus { valid: NewStatus::SIZE, size: 3, ..NewStatus::default() };
    vec![
        Write { fid, offset: 5000, data: b"data".into() }.into(),
        Read { fid, offset: 4990, bytes: 100 }.into(),
        FSync { fid, data_only: 0 }.into(),
        Lock { fid, kind, flags: 0, range: range() }.into(),
        GetLock { fid, kind, range: range() }.into(),
        SetAttr { fid, new }.into(),
        Flush { old_tag: 999 }.into(),
        Clunk { fid }.into(),
    ]
}

fn namespace() -> Vec<Request> {
    let (directory, gid, mode) = (TOP, 1000, Mode::new(FileKind::Fifo, 0o600));
    let (name, new_name) = ("p".into(), "q".into());
    vec![
        MkDir { directory, name: "d".into(), mode: 0o755, gid }.into(),
        Symlink { directory, name: "s".into(), target: "f".into(), gid }.into(),
        MkNod { directory, name: "p".into(), mode, major: 0, minor: 0, gid }.into(),
        Link { directory, fid: FILE, name: "h".into() }.into(),
        RenameAt { directory, name, new_directory: TOP, new_name }.into(),
        walk(TOP, OTHER, &["d", "..", "s"]),
        ReadLink { fid: OTHER }.into(),
        Rename { fid: OTHER, directory, name: "t".into() }.into(),
        Remove { fid: OTHER }.into(),
        UnlinkAt { directory, name: "d".into(), flags: REMOVE_DIRECTORY }.into(),
        LOpen { fid: TOP, flags: OpenFlags::READ_ONLY }.into(),
        ReadDir { fid: TOP, after: Cookie::START, bytes: 200 }.into(),
    ]
}

fn attributes() -> Vec<Request> {
    vec![
        walk(TOP, OTHER, &["f"]),
        XattrCreate { fid: OTHER, name: "user.a".into(), bytes: 2, flags: 0 }.into(),
        Write { fid: OTHER, offset: 0, data: vec![1, 2] }.into(),
        Clunk { fid: OTHER }.into(),
        XattrWalk { fid: FILE, new_fid: OTHER, name: "user.a".into() }.into(),
        Read { fid: OTHER, offset: 1, bytes: 9 }.into(),
        GetAttr { fid: FILE, mask: BASIC_STATUS }.into(),
        StatFs { fid: TOP }.into(),
    ]
}
