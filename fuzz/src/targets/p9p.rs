//! p9p's calls by number, to the proxies of a simulated cluster.
//!
//! A part is a byte that picks one of two clients, and then a call. `<file 0>` stands for a new
//! directory, and `<file 1>` and so on for the files that the calls make, in order.

use penstock_p9p::message::*;
use penstock_p9p::plain::HandleQid;
use penstock_p9p::*;
use penstock_sim::Cluster;

use crate::Outcome;
use crate::input::{Placeholder, decode_exactly, encode, fill, join, parts};
use crate::rigs::proxies::{self, DISTRICTS, Folder};
use crate::rigs::stage::{self, Stage, in_time};

const MAX_FILES: u8 = 10;

static STAGE: Stage =
    Stage::new(proxies::shape, 500, |cluster, n, input| Box::pin(play(cluster, n, input)));

pub fn run(input: &[u8]) -> Outcome {
    STAGE.run(input)
}

async fn play(cluster: &Cluster, serial: u64, input: &[u8]) -> Outcome {
    let folder = in_time(Folder::make(cluster, serial)).await;
    let (mut files, mut clients, mut outcome) = (vec![folder.inode], [None, None], Ok(()));
    for (&which, head) in parts(input).filter_map(<[u8]>::split_first) {
        let which = which % 2;
        let sessions = match &mut clients[usize::from(which)] {
            Some(sessions) => sessions,
            absent => absent.insert(in_time(join_every_district(cluster)).await),
        };
        let inodes = (0..MAX_FILES).map(placeholder).zip(files.iter().map(|inode| inode.0));
        let client = (Placeholder::CLIENT, 2 * (serial + 1) + u64::from(which));
        let head = fill(head, inodes.chain([client]));
        let _ = decode_exactly::<WithPasses<Request>>(&head);
        match in_time(send(sessions, &head)).await {
            Ok(Reply::Create(Opened { attributes, .. }) | Reply::Make(attributes)) => {
                files.push(attributes.inode);
            }
            other => outcome = outcome.and(other.map(drop)),
        }
    }
    drop(clients);
    folder.assert_served(cluster).await;
    outcome
}

async fn join_every_district(cluster: &Cluster) -> Vec<Client> {
    let mut sessions = Vec::new();
    for district in District::first(DISTRICTS) {
        let channel = proxies::connect(cluster, district).await;
        penstock_p9p::join(&*channel, FilesystemId(1), district).await.expect("it may join");
        sessions.push(Client::negotiate(channel).await.expect("it speaks p9p"));
    }
    sessions
}

/// Sends the call to every district. Returns a reply that is no error, if there is one.
async fn send(sessions: &[Client], head: &[u8]) -> Outcome<Reply<HandleQid>> {
    let mut best = Err("no district can read the call".into());
    for session in sessions {
        let reply = stage::call(&**session.channel(), stage::message(head)).await?;
        match proxies::reply_in(&reply) {
            Some(Reply::Error(errno)) if best.is_err() && errno != Errno::EREMOTE => {
                best = Err(errno.into());
            }
            Some(Reply::Error(_)) | None => {}
            Some(reply) => best = Ok(reply),
        }
    }
    best
}

fn placeholder(file: u8) -> Placeholder {
    Placeholder([b'<', b'f', b'i', b'l', b'e', b' ', b'0' + file, b'>'])
}

fn file(number: u8) -> Inode {
    Inode(placeholder(number).number())
}

pub fn seeds() -> Vec<Vec<u8>> {
    [names(), contents(), locks()].map(join).into()
}

fn by(client: u8, call: impl Into<Request>) -> Vec<u8> {
    encode(&(client, call.into()))
}

fn id(sequence: u64) -> RequestId {
    RequestId { client: ClientId(Placeholder::CLIENT.number()), slot: 0, sequence }
}

fn caller() -> Credentials {
    Credentials { uid: 1000, gid: 100, groups: vec![4].into() }
}

fn create(sequence: u64, name: &str) -> Vec<u8> {
    let (request, directory, name) = (id(sequence), file(0), name.into());
    let (permissions, flags, open) = (0o666, OpenFlags::READ_WRITE, OpenId(sequence));
    by(0, Create { request, caller: caller(), directory, name, permissions, flags, open })
}

