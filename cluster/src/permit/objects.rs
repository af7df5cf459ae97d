//! Which objects a key reaches.

use penstock_auth::{Access, Rights};
use penstock_liop::{
    Envelope, Listing, ListingRequest, ObjectName, Operation, Outcome, PoolId, Refusal,
    ScrubRequest, Scrubbed, Server, Steps, v1,
};
use penstock_transport::Peer;
use penstock_transport::wire::Errno;

use crate::remains::owner;

/// A LIOP server as far as one peer may use it. The rest gets `EACCES`.
pub struct Permitted<'a, S> {
    pub server: &'a S,
    pub peer: &'a Peer,
}

impl<S: Server> Server for Permitted<'_, S> {
    async fn operate(&self, envelope: Envelope, operation: Operation) -> Result<Outcome, Refusal> {
        let needed = match operation.steps {
            Steps::Queries(_) => Access::Read,
            Steps::Mutations(_) => Access::Write,
        };
        require(access(self.peer.rights(), envelope.pool, &envelope.object) >= Some(needed))?;
        self.server.operate(envelope, operation).await
    }

    async fn list(&self, request: ListingRequest) -> Result<Listing, Refusal> {
        let (rights, pool) = (self.peer.rights(), request.pool);
        require(may_list(rights, pool))?;
        let mut listing = self.server.list(request).await?;
        listing.objects.retain(|(object, _)| access(rights, pool, object).is_some());
        Ok(listing)
    }

    async fn scrub(&self, request: ScrubRequest) -> Result<Scrubbed, Refusal> {
        require(self.peer.rights().grants().is_none())?;
        self.server.scrub(request).await
    }

    /// Version 1 is carried out with the server's own rights.
    async fn serve_v1(&self, request: v1::Request) -> Result<v1::Reply, Errno> {
        require(self.peer.rights().grants().is_none())?;
        self.server.serve_v1(request).await
    }
}

/// What the rights allow on one object. Those of a dataset go by the dataset, in any pool.
fn access(rights: &Rights, pool: PoolId, object: &ObjectName) -> Option<Access> {
    if rights.grants().is_none() {
        return Some(Access::Write);
    }
    match (owner(object), object) {
        (None, _) => rights.on_pool(pool.0),
        (Some(dataset), ObjectName::File(_)) => rights.on_dataset(dataset.0),
        (Some(dataset), ObjectName::Named(_)) => {
            rights.on_dataset(dataset.0).filter(|&access| access == Access::Serve)
        }
    }
}

/// Whether they allow a listing of the pool, from which what they cannot read is then left out.
fn may_list(rights: &Rights, pool: PoolId) -> bool {
    let mut datasets = rights.grants().into_iter().flat_map(|grants| grants.datasets.values());
    rights.on_pool(pool.0).is_some() || datasets.any(|&access| access == Access::Serve)
}

fn require(is_allowed: bool) -> Result<(), Errno> {
    is_allowed.then_some(()).ok_or(Errno::EACCES)
}
