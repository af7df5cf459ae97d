//! Which verbs carry which messages, and what is copied.

use penstock_runtime::Counter;
use penstock_transport::{Channel, Message};

use super::over_rdma;
use crate::rig::{BULK, KIB, MIB, Server, assert_echoes, message, noise};

const COUNTERS: [&str; 7] = [
    "rdma_sends",
    "rdma_inline_sends",
    "rdma_reads",
    "rdma_read_bytes",
    "rdma_writes",
    "rdma_write_bytes",
    "payload_bytes_copied",
];

/// What one echo adds to the counters, at both ends together.
async fn cost(channel: &dyn Channel, message: Message) -> [usize; 7] {
    let before = COUNTERS.map(|name| Counter(name).get());
    assert_echoes(channel, message).await;
    std::array::from_fn(|index| (Counter(COUNTERS[index]).get() - before[index]) as usize)
}

#[test]
fn each_size_takes_its_verbs_and_pooled_payloads_are_never_copied() {
    over_rdma(async |rig| {
        let listener = rig.server.listen(Server::echo());
        let channel = &*rig.client.connect(&listener).await;
        let pooled = |len| message(BULK, 100, rig.client.pooled(&noise(0, len)));
        let foreign = |len| message(BULK, 100, noise(0, len));
        // The first call follows the offer of a pulse.
        cost(channel, pooled(0)).await;
        assert_eq!(cost(channel, pooled(0)).await, [2, 2, 0, 0, 0, 0, 0]);
        assert_eq!(cost(channel, pooled(4 * KIB)).await, [2, 0, 0, 0, 0, 0, 0]);
        assert_eq!(cost(channel, pooled(MIB)).await, [2, 2, 1, MIB, 1, MIB, 0]);
        assert_eq!(cost(channel, foreign(4 * KIB)).await, [2, 0, 0, 0, 0, 0, 4 * KIB]);
        assert_eq!(cost(channel, foreign(MIB)).await, [2, 2, 1, MIB, 1, MIB, MIB]);
    });
}
