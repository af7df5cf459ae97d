//! How a shard divides its buffer pool.
//!
//! A client's write keeps its buffer until the replicas have found buffers for it. If both came
//! from one pool, two OSDs full of clients' writes would wait for each other for ever. So each
//! stage that waits for a later one has a part of its own.

use penstock_runtime::Pool;

const RELAY_BYTES: usize = 4608 << 10;
const REPLY_BYTES: usize = 3584 << 10;
/// Of its part, the store sets no more than this aside for the log and checkpoints.
const STORE_OWN_BYTES: usize = 6 << 20;

#[derive(Clone, Debug)]
pub struct Buffers {
    pub whole: Pool,
    /// For the transport's own use.
    pub network: Pool,
    /// LIOP 1 requests, which wait for clients' buffers on the primary, and gathered reads, which
    /// wait for the store's.
    pub(crate) relay: Pool,
    /// Replies with long heads.
    pub(crate) replies: Pool,
    pub(crate) clients: Pool,
    pub(crate) replicas: Pool,
    pub(crate) store: Pool,
}

impl Buffers {
    /// Divides a fresh pool of at least 64 MiB.
    pub fn divide(whole: Pool) -> Self {
        let eighth = whole.bytes() / 8;
        let network = whole.carve(eighth);
        let relay = whole.carve(RELAY_BYTES);
        let replies = whole.carve(REPLY_BYTES);
        let clients = whole.carve(Self::client_bytes(whole.bytes()));
        let replicas = whole.carve(2 * eighth);
        let store = whole.carve(whole.free_bytes());
        Self { whole, network, relay, replies, clients, replicas, store }
    }

    /// What the data of reads can count on.
    pub(crate) fn read_bytes(&self) -> usize {
        self.store.bytes() - STORE_OWN_BYTES
    }

    /// What reads of coded pools may hold of the clients' part. The rest is always there for writes.
    pub(crate) fn coded_read_bytes(&self) -> usize {
        self.clients.bytes() / 4 * 3
    }

    /// The most data that a primary with such a pool has in flight.
    pub(crate) fn client_bytes(pool_bytes: usize) -> usize {
        pool_bytes / 4
    }
}
