//! Golden vectors, written out from `docs/liop.md`, and seeded properties.

use std::fmt::Debug;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use penstock_transport::wire::{Errno, Text};
use penstock_transport::{MAX_PAYLOAD_BYTES, Message};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::*;

const FID: Fid = Fid { file: 0x0102, object: 3, generation: 4 };
const FID_HEX: &str = "0201000000000000 03000000 04000000";

pub fn errno() -> impl Strategy<Value = Errno> {
    any::<u32>().prop_map(Errno)
}

pub fn text() -> impl Strategy<Value = Text> {
    any::<Vec<u8>>().prop_map(Text::from)
}

#[track_caller]
fn golden<T: BorshSerialize + BorshDeserialize + PartialEq + Debug>(value: T, hex: &str) {
    let hex = hex.replace("FID", FID_HEX).replace([' ', '\n'], "");
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let bytes: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();
    assert_eq!(borsh::to_vec(&value).unwrap(), bytes);
    assert_eq!(borsh::from_slice::<T>(&bytes).unwrap(), value);
}

#[test]
fn version_1_matches_its_vectors() {
    use v1::{Reply, Request};
    let (fsname, fid, credentials) = (|| Text::from("fs"), FID, v1::Credentials { uid: 5, gid: 6 });
    golden(Request::Status { fsname: fsname(), flags: 1 }, "50 0200 6673 0100000000000000");
    golden(
        Request::Read { fsname: fsname(), fid, credentials, offset: 7, length: 8 },
        "52 0200 6673 FID 05000000 06000000 0700000000000000 08000000",
    );
    golden(
        Request::Write { fsname: fsname(), fid, credentials, offset: 7, data: b"hi".into() },
        "54 0200 6673 FID 05000000 06000000 0700000000000000 02000000 6869",
    );
    golden(Request::Release { fsname: fsname(), fid, is_read: 1 }, "56 0200 6673 FID 0100");
    golden(Request::GetFid { fsname: fsname(), path: "/a".into() }, "58 0200 6673 0200 2f61");

    golden(Reply::Error(Errno::ENOENT), "07 02000000");
    golden(Reply::Status { status: 0 }, "51 00000000");
    golden(
        Reply::Read { status: v1::ERRHOLE, eof_reached: 0, hole_offset: 8192, data: b"hi".into() },
        "53 e9030000 00000000 0020000000000000 02000000 6869",
    );
    golden(Reply::Write { written_length: 2, status: 0 }, "55 02000000 00000000");
    golden(Reply::Release { status: 0 }, "57 00000000");
    golden(Reply::GetFid(FID), "59 FID");
}

#[test]
fn version_2_messages_match_their_vectors() {
    let envelope = Envelope {
        epoch: Epoch(9),
        request: RequestId { client: 0xaa, sequence: 1 },
        time_us: 5,
        is_retry: false,
        capability: Vec::new(),
        pool: PoolId(2),
        object: ObjectName::named("o"),
        snapshots: Snapshots::default(),
        consistency: Consistency::default(),
    };
    let write = Operation::mutate([]).write(16, "123456789".into()).only_if(Guard::Exists);
    golden(
        V2Request::Operate { envelope, guards: write.guards, steps: write.steps },
        "c0 0900000000000000 aa00000000000000 0100000000000000 0500000000000000 00
         00000000 02000000  01 01000000 6f  00 00000000  00 00  01000000 00
         01 01000000  01 1000000000000000 09000000 01000000 839206e3",
    );
    let version = Version { epoch: Epoch(9), number: 5 };
    let operated = |progress| V2Reply::Operated {
        version,
        time_us: 6,
        appended_at: Some(7),
        progress,
        answers: Vec::new(),
    };
    golden(
        operated(None),
        "c1 0900000000000000 0500000000000000 0600000000000000 01 0700000000000000 00 00000000",
    );
    golden(
        Consistency { acknowledge: Acknowledge::AllHolders, after: Some(version) },
        "01 01 0900000000000000 0500000000000000",
    );
    let (last_update, last_commit) = (version, Version { number: 4, ..version });
    let progress = Progress { group: 3, groups: 8, last_update, last_commit, is_everywhere: false };
    golden(
        progress,
        "03000000 08000000 0900000000000000 0500000000000000 0900000000000000 0400000000000000 00",
    );
    let longest = borsh::object_length(&operated(Some(progress))).unwrap();
    assert!(longest <= Operation::mutate([]).reply_bound().0);
    let (from, capability) = (Some(ObjectName::File(FID)), vec![0xcc]);
    golden(
        V2Request::List(ListingRequest {
            epoch: Epoch(9),
            capability,
            pool: PoolId(2),
            group: 3,
            from,
            until: None,
        }),
        "c2 0900000000000000 01000000 cc 02000000 03000000 01 00 FID 00",
    );
    let objects = vec![(ObjectName::named("o"), Stat { size: 1, version })];
    golden(
        V2Reply::Listed(Listing { objects, next: None }),
        "c3 01000000 01 01000000 6f 0100000000000000 0900000000000000 0500000000000000 00",
    );
    golden(V2Reply::Refused(Errno::ENOSPC.into()), "c5 00 1c000000");
    golden(V2Reply::Refused(Refusal::Misdirected(Epoch(9))), "c5 01 0900000000000000");
    golden(V2Reply::Refused(Refusal::Unavailable), "c5 02");
    golden(V2Reply::Refused(Refusal::InDoubt), "c5 03");
    let (epoch, pool, depth, capability) = (Epoch(9), PoolId(2), Depth::Deep, Vec::new());
    golden(
        V2Request::Scrub(ScrubRequest { epoch, capability, pool, group: 3, depth, from: None }),
        "c6 0900000000000000 00000000 02000000 03000000 01 00",
    );
    let tally = ScrubTally { objects: 1, bytes: 2, repaired: 3, unrepairable: 4 };
    golden(
        V2Reply::Scrubbed(Scrubbed { tally, next: None }),
        "c7 0100000000000000 0200000000000000 0300000000000000 0400000000000000 00",
    );
}

