//! What the checks find, and how it is printed.

use std::fmt::{self, Display};
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Check;
use crate::output;

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// There was nothing to try.
    Skipped,
    Ok,
    /// Penstock works, but more slowly than it could.
    Warning,
    /// Some part of Penstock will not work.
    Failed,
}

impl Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Skipped => "skipped",
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Failed => "FAILED",
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub subject: String,
    pub verdict: Verdict,
    pub detail: String,
    /// Every warning and failure has one.
    pub cure: Option<String>,
}

impl Finding {
    pub fn ok(subject: impl Display, detail: impl Display) -> Self {
        Self {
            subject: subject.to_string(),
            verdict: Verdict::Ok,
            detail: detail.to_string(),
            cure: None,
        }
    }

    pub fn skipped(subject: impl Display, detail: impl Display) -> Self {
        Self { verdict: Verdict::Skipped, ..Self::ok(subject, detail) }
    }

    pub fn warning(subject: impl Display, detail: impl Display, cure: impl Display) -> Self {
        Self {
            verdict: Verdict::Warning,
            cure: Some(cure.to_string()),
            ..Self::ok(subject, detail)
        }
    }

    pub fn failed(subject: impl Display, detail: impl Display, cure: impl Display) -> Self {
        Self { verdict: Verdict::Failed, ..Self::warning(subject, detail, cure) }
    }

    pub fn unanswered(subject: impl Display, limit: Duration) -> Self {
        let cure = "look for a stuck device or mount in `dmesg`; on a busy node, raise --timeout";
        Self::failed(subject, format!("no answer within {} s", limit.as_secs()), cure)
    }
}

#[derive(Serialize)]
struct Row {
    check: Check,
    #[serde(flatten)]
    finding: Finding,
}

#[derive(Default)]
pub struct Report(Vec<Row>);

impl Report {
    pub fn add(&mut self, check: Check, findings: impl IntoIterator<Item = Finding>) {
        self.0.extend(findings.into_iter().map(|finding| Row { check, finding }));
    }

    pub fn has_failures(&self) -> bool {
        self.count(Verdict::Failed) > 0
    }

    pub fn print_json(&self) -> Result<()> {
        let worst = self.0.iter().map(|row| row.finding.verdict).fold(Verdict::Ok, Verdict::max);
        output::json(&json!({ "verdict": worst, "findings": self.0 }))
    }

    pub fn print(&self) -> Result<()> {
        for Row { check, finding: Finding { subject, verdict, detail, cure } } in &self.0 {
            output::line(format_args!("{verdict:8} {check:14} {subject}: {detail}"))?;
            if let Some(cure) = cure {
                output::line(format_args!("{:23} cure: {cure}", ""))?;
            }
        }
        let [ok, warned, failed] =
            [Verdict::Ok, Verdict::Warning, Verdict::Failed].map(|it| self.count(it));
        output::line("")?;
        output::line(format_args!("{ok} ok, {warned} with a warning, {failed} failed"))
    }

    fn count(&self, verdict: Verdict) -> usize {
        self.0.iter().filter(|row| row.finding.verdict == verdict).count()
    }
}
