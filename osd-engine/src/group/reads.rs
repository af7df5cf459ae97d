//! The room that clients' reads hold, from when they need a buffer until their data has been taken.

use penstock_liop::Query;
use penstock_transport::{Account, Peer, Share, Shares};

use crate::buffers::Buffers;

/// One for each part of the pool that the data of reads is sent from.
pub struct Reads<T> {
    single: T,
    gathered: T,
    coded: T,
}

impl Reads<Shares> {
    pub fn new(buffers: &Buffers) -> Self {
        Self {
            single: Shares::up_to(&buffers.store, buffers.read_bytes()),
            gathered: Shares::new(&buffers.relay),
            coded: Shares::up_to(&buffers.clients, buffers.coded_read_bytes()),
        }
    }

    pub fn accounts(&self, peer: &Peer) -> Reads<Account> {
        let [single, gathered, coded] =
            [&self.single, &self.gathered, &self.coded].map(|shares| shares.account(peer));
        Reads { single, gathered, coded }
    }
}

impl Reads<Account> {
    /// Waits for a share of the part that these queries will draw on, if they read any data.
    pub async fn take(&self, queries: &[Query], is_coded: bool) -> Option<Share> {
        let mut lens = queries.iter().filter_map(|query| match query {
            Query::Read { len, .. } => Some(*len as usize),
            _ => None,
        });
        let bytes = lens.clone().reduce(|sum, len| sum + len)?;
        let account = match lens.nth(1) {
            _ if is_coded => &self.coded,
            Some(_) => &self.gathered,
            None => &self.single,
        };
        Some(account.take(bytes).await)
    }
}