#[test]
fn version_2_steps_match_their_vectors() {
    let (space, k, v) = (Space::Pairs, || b"k".to_vec(), || b"v".to_vec());
    golden(Guard::Absent, "01");
    golden(
        Guard::VersionIs(Version { epoch: Epoch(1), number: 2 }),
        "02 0100000000000000 0200000000000000",
    );
    golden(
        Guard::ValueIs { space: Space::Attributes, key: k(), value: None },
        "03 00 01000000 6b 00",
    );
    golden(Guard::ValueAtMost { space, key: k(), value: v() }, "04 01 01000000 6b 01000000 76");
    golden(Guard::DataIs { offset: 1, data: v() }, "05 0100000000000000 01000000 76");
    golden(Guard::Encrypted, "06");
    golden(crate::Tail::at(17).mutation(), "06 00 04000000 7461696c 08000000 ffffffffffffffee");

    golden(Mutation::Create, "00");
    golden(Mutation::Append { len: 1, checksums: vec![2] }, "02 01000000 01000000 02000000");
    golden(Mutation::Punch { offset: 1, len: 2 }, "03 0100000000000000 0200000000000000");
    golden(Mutation::Truncate { size: 1 }, "04 0100000000000000");
    golden(Mutation::Remove, "05");
    golden(Mutation::Set { space, key: k(), value: v() }, "06 01 01000000 6b 01000000 76");
    golden(Mutation::Unset { space, key: k() }, "07 01 01000000 6b");
    golden(
        Mutation::UnsetRange { space, from: k(), until: Some(v()) },
        "08 01 01000000 6b 01 01000000 76",
    );

    golden(Steps::Queries(vec![Query::Stat]), "00 01000000 00");
    golden(Query::Read { offset: 1, len: 2 }, "01 0100000000000000 02000000");
    golden(Query::Get { space, key: k(), max_bytes: 2 }, "02 01 01000000 6b 02000000");
    golden(
        Query::Scan { space, from: k(), until: None, max_pairs: 1, max_bytes: 2 },
        "03 01 01000000 6b 00 01000000 02000000",
    );
    golden(Query::Map { offset: 1, len: 2 }, "04 0100000000000000 02000000");

    golden(Answer::Stat(None), "00 00");
    golden(
        Answer::Read { runs: vec![Run::Data(1), Run::Hole(2)], checksum: 3 },
        "01 02000000 00 01000000 01 02000000 03000000",
    );
    golden(Answer::Value(Some(v())), "02 01 01000000 76");
    golden(
        Answer::Pairs { pairs: vec![(k(), v())], more: true },
        "03 01000000 01000000 6b 01000000 76 01",
    );
    golden(
        Answer::Map(vec![1..2, 3..4]),
        "04 02000000 0100000000000000 0200000000000000 0300000000000000 0400000000000000",
    );
}

#[test]
fn placement_hashes_never_change() {
    assert_eq!(ObjectName::named("o").placement_hash(), 0x167d_d127);
    assert_eq!(ObjectName::File(FID).placement_hash(), 0xc676_86b3);
}