fn names() -> Vec<Vec<u8>> {
    let directory = file(0);
    let make = |sequence, name: &str, node| {
        by(0, Make { request: id(sequence), caller: caller(), directory, name: name.into(), node })
    };
    let rename = |sequence, name: &str, new_name: &str, mode| {
        let (request, name, new_name) = (id(sequence), name.into(), new_name.into());
        let new_directory = file(2);
        by(0, Move { request, caller: caller(), directory, name, new_directory, new_name, mode })
    };
    let delete = |sequence, name: &str, removal| {
        let (request, name) = (id(sequence), name.into());
        by(0, Delete { request, caller: caller(), directory, name, removal })
    };
    vec![
        create(1, "f"),
        make(2, "d", Node::Directory { permissions: 0o755 }),
        make(3, "s", Node::Symlink { target: "f".into() }),
        make(4, "e", Node::Directory { permissions: 0o700 }),
        make(5, "p", Node::Special { mode: Mode::new(FileKind::Fifo, 0o600), device: 0 }),
        make(6, "h", Node::Link { inode: file(1) }),
        by(0, Lookup { caller: caller(), directory, name: "s".into() }),
        by(0, Query { caller: caller(), inode: file(3), question: Question::Target }),
        rename(7, "f", "g", RenameMode::NoReplace),
        rename(8, "p", "g", RenameMode::Exchange),
        by(0, List { caller: caller(), directory, after: Cookie::START, limit: 9 }),
        delete(9, "h", Removal::NonDirectory),
        delete(10, "e", Removal::Directory),
    ]
}

fn contents() -> Vec<Vec<u8>> {
    let (inode, open, at) = (file(1), OpenId(1), Time { seconds: 1 << 31, nanoseconds: 5 });
    let change = |sequence, inode, open, changes| {
        by(0, Change { request: id(sequence), caller: caller(), inode, open, changes })
    };
    let (permissions, modified) = (Some(0o640), Some(NewTime::At(at)));
    let sizing = Changes { size: Some(10), permissions, modified, ..Changes::default() };
    let layout = Some(NewLayout::Own(Layout::default_in(1)));
    let (revision, set_id, capability) = (Revision(0), SetId::Clear, Text::default());
    let report = Wrote { inode, end: 9 << 20, revision, at, set_id, capability };
    let (name, value, mode) = ("user.a".into(), Some(vec![1]), XattrMode::Create);
    let (directory, node) = (file(0), Node::Directory { permissions: 0o755 });
    let flags = OpenFlags::READ_WRITE | OpenFlags::TRUNCATE;
    vec![
        create(1, "f"),
        by(0, report.clone()),
        by(0, Grow { report }),
        change(2, inode, Some(open), sizing),
        by(0, SetXattr { request: id(3), caller: caller(), inode, name, value, mode }),
        by(0, Query { caller: caller(), inode, question: Question::XattrNames }),
        by(0, Make { request: id(4), caller: caller(), directory, name: "d".into(), node }),
        change(5, file(2), None, Changes { layout, ..Changes::default() }),
        by(0, Query { caller: caller(), inode: file(2), question: Question::Layout }),
        by(1, Open { request: id(1), caller: caller(), inode, flags, open }),
        by(0, Close { open, closing: Closing::WritesFailed }),
        encode(&(0u8, WithPasses(Request::from(Stat { inode }), vec![Pass { inode, mark: 1 }]))),
        by(0, Measure { inode }),
    ]
}

fn locks() -> Vec<Vec<u8>> {
    let (inode, open, flags) = (file(1), OpenId(1), OpenFlags::READ_WRITE);
    let owner = LockOwner { family: LockFamily::Record, id: 1 };
    let lock = FileLock { start: 5, end: 50, ..FileLock::whole(owner, LockMode::Exclusive) };
    let (client, claim) = (ClientId(Placeholder::CLIENT.number()), Claim { open, lock });
    let (files, capabilities) = (vec![Held { open, inode, flags }].into(), Short::default());
    vec![
        by(0, Resume { client, connection: 1 }),
        by(0, Settle {}),
        create(1, "f"),
        by(0, SetLock { inode, claim, ticket: Some(Ticket(1)) }),
        by(0, Relock { inode, claims: Claims::default().with(claim) }),
        by(1, Resume { client, connection: 1 }),
        by(1, Reopen { files, capabilities }),
        by(1, Settle {}),
        by(1, TestLock { inode, lock }),
        by(0, Unlock { inode, owner, start: 10, end: 20 }),
        by(1, Withdraw { inode, ticket: Ticket(1) }),
        by(0, Listen { renew: true }),
    ]
}
