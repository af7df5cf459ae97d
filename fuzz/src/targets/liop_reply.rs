//! What a client makes of any reply to a LIOP query. The parts are its head and its payload.

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, ready};
use penstock_liop::{
    Answer, Envelope, ObjectName, Operation, Query, RequestId, Run, Space, Stat, V2Reply, Version,
    checksum, v1,
};
use penstock_transport::{Call, Channel, Error, Fabric, Message, Route};

use crate::Outcome;
use crate::input::{decode_exactly, encode, first_parts, join};
use crate::rigs::stage::message;

const READ_BYTES: u32 = 1 << 16;

pub fn seeds() -> Vec<Vec<u8>> {
    let version = Version::default();
    let answers = vec![
        Answer::Stat(Some(Stat { size: 9000, version })),
        Answer::Read { runs: vec![Run::Data(3), Run::Hole(8000), Run::Data(1)], checksum: 0 },
        Answer::Pairs { pairs: vec![(vec![1], vec![2, 3])], more: false },
    ];
    let reply =
        V2Reply::Operated { version, time_us: 1, appended_at: None, progress: None, answers };
    vec![join([encode(&reply), b"data".to_vec()])]
}

/// A checksum that is zero is computed.
pub fn run(input: &[u8]) -> Outcome {
    let [head, payload] = first_parts(input).map(Bytes::copy_from_slice);
    let _ = decode_exactly::<v1::Reply>(&head);
    let mut reply = decode_exactly(&head)?;
    if let V2Reply::Operated { answers, .. } = &mut reply
        && let Some(Answer::Read { checksum: stated @ 0, .. }) = answers.get_mut(1)
    {
        *stated = checksum(std::slice::from_ref(&payload));
    }
    let server = Canned(message(&encode(&reply)).with_payload(payload));
    let (space, from) = (Space::Pairs, Vec::new());
    let scan = Query::Scan { space, from, until: None, max_pairs: 9, max_bytes: 99 };
    let query = Operation::query([Query::Stat, Query::Read { offset: 0, len: READ_BYTES }, scan]);
    let calling = penstock_liop::call(&server, envelope(), &query);
    for read in calling.now_or_never().expect("the reply is at hand")?.reads() {
        let len = read.len();
        assert!(len <= READ_BYTES as usize, "a read has more than was asked for");
        assert_eq!(read.into_bytes().len(), len);
    }
    Ok(())
}

fn envelope() -> Envelope {
    Envelope {
        epoch: Default::default(),
        request: RequestId { client: 1, sequence: 1 },
        time_us: 0,
        is_retry: false,
        capability: Vec::new(),
        pool: Default::default(),
        object: ObjectName::named("object"),
        snapshots: Default::default(),
        consistency: Default::default(),
    }
}

/// A server with one answer.
struct Canned(Message);

impl Channel for Canned {
    fn call(&self, _: Call) -> LocalBoxFuture<'_, Result<Message, Error>> {
        Box::pin(ready(Ok(self.0.clone())))
    }

    fn close(&self) {}

    fn is_open(&self) -> bool {
        true
    }

    fn route(&self) -> Route {
        Route { fabric: Fabric::Memory, fallback_reason: None }
    }
}
