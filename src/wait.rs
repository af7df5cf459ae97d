//! Commands that take time: `--wait` and `--timeout`, and saying what holds one up.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, anyhow};
use penstock_cluster::parse_seconds;
use penstock_runtime::timeout;

/// After this the user is told what is being waited for.
const SILENT_WAIT: Duration = Duration::from_secs(3);

/// Awaits `work`, and calls `explain` if it is slow.
pub async fn explaining<T>(work: impl Future<Output = T>, explain: impl FnOnce()) -> T {
    let mut work = pin!(work);
    if let Ok(outcome) = timeout(SILENT_WAIT, &mut work).await {
        return outcome;
    }
    explain();
    work.await
}

/// Awaits the monitors' answer to an order.
pub async fn for_monitors<T>(answer: impl Future<Output = T>) -> T {
    let explain = || {
        tracing::warn!("waiting for the monitors to agree; a majority of them must be running");
    };
    explaining(answer, explain).await
}

#[derive(clap::Args)]
pub struct Wait {
    #[arg(long)]
    pub wait: bool,
    /// Fail after waiting this long [default: no limit]
    #[arg(long, value_name = "SECONDS", requires = "wait", value_parser = parse_seconds)]
    timeout: Option<u64>,
}

impl Wait {
    /// Awaits `goal` if the flags ask for that. `shortfall` says what is so when time runs out.
    pub async fn until(
        &self,
        shortfall: &str,
        goal: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        match self.timeout {
            _ if !self.wait => Ok(()),
            None => goal.await,
            Some(seconds) => timeout(Duration::from_secs(seconds), goal)
                .await
                .map_err(|_| anyhow!("{shortfall} after {seconds} s"))?,
        }
    }
}
