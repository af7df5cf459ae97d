//! A reply in either dialect of 9P, and the arithmetic that a client does on what it says.

use std::hint::black_box;

use penstock_p9p::message::Reply;
use penstock_p9p::plain::{DirectoryEntry, HandleQid, Packed, Qid, Status};
use penstock_p9p::*;

use crate::Outcome;
use crate::input::{decode_exactly, encode};

pub fn seeds() -> Vec<Vec<u8>> {
    let time = Time { seconds: 1 << 30, nanoseconds: 1 };
    let attributes = Attributes {
        inode: FilesystemId(1).root(),
        generation: 1,
        mode: Mode::new(FileKind::File, 0o644),
        uid: 1,
        gid: 2,
        links: 1,
        device: 0,
        size: 9 << 20,
        accessed: time,
        modified: time,
        changed: time,
        revision: Revision(3),
        block_bytes: 4096,
        fragments: 3,
    };
    let (layout, cookie, name) = (Layout::default_in(1), Cookie::of(b"a"), Text::from("a"));
    let qid = Status::<HandleQid>::from(attributes).qid;
    let entries = vec![Entry { cookie, attributes, name: name.clone() }].into();
    let notices = vec![Notice::Turn(Ticket(1)), Notice::Recall(attributes.inode)].into();
    let replies = [
        Reply::Error(Errno::ENOENT),
        Reply::Open(Opened { attributes, layout, capability: "signed".into() }),
        Reply::List(Listing { entries, is_last: true }),
        Reply::GetAttr(attributes.into()),
        Reply::ReadDir(Packed(vec![DirectoryEntry { qid, cookie, kind: 8, name }])),
        Reply::Listen(News { is_renewed: true, notices }),
    ];
    let pass = Pass { inode: attributes.inode, mark: 1 };
    replies.map(|reply| encode(&WithPasses(reply, vec![pass]))).into()
}

pub fn run(input: &[u8]) -> Outcome {
    let _ = decode_exactly::<Reply<Qid>>(input);
    match decode_exactly::<WithPasses<Reply<HandleQid>>>(input)?.0 {
        Reply::Error(errno) => drop(errno.to_string()),
        Reply::Open(opened) => stripe(opened.layout, opened.attributes.size),
        Reply::List(listing) => listing.entries.iter().for_each(|entry| {
            let fragments = entry.attributes.fragments();
            black_box((fragments.district_of(entry.cookie), fragments.end_of(entry.cookie)));
            black_box(Status::<Qid>::from(entry.attributes));
        }),
        _ => {}
    }
    Ok(())
}

/// The object that has a file's last byte says how long the file is.
fn stripe(layout: Layout, size: u64) {
    let size = size.clamp(1, layout.max_file_bytes());
    let last = layout.extents(size - 1..size).next().expect("a byte lies in an object");
    assert!(last.object < layout.object_count(size));
    assert_eq!(layout.object_bytes(last.object, size), last.object_offset + 1);
    assert_eq!(layout.file_bytes(last.object, last.object_offset + 1), size);
}
