//! Messages of every shape.

use bytes::Bytes;
use penstock_runtime::{PAGE_BYTES, POISON};
use penstock_transport::{Error, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Message, Payload};

use crate::rig::{BULK, KIB, PLAIN, Rig, Server, assert_echoes, message, noise};

/// Lengths at which some fabric changes its ways: look-ahead, inline data, the small head, the
/// longest SEND, the receive buffer, and the pool's units.
const BOUNDARIES: [usize; 9] = [117, 218, 234, 4096, 8120, 8128, 8192, 64 * KIB, 256 * KIB];

pub async fn messages_of_every_size_arrive_intact(rig: &Rig) {
    let pool = rig.server.pool.clone();
    let listener = rig.server.listen(Server::new(async move |call: Message| {
        if let [payload] = call.payload.segments() {
            assert!(pool.contains(payload) && payload.as_ptr().addr() % PAGE_BYTES == 0);
            let padding = pool.whole_pages(payload).unwrap().split_off(payload.len());
            assert!(!padding.windows(POISON.len()).any(|bytes| bytes == POISON));
        } else {
            assert!(call.payload.is_empty());
        }
        Ok(call)
    }));
    let channel = rig.client.connect(&listener).await;
    let around = BOUNDARIES.into_iter().flat_map(|len| [len - 1, len, len + 1]);
    for len in [1, 2].into_iter().chain(around) {
        let data = noise(len, len);
        assert_echoes(&*channel, message(PLAIN, len, Bytes::new())).await;
        assert_echoes(&*channel, message(BULK, len, noise(0, 4096))).await;
        assert_echoes(&*channel, message(BULK, 8, rig.client.pooled(&data))).await;
        assert_echoes(&*channel, message(BULK, 1, data)).await;
    }
    assert_echoes(&*channel, message(BULK, 1, Bytes::new())).await;
    assert_echoes(&*channel, message(PLAIN, MAX_HEAD_BYTES, Bytes::new())).await;
    assert_echoes(&*channel, message(BULK, MAX_HEAD_BYTES, noise(0, MAX_PAYLOAD_BYTES))).await;
}

pub async fn payloads_of_thousands_of_segments_arrive_intact(rig: &Rig) {
    let listener = rig.server.listen(Server::new(async |call: Message| {
        let segment_bytes = call.head.len();
        let payload = shred(&call.payload.clone().into_bytes(), segment_bytes);
        Ok(call.with_payload(payload))
    }));
    let channel = rig.client.connect(&listener).await;
    for (segments, segment_bytes) in [(15, 9), (16, 9), (3000, 2), (240, 99), (241, 99), (3000, 99)]
    {
        let data = rig.client.pooled(&noise(segments, segments * segment_bytes));
        assert_echoes(&*channel, message(BULK, segment_bytes, shred(&data, segment_bytes))).await;
    }
}

/// Cuts `data` up, and moves every third piece out of the pool.
fn shred(data: &Bytes, segment_bytes: usize) -> Payload {
    let pieces = data.chunks(segment_bytes).enumerate();
    pieces
        .map(|(index, piece)| match index % 3 {
            0 => Bytes::copy_from_slice(piece),
            _ => data.slice_ref(piece),
        })
        .collect()
}

pub async fn a_message_over_the_limits_is_refused_unsent(rig: &Rig) {
    let listener = rig.server.listen(Server::echo());
    let channel = rig.client.connect(&listener).await;
    for refused in [
        message(PLAIN, MAX_HEAD_BYTES + 1, Bytes::new()),
        message(BULK, 1, noise(0, MAX_PAYLOAD_BYTES + 1)),
        message(PLAIN, 1, noise(0, 1)),
    ] {
        let outcome = channel.call(refused.into()).await.map(drop);
        assert!(matches!(outcome, Err(Error::TooLarge { .. })), "{outcome:?}");
    }
    assert_echoes(&*channel, message(PLAIN, 1, Bytes::new())).await;
}
