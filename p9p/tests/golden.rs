//! Every message, byte for byte, written out from the specifications. The transport puts
//! `size[4]` before these bytes and `tag[2]` after the first.

use std::fmt::Debug;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_p9p::message::*;
use penstock_p9p::plain::*;
use penstock_p9p::*;

const A: Fid = Fid(1);
const B: Fid = Fid(2);
const QID: Qid = Qid { kind: 0x80, version: 3, path: 0x0405 };
const QID_HEX: &str = "80 03000000 0504000000000000";
const INODE: Inode = Inode(0x0001_0000_0000_0009);
const INODE_HEX: &str = "0900000000000100";
const REQUEST: RequestId = RequestId { client: ClientId(0xc1), slot: 2, sequence: 3 };
const CALLER_HEX: &str = "e8030000 64000000 0100 07000000";
const LAYOUT_HEX: &str = "02000000 00004000 01000000 00004000";
const TIMES_HEX: &str = "0100000000000000 0200000000000000 0300000000000000 0400000000000000";
const FILE: Attributes = Attributes {
    inode: INODE,
    generation: 6,
    mode: Mode(0o100644),
    uid: 1000,
    gid: 100,
    links: 1,
    device: 0x0b,
    size: 513,
    accessed: time(1, 2),
    modified: time(3, 4),
    changed: time(-1, 6),
    revision: Revision(7),
    block_bytes: 1 << 20,
    fragments: 1,
};
const SPACE: Space = Space {
    magic: 1,
    block_bytes: 2,
    blocks: 3,
    free_blocks: 4,
    available_blocks: 5,
    files: 6,
    free_files: 7,
    id: 8,
    max_name_bytes: 255,
};
const SPACE_HEX: &str = "01000000 02000000 0300000000000000 0400000000000000 0500000000000000 \
                         0600000000000000 0700000000000000 0800000000000000 ff000000";

const fn time(seconds: i64, nanoseconds: u64) -> Time {
    Time { seconds, nanoseconds }
}

fn x() -> Text {
    "x".into()
}

fn yz() -> Text {
    "yz".into()
}

fn caller() -> Credentials {
    Credentials { groups: vec![7].into(), ..Credentials::new(1000, 100) }
}

/// `hex` may name the values above, as in `QID`.
#[track_caller]
fn pin<T: BorshSerialize + BorshDeserialize + Eq + Debug>(kind: u8, message: T, hex: &str) {
    let hex = [
        (
            "FILE",
            "INODE 06000000 a4810000 e8030000 64000000 01000000 0b00000000000000 \
                  0102000000000000 TIMES ffffffffffffffff 0600000000000000 0700000000000000 00001000 01",
        ),
        ("REQUEST", "c100000000000000 02 0300000000000000"),
        ("QID", QID_HEX),
        ("INODE", INODE_HEX),
        ("CALLER", CALLER_HEX),
        ("LAYOUT", LAYOUT_HEX),
        ("TIMES", TIMES_HEX),
        ("SPACE", SPACE_HEX),
        (" ", ""),
    ]
    .iter()
    .fold(hex.to_owned(), |hex, (name, value)| hex.replace(name, value));
    let body =
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
    let bytes = Vec::from_iter([kind].into_iter().chain(body));
    assert_eq!(borsh::to_vec(&message).unwrap(), bytes);
    assert_eq!(borsh::from_slice::<T>(&bytes).unwrap(), message);
}

#[track_caller]
fn t(kind: u8, call: impl Into<Request>, hex: &str) {
    pin(kind, call.into(), hex);
}

#[track_caller]
fn r(kind: u8, reply: Reply<Qid>, hex: &str) {
    pin(kind, reply, hex);
}

#[test]
#[rustfmt::skip]
fn session_and_fid_messages_are_as_9p_has_them() {
    let (version, hex) = (Text::from("9P2000.L"), "00200000 0800 3950323030302e4c");
    t(100, Version { message_bytes: 8192, version: version.clone() }, hex);
    r(101, Reply::Version(Terms { message_bytes: 8192, version }), hex);
    t(102, Auth { auth_fid: A, user: x(), tree: yz(), uid: 500 }, "01000000 010078 0200797a f4010000");
    r(103, Reply::Auth(QID), "QID");
    t(104, Attach { fid: A, auth_fid: Fid::NONE, user: x(), tree: yz(), uid: 500 }, "01000000 ffffffff 010078 0200797a f4010000");
    r(105, Reply::Attach(QID), "QID");
    r(7, Reply::Error(Errno::ENOENT), "02000000");
    t(108, Flush { old_tag: 0x0102 }, "0201");
    r(109, Reply::Flush(()), "");
    t(110, Walk { fid: A, new_fid: B, names: vec![x(), yz()].into() }, "01000000 02000000 0200 010078 0200797a");
    r(111, Reply::Walk(vec![QID, QID].into()), "0200 QID QID");
    t(116, Read { fid: A, offset: 5, bytes: 6 }, "01000000 0500000000000000 06000000");
    r(117, Reply::Read(vec![0xaa, 0xbb]), "02000000 aabb");
    t(118, Write { fid: A, offset: 5, data: vec![0xaa] }, "01000000 0500000000000000 01000000 aa");
    r(119, Reply::Write(1), "01000000");
    t(120, Clunk { fid: A }, "01000000");
    r(121, Reply::Clunk(()), "");
    t(122, Remove { fid: A }, "01000000");
    r(123, Reply::Remove(()), "");
}

