//! The conditions on which an operation goes ahead.

use bytes::Bytes;
use penstock_cluster::{ClusterMap, owner};
use penstock_liop::{Envelope, Guard, NO_KEY, ObjectName, Operation, Query, Steps};
use penstock_transport::wire::Errno;

use super::Group;
use super::term::Term;
use crate::engine::Engine;
use crate::failure::Failure;

impl Group {
    /// The caller holds the object's lock, and has passed [`check_encryption`].
    pub(super) async fn check_guards(
        &self,
        engine: &Engine,
        term: &Term,
        name: &ObjectName,
        guards: &[Guard],
    ) -> Result<(), Failure> {
        let object = self.object(engine, name);
        for guard in guards {
            let (holds, otherwise) = match guard {
                Guard::Exists => (object.stat().await?.is_some(), Errno::ENOENT),
                Guard::Absent => (object.stat().await?.is_none(), Errno::EEXIST),
                Guard::VersionIs(version) => (
                    object.stat().await?.is_some_and(|stat| stat.version == *version),
                    Errno::ECANCELED,
                ),
                Guard::ValueIs { space, key, value } => {
                    (object.get(*space, key).await? == *value, Errno::ECANCELED)
                }
                Guard::ValueAtMost { space, key, value } => (
                    object.get(*space, key).await?.is_none_or(|found| found <= *value),
                    Errno::ECANCELED,
                ),
                Guard::DataIs { offset, data } => {
                    let found = self.read_padded(engine, term, name, *offset, data.len() as u32);
                    (Box::pin(found).await? == *data, Errno::ECANCELED)
                }
                Guard::Encrypted => continue,
            };
            if !holds {
                return Err(otherwise.into());
            }
        }
        Ok(())
    }

    async fn read_padded(
        &self,
        engine: &Engine,
        term: &Term,
        name: &ObjectName,
        offset: u64,
        len: u32,
    ) -> Result<Bytes, Failure> {
        match self.shares(engine, term, name) {
            Some(shares) => shares.read_padded(offset, len).await,
            None => self.object(engine, name).read_padded(offset, len).await,
        }
    }
}

/// Keeps from an encrypted file's bytes whoever does not know it for one, and would store plaintext
/// or pass ciphertext on as the contents. It also keeps what [`Guard::Encrypted`] permits from any
/// other object.
pub fn check_encryption(
    map: &ClusterMap,
    envelope: &Envelope,
    operation: &Operation,
) -> Result<(), Failure> {
    let is_declared = operation.guards.contains(&Guard::Encrypted);
    let dataset = match &envelope.object {
        file @ ObjectName::File(_) => owner(file),
        ObjectName::Named(_) => None,
    };
    match dataset.map(|id| map.filesystem(id).map(|it| it.key.is_some())) {
        Some(Some(true)) if !is_declared && moves_data(&operation.steps) => Err(NO_KEY.into()),
        Some(Some(true)) => Ok(()),
        _ if !is_declared => Ok(()),
        // The dataset may be in the map that is on its way.
        Some(None) if envelope.epoch > map.epoch => Err(Failure::Inactive),
        Some(None) => Err(Errno::ENODEV.into()),
        Some(Some(false)) | None => Err(Errno::EACCES.into()),
    }
}

fn moves_data(steps: &Steps) -> bool {
    match steps {
        Steps::Queries(queries) => queries.iter().any(|it| matches!(it, Query::Read { .. })),
        Steps::Mutations(mutations) => mutations.iter().any(|it| it.data().is_some()),
    }
}