#[test]
fn each_limit_has_its_error() {
    let set = |key: usize, value: usize| Mutation::Set {
        space: Space::Pairs,
        key: vec![0; key],
        value: vec![0; value],
    };
    let write = |offset, len| Operation::mutate([]).write(offset, vec![0; len].into());
    let read = Query::Read { offset: 0, len: MAX_PAYLOAD_BYTES as u32 };
    let cases = [
        (Operation::mutate([set(MAX_KEY_BYTES, MAX_VALUE_BYTES)]), Ok(())),
        (write(MAX_OBJECT_BYTES - MAX_PAYLOAD_BYTES as u64, MAX_PAYLOAD_BYTES), Ok(())),
        (Operation::query([read.clone()]), Ok(())),
        (Operation::mutate([]), Err(Errno::EINVAL)),
        (Operation::mutate([set(MAX_KEY_BYTES + 1, 0)]), Err(Errno::ENAMETOOLONG)),
        (Operation::mutate([set(1, MAX_VALUE_BYTES + 1)]), Err(Errno::E2BIG)),
        (Operation::mutate(vec![set(1, MAX_VALUE_BYTES); 2]), Err(Errno::E2BIG)),
        (Operation::mutate(vec![Mutation::Create; MAX_STEPS + 1]), Err(Errno::E2BIG)),
        (write(u64::MAX, 1), Err(Errno::EFBIG)),
        (write(0, MAX_PAYLOAD_BYTES + 1), Err(Errno::E2BIG)),
        (Operation::query([read.clone(), read]), Err(Errno::E2BIG)),
    ];
    for (index, (operation, expected)) in cases.into_iter().enumerate() {
        assert_eq!(operation.check(), expected, "case {index}");
    }
}

#[test]
fn a_read_is_trusted_only_with_its_checksum_and_its_holes_are_zeroes() {
    let steps = Steps::Queries(vec![Query::Read { offset: 0, len: 11 }]);
    let answers = vec![Answer::Read {
        runs: vec![Run::Data(4), Run::Hole(2), Run::Data(5)],
        checksum: 0xe306_9283,
    }];
    let outcome = |data: &'static str| Outcome {
        answers: answers.clone(),
        payload: Bytes::from(data).into(),
        ..Outcome::default()
    };
    assert!(outcome("123456789").answers(&steps));
    assert_eq!(outcome("123456789").reads().next().unwrap().into_bytes(), "1234\x00\x0056789");
    assert!(!outcome("123456780").answers(&steps));
    assert!(!outcome("1234").answers(&steps));
}

fn survives<T: BorshSerialize + BorshDeserialize + PartialEq + Debug>(
    value: &T,
    cut: prop::sample::Index,
) {
    let mut message = Message::encode(value).unwrap();
    assert_eq!(&message.decode::<T>().unwrap(), value);
    message.head.truncate(cut.index(message.head.len()));
    assert!(message.decode::<T>().is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn messages_survive_the_wire_unless_cut_short(a: v1::Request, b: v1::Reply, c: V2Request, d: V2Reply, cut: prop::sample::Index) {
        survives(&a, cut);
        survives(&b, cut);
        survives(&c, cut);
        survives(&d, cut);
    }

    #[test]
    fn an_altered_request_is_refused_or_decodes_to_what_was_sent(request: V2Request, at: prop::sample::Index, byte: u8) {
        let mut bytes = borsh::to_vec(&request).unwrap();
        *at.get_mut(&mut bytes) = byte;
        if let Ok(decoded) = borsh::from_slice::<V2Request>(&bytes) {
            prop_assert_eq!(borsh::to_vec(&decoded).unwrap(), bytes);
        }
    }

    #[test]
    fn sort_keys_keep_names_and_their_order(a: ObjectName, b: ObjectName) {
        prop_assert_eq!(a.sort_key().cmp(&b.sort_key()), a.cmp(&b));
        prop_assert_eq!(ObjectName::from_sort_key(&a.sort_key()), Some(a));
    }

    #[test]
    fn vectored_data_splits_as_it_was_joined_and_a_flipped_bit_is_caught(lens in prop::collection::vec(0..9000usize, 1..5), at: prop::sample::Index) {
        let data: Vec<Bytes> = lens.iter().map(|&len| vec![len as u8; len].into()).collect();
        let operation = data.iter().cloned().fold(Operation::mutate([]), Operation::append).append("end".into());
        let Steps::Mutations(mutations) = &operation.steps else { unreachable!() };
        let payload = operation.payload.into_bytes();
        prop_assert_eq!(&Mutation::split_payload(mutations, &payload).unwrap()[..data.len()], data);
        prop_assert_eq!(Mutation::split_payload(mutations, &payload.slice(..at.index(payload.len()))), Err(Errno::EINVAL));
        let mut damaged = payload.to_vec();
        *damaged.last_mut().unwrap() ^= 1;
        prop_assert_eq!(Mutation::split_payload(mutations, &damaged.into()), Err(Errno::EBADMSG));
    }
}
