//! Operations that must show the OSD a capability.

use futures::future::LocalBoxFuture;
use penstock_liop::{CallError, Refusal};
use penstock_transport::wire::Errno;

use super::Objects;

pub trait Capability {
    fn current(&self) -> Vec<u8>;

    /// An error is the operation's.
    fn renew(&self, expired: Vec<u8>) -> LocalBoxFuture<'_, Result<(), Errno>>;
}

impl Objects {
    /// Makes one attempt. If the capability has expired, it is renewed, and the attempt counts as
    /// one that did nothing.
    pub(super) async fn with_capability<T>(
        &self,
        attempt: impl AsyncFnOnce(Vec<u8>) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let shown = self.capability.as_ref().map(|it| it.current()).unwrap_or_default();
        match (attempt(shown.clone()).await, &self.capability) {
            (Err(CallError::Refused(Refusal::Failed(Errno::EKEYEXPIRED))), Some(capability)) => {
                let renewal = capability.renew(shown).await;
                Err(renewal.map_or_else(Refusal::Failed, |()| Refusal::Unavailable).into())
            }
            (outcome, _) => outcome,
        }
    }
}