#[test]
#[rustfmt::skip]
fn linux_messages_are_as_9p2000_l_has_them() {
    t(8, StatFs { fid: A }, "01000000");
    r(9, Reply::StatFs(SPACE), "SPACE");
    t(12, LOpen { fid: A, flags: OpenFlags::READ_WRITE | OpenFlags::TRUNCATE }, "01000000 02020000");
    r(13, Reply::LOpen(Ready { qid: QID, io_bytes: 4096 }), "QID 00100000");
    t(14, LCreate { fid: A, name: x(), flags: OpenFlags::EXCLUSIVE, mode: 0o644, gid: 9 }, "01000000 010078 80000000 a4010000 09000000");
    r(15, Reply::LCreate(Ready { qid: QID, io_bytes: 0 }), "QID 00000000");
    t(16, Symlink { directory: A, name: x(), target: yz(), gid: 9 }, "01000000 010078 0200797a 09000000");
    r(17, Reply::Symlink(QID), "QID");
    t(18, MkNod { directory: A, name: x(), mode: Mode::new(FileKind::CharacterDevice, 0o600), major: 4, minor: 5, gid: 9 }, "01000000 010078 80210000 04000000 05000000 09000000");
    r(19, Reply::MkNod(QID), "QID");
    t(20, Rename { fid: A, directory: B, name: x() }, "01000000 02000000 010078");
    r(21, Reply::Rename(()), "");
    t(22, ReadLink { fid: A }, "01000000");
    r(23, Reply::ReadLink(yz()), "0200797a");
    t(24, GetAttr { fid: A, mask: BASIC_STATUS }, "01000000 ff07000000000000");
    r(25, Reply::GetAttr(Status { born: time(8, 9), generation: 10, data_version: 11, ..FILE.into() }),
        "ff07000000000000 00 00000000 INODE a4810000 e8030000 64000000 0100000000000000 0b00000000000000 \
         0102000000000000 0000100000000000 0200000000000000 TIMES ffffffffffffffff 0600000000000000 \
         0800000000000000 0900000000000000 0a00000000000000 0b00000000000000");
    let new = NewStatus { valid: 0x41, mode: 0o755, uid: 6, gid: 7, size: 8, accessed: time(1, 2), modified: time(3, 4) };
    t(26, SetAttr { fid: A, new }, "01000000 41000000 ed010000 06000000 07000000 0800000000000000 TIMES");
    r(27, Reply::SetAttr(()), "");
    t(30, XattrWalk { fid: A, new_fid: B, name: x() }, "01000000 02000000 010078");
    r(31, Reply::XattrWalk(5), "0500000000000000");
    t(32, XattrCreate { fid: A, name: x(), bytes: 5, flags: 2 }, "01000000 010078 0500000000000000 02000000");
    r(33, Reply::XattrCreate(()), "");
    t(40, ReadDir { fid: A, after: Cookie(5), bytes: 6 }, "01000000 0500000000000000 06000000");
    let entry = |name| DirectoryEntry { qid: QID, cookie: Cookie(5), kind: 4, name };
    r(41, Reply::ReadDir(Packed(vec![entry(x()), entry(yz())])), "33000000 QID 0500000000000000 04 010078 QID 0500000000000000 04 0200797a");
    t(50, FSync { fid: A, data_only: 1 }, "01000000 01000000");
    r(51, Reply::FSync(()), "");
    let range = || LockRange { start: 5, length: 6, process: 7, client: x() };
    t(52, Lock { fid: A, kind: LockKind::Write, flags: 1, range: range() }, "01000000 01 01000000 0500000000000000 0600000000000000 07000000 010078");
    r(53, Reply::Lock(LockStatus::Blocked), "01");
    t(54, GetLock { fid: A, kind: LockKind::Read, range: range() }, "01000000 00 0500000000000000 0600000000000000 07000000 010078");
    r(55, Reply::GetLock(Obstacle { kind: LockKind::Unlock, range: range() }), "02 0500000000000000 0600000000000000 07000000 010078");
    t(70, Link { directory: A, fid: B, name: x() }, "01000000 02000000 010078");
    r(71, Reply::Link(()), "");
    t(72, MkDir { directory: A, name: x(), mode: 0o755, gid: 9 }, "01000000 010078 ed010000 09000000");
    r(73, Reply::MkDir(QID), "QID");
    t(74, RenameAt { directory: A, name: x(), new_directory: B, new_name: yz() }, "01000000 010078 02000000 0200797a");
    r(75, Reply::RenameAt(()), "");
    t(76, UnlinkAt { directory: A, name: x(), flags: REMOVE_DIRECTORY }, "01000000 010078 00020000");
    r(77, Reply::UnlinkAt(()), "");
}

