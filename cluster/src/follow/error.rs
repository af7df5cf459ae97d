//! Why a request to the monitors came to nothing.

use penstock_liop::Epoch;
use penstock_transport::Endpoint;

use crate::protocol::Refusal;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MonitorError {
    /// No monitor answered. The address is that of one of them.
    #[error("no answer from the monitor ({cause}); check that it is running at {address}")]
    Unreachable { address: Endpoint, cause: String },
    #[error(
        "the monitors have no leader; check that more than half of them are running and can reach each other"
    )]
    NoLeader,
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(
        "the monitor at {address} serves the cluster {found:?}, not {expected:?}; check the name and the address in the configuration"
    )]
    OtherName { address: Endpoint, expected: String, found: String },
    #[error(
        "the answer from {0} is not one that a monitor of this version gives; check the address, and that all nodes run one version"
    )]
    Garbled(Endpoint),
    /// It and this process do not take each other's keys.
    #[error(transparent)]
    Key(penstock_transport::Error),
    #[error("no monitor within reach has a map of epoch {0}")]
    NoSuchEpoch(Epoch),
}

impl MonitorError {
    /// Whether whatever answered is no monitor of this cluster, or will not serve this process.
    pub(super) fn is_stranger(&self) -> bool {
        matches!(
            self,
            Self::Refused(Refusal::OtherCluster)
                | Self::OtherName { .. }
                | Self::Garbled(_)
                | Self::Key(_)
        )
    }
}
