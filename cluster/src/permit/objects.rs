//! Which objects a key reaches.
//!
//! Those of a dataset go by the dataset, in any pool. A key that may serve it reaches them all.
//! Any other reaches only the files for which it shows a capability.

use penstock_auth::{Access, Capability, Rights};
use penstock_liop::{
    Envelope, Guard, Listing, ListingRequest, Mutation, ObjectName, Operation, Outcome, PoolId,
    Query, Refusal, ScrubRequest, Scrubbed, Server, Steps, Tail, v1,
};
use penstock_runtime::wall_clock;
use penstock_transport::Peer;
use penstock_transport::wire::Errno;

use crate::remains::owner;

/// A LIOP server as far as one peer may use it. The rest gets `EACCES`.
pub struct Permitted<'a, S> {
    pub server: &'a S,
    pub peer: &'a Peer,
}

/// What a request does with an object.
#[derive(Clone, Copy)]
enum Use {
    /// Learns its size, or where its holes are.
    Look,
    Read,
    /// Reads an encrypted file. So must its writers, to change part of a cell.
    ReadCells,
    /// Changes its bytes.
    Write,
    /// Any other change, such as to the attributes with which proxies fence one another.
    Manage,
}

impl<S: Server> Server for Permitted<'_, S> {
    async fn operate(&self, envelope: Envelope, operation: Operation) -> Result<Outcome, Refusal> {
        let (shown, wanted) = (self.shown(&envelope.capability)?, Use::of(&operation));
        require(allows(self.peer.rights(), shown, wanted, envelope.pool, &envelope.object))?;
        self.server.operate(envelope, operation).await
    }

    /// What the peer may not look at is left out.
    async fn list(&self, request: ListingRequest) -> Result<Listing, Refusal> {
        let (rights, pool) = (self.peer.rights(), request.pool);
        let shown = self.shown(&request.capability)?;
        let is_visible = |object: &_| allows(rights, shown, Use::Look, pool, object);
        require(
            rights.on_pool(pool.0).is_some() || serves_any(rights) || {
                [&request.from, &request.until]
                    .iter()
                    .all(|end| end.as_ref().is_some_and(is_visible))
            },
        )?;
        let mut listing = self.server.list(request).await?;
        listing.objects.retain(|(object, _)| is_visible(object));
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

impl<S> Permitted<'_, S> {
    fn shown(&self, signed: &[u8]) -> Result<Option<Capability>, Errno> {
        match self.peer.verify(signed) {
            Some(capability) if capability.has_expired(wall_clock()) => Err(Errno::EKEYEXPIRED),
            capability => Ok(capability),
        }
    }
}

impl Use {
    fn of(operation: &Operation) -> Self {
        // The OSD refuses it unless that is so.
        let is_encrypted = operation.guards.contains(&Guard::Encrypted);
        let compares = operation.guards.iter().any(|it| matches!(it, Guard::DataIs { .. }));
        let is_look = |query: &Query| matches!(query, Query::Stat | Query::Map { .. });
        let is_write = |it: &Mutation| {
            matches!(it, Mutation::Write { .. } | Mutation::Punch { .. })
                || is_encrypted && Tail::is_set_by(it)
        };
        match &operation.steps {
            Steps::Queries(queries) if queries.iter().all(is_look) && !compares => Self::Look,
            Steps::Queries(_) if is_encrypted => Self::ReadCells,
            Steps::Queries(_) => Self::Read,
            Steps::Mutations(_) if compares && !is_encrypted => Self::Manage,
            Steps::Mutations(mutations) if mutations.iter().all(is_write) => Self::Write,
            Steps::Mutations(_) => Self::Manage,
        }
    }
}

fn allows(
    rights: &Rights,
    shown: Option<Capability>,
    wanted: Use,
    pool: PoolId,
    object: &ObjectName,
) -> bool {
    if rights.grants().is_none() {
        return true;
    }
    let needed = Some(match wanted {
        Use::Look | Use::Read | Use::ReadCells => Access::Read,
        Use::Write | Use::Manage => Access::Write,
    });
    let Some(dataset) = owner(object) else { return rights.on_pool(pool.0) >= needed };
    match (rights.on_dataset(dataset.0), object, shown) {
        (Some(Access::Serve), ..) => true,
        (access, ObjectName::File(fid), Some(it)) if access >= needed => {
            (it.file, it.generation, it.pool) == (fid.file, fid.generation, pool.0)
                && match wanted {
                    Use::Look => true,
                    Use::Read => it.reads,
                    Use::ReadCells => it.reads || it.writes,
                    Use::Write => it.writes,
                    Use::Manage => false,
                }
        }
        _ => false,
    }
}

fn serves_any(rights: &Rights) -> bool {
    rights.grants().is_some_and(|it| it.datasets.values().any(|&access| access == Access::Serve))
}

fn require(is_allowed: bool) -> Result<(), Errno> {
    is_allowed.then_some(()).ok_or(Errno::EACCES)
}

#[cfg(test)]
mod tests {
    use penstock_auth::{Grants, Users};
    use penstock_liop::{Fid, Space};

    use super::*;

    const FILE: u64 = 1 << 48 | 7;

    /// With a capability to write and not to read, or the reverse.
    fn is_allowed(writes: bool, operation: &Operation) -> bool {
        let datasets = [(1, Access::Write)].into();
        let rights = Rights::User(Grants { pools: [].into(), datasets, users: Users::All });
        let (file, generation, reads) = (FILE, 0, !writes);
        let shown = Capability { file, generation, pool: 1, reads, writes, expires_s: 0 };
        let object = ObjectName::File(Fid { file, object: 0, generation });
        allows(&rights, Some(shown), Use::of(operation), PoolId(1), &object)
    }

    #[test]
    fn a_writer_may_see_bytes_and_set_the_tail_only_in_an_encrypted_file() {
        let compare = || Guard::DataIs { offset: 0, data: vec![1] };
        let read = Operation::query([Query::Read { offset: 0, len: 1 }]);
        let probe = Operation::query([Query::Stat]).only_if(compare());
        let merge = Operation::mutate([]).write(0, "a".into()).only_if(compare());
        let tail = Operation::mutate([Tail::at(1).mutation()]);
        for (operation, only_reads) in [(read, true), (probe, true), (merge, false), (tail, false)]
        {
            assert!(!is_allowed(true, &operation));
            let operation = operation.only_if(Guard::Encrypted);
            assert!(is_allowed(true, &operation));
            assert_eq!(is_allowed(false, &operation), only_reads);
        }
        let unfence = Mutation::Unset { space: Space::Attributes, key: b"fence".into() };
        assert!(!is_allowed(true, &Operation::mutate([unfence]).only_if(Guard::Encrypted)));
    }
}