#[test]
#[rustfmt::skip]
fn p9p_messages_are_as_the_manual_has_them() {
    let (request, directory, inode, open) = (REQUEST, INODE, INODE, OpenId(8));
    let layout = Layout::default_in(2);
    let opened = || Opened { attributes: FILE, layout, capability: x() };
    pin(105, Reply::Attach(HandleQid { qid: QID, handle: FILE.handle() }), "QID INODE 06000000");
    t(56, Join { filesystem: FilesystemId(2), district: District(3) }, "0200 03");
    r(57, Reply::Join(()), "");
    t(128, HWalk { fid: A, names: vec![x()].into() }, "01000000 0100 010078");
    r(129, Reply::HWalk(Located { handle: FILE.handle(), layout }), "INODE 06000000 LAYOUT");
    t(130, Lookup { caller: caller(), directory, name: x() }, "CALLER INODE 010078");
    r(131, Reply::Lookup(FILE), "FILE");
    t(132, Create { request, caller: caller(), directory, name: x(), permissions: 0o644, flags: OpenFlags::WRITE_ONLY, open }, "REQUEST CALLER INODE 010078 a4010000 01000000 0800000000000000");
    r(133, Reply::Create(opened()), "FILE LAYOUT 010078");
    for (node, hex) in [
        (Node::Directory { permissions: 0o755 }, "00 ed010000"),
        (Node::Symlink { target: yz() }, "01 0200797a"),
        (Node::Special { mode: Mode::new(FileKind::Fifo, 0o600), device: 5 }, "02 80110000 0500000000000000"),
        (Node::Link { inode }, "03 INODE"),
    ] {
        t(134, Make { request, caller: caller(), directory, name: x(), node }, &format!("REQUEST CALLER INODE 010078 {hex}"));
    }
    r(135, Reply::Make(FILE), "FILE");
    t(136, Delete { request, caller: caller(), directory, name: x(), removal: Removal::Directory }, "REQUEST CALLER INODE 010078 01");
    r(137, Reply::Delete(()), "");
    t(138, Move { request, caller: caller(), directory, name: x(), new_directory: Inode(5), new_name: yz(), mode: RenameMode::Exchange }, "REQUEST CALLER INODE 010078 0500000000000000 0200797a 02");
    r(139, Reply::Move(()), "");
    t(140, Stat { inode }, "INODE");
    r(141, Reply::Stat(FILE), "FILE");
    let changes = Changes { permissions: Some(0o644), uid: None, gid: Some(9), size: Some(5), accessed: Some(NewTime::Now), modified: Some(NewTime::At(time(1, 2))), layout: Some(NewLayout::Own(layout)) };
    t(142, Change { request, caller: caller(), inode, open: Some(open), changes },
        "REQUEST CALLER INODE 01 0800000000000000 01 a4010000 00 01 09000000 01 0500000000000000 01 00 \
         01 01 0100000000000000 0200000000000000 01 01 LAYOUT");
    r(143, Reply::Change(FILE), "FILE");
    t(144, Open { request, caller: caller(), inode, flags: OpenFlags::READ_WRITE, open }, "REQUEST CALLER INODE 02000000 0800000000000000");
    r(145, Reply::Open(opened()), "FILE LAYOUT 010078");
    t(146, Close { open, closing: Closing::WritesFailed }, "0800000000000000 01");
    r(147, Reply::Close(()), "");
    t(148, Reopen { files: vec![Held { open, inode, flags: OpenFlags::WRITE_ONLY }].into(), capabilities: Vec::new().into() }, "0100 0800000000000000 INODE 01000000 0000");
    r(149, Reply::Reopen(vec![open].into()), "0100 0800000000000000");
    t(150, List { caller: caller(), directory, after: Cookie(5), limit: 6 }, "CALLER INODE 0500000000000000 0600");
    r(151, Reply::List(Listing { entries: vec![Entry { cookie: Cookie(5), attributes: FILE, name: x() }].into(), is_last: true }), "0100 0500000000000000 FILE 010078 01");
    for (question, hex) in [(Question::Target, "00"), (Question::Xattr { name: x() }, "01 010078"), (Question::XattrNames, "02"), (Question::Layout, "03")] {
        t(152, Query { caller: caller(), inode, question }, &format!("CALLER INODE {hex}"));
    }
    r(153, Reply::Query(vec![0xaa]), "01000000 aa");
    for (origin, hex) in [(Origin::File, "00"), (Origin::Directory, "01"), (Origin::Ancestor { levels: 5 }, "02 0500"), (Origin::Default, "03")] {
        let answer = TracedLayout { layout, origin }.encode();
        let length = format!("{:02x}000000", answer.len());
        r(153, Reply::Query(answer), &format!("{length} LAYOUT {hex}"));
    }
    t(154, SetXattr { request, caller: caller(), inode, name: x(), value: Some(vec![0xaa]), mode: XattrMode::Create }, "REQUEST CALLER INODE 010078 01 01000000 aa 01");
    r(155, Reply::SetXattr(()), "");
    t(156, Wrote { inode, end: 5, revision: Revision(6), at: time(1, 2), set_id: SetId::Clear, capability: "".into() }, "INODE 0500000000000000 0600000000000000 0100000000000000 0200000000000000 01 0000");
    r(157, Reply::Wrote(FILE), "FILE");
    t(96, Grow { report: Wrote { inode, end: 5, revision: Revision(6), at: time(1, 2), set_id: SetId::Keep, capability: "".into() } }, "INODE 0500000000000000 0600000000000000 0100000000000000 0200000000000000 00 0000");
    r(97, Reply::Grow(FILE), "FILE");
    t(158, Measure { inode }, "INODE");
    r(159, Reply::Measure(SPACE), "SPACE");
}

#[test]
fn passes_fill_the_rest_of_a_message() {
    let pass = Pass { inode: INODE, mark: 5 };
    let stat = |passes| WithPasses(Request::from(Stat { inode: INODE }), passes);
    pin(140, stat(vec![]), "INODE");
    pin(140, stat(vec![pass; 2]), "INODE INODE 0500000000000000 INODE 0500000000000000");
    let whole = borsh::to_vec(&stat(vec![pass])).unwrap();
    assert!(borsh::from_slice::<WithPasses<Request>>(&whole[..whole.len() - 1]).is_err());
}

#[test]
#[rustfmt::skip]
fn lock_messages_are_as_the_manual_has_them() {
    let (inode, owner, ticket) = (INODE, LockOwner { family: LockFamily::Whole, id: 2 }, Ticket(6));
    let lock = FileLock { owner, process: 3, mode: LockMode::Exclusive, start: 4, end: 5 };
    let lock_hex = "01 0200000000000000 03000000 01 0400000000000000 0500000000000000";
    let claim = Claim { open: OpenId(8), lock };
    t(58, Resume { client: ClientId(0xc1), connection: 2 }, "c100000000000000 0200000000000000");
    r(59, Reply::Resume(()), "");
    t(60, Relock { inode, claims: Claims::default().with(claim) }, &format!("INODE 01000000 0800000000000000 {lock_hex}"));
    r(61, Reply::Relock(()), "");
    t(62, Settle {}, "");
    r(63, Reply::Settle(()), "");
    t(64, Listen { renew: true }, "01");
    r(65, Reply::Listen(News { is_renewed: true, notices: vec![Notice::Turn(ticket), Notice::Recall(inode)].into() }), "01 0200 00 0600000000000000 01 INODE");
    t(66, SetLock { inode, claim, ticket: Some(ticket) }, &format!("INODE 0800000000000000 {lock_hex} 01 0600000000000000"));
    r(67, Reply::SetLock(FILE), "FILE");
    t(68, Unlock { inode, owner, start: 4, end: 5 }, "INODE 01 0200000000000000 0400000000000000 0500000000000000");
    r(69, Reply::Unlock(()), "");
    t(90, TestLock { inode, lock }, &format!("INODE {lock_hex}"));
    r(91, Reply::TestLock(Some(Conflict { lock, is_local: false })), &format!("01 {lock_hex} 00"));
    t(92, Withdraw { inode, ticket }, "INODE 0600000000000000");
    t(94, Renew { capability: "x".into() }, "0100 78");
    r(95, Reply::Renew("x".into()), "0100 78");
    r(93, Reply::Withdraw(()), "");
}
