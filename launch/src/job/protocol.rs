//! What the supervisor and the agents say to each other.
//!
//! Every agent hears every order, as a line of JSON. Reports are JSON too, cut into pieces that name
//! their node: `srun` merges the nodes' output, and keeps only short lines whole.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::plan::{Role, Task};
use super::{Progress, Transfer};

const MARK: &str = "penstock-agent";
/// With the mark and a node's name, under the 1,024 bytes of one of Slurm's messages.
const PIECE_BYTES: usize = 800;
const MAX_LINE_BYTES: usize = 1 << 20;
const MAX_REPORT_BYTES: usize = 64 << 10;

/// Tells an order's answers from late ones to earlier orders. An agent's survey answers number 0.
pub(super) type Serial = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Order {
    /// Start the node's tasks of this role. A daemon counts once it boots after the map's `epoch`.
    Start {
        role: Role,
        epoch: u64,
        limit: Duration,
    },
    /// Each of the `nodes` mounts for the stage-out.
    MountForStaging {
        nodes: Vec<String>,
        limit: Duration,
    },
    /// Each of the `nodes` copies a part.
    Copy {
        transfer: Transfer,
        nodes: Vec<String>,
    },
    /// Check and complete what the parts have copied.
    FinishCopy {
        transfer: Transfer,
        node: String,
    },
    /// Leave the data on the drives, whatever happens.
    Keep,
    /// Unlink the data. Daemons go on using it, and it goes with them however they end.
    Discard,
    Unmount {
        flush_limit: Duration,
    },
    /// Go on for this long after a SIGTERM.
    Hold(Duration),
    /// That SIGTERM was a warning, and the job goes on.
    Reprieve,
    Quit,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Report {
    Answer(Serial, Result<Answer, String>),
    Progress(Serial, Progress),
    /// The agent is still at its copy.
    Busy,
    Died(Task, String),
    /// The agent has had a SIGTERM. Unless it is told to hold, it clears its node.
    Terminated,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Answer {
    Done,
    Surveyed(Facts),
    /// The daemons serve, in a map of this epoch.
    Serving(u64),
}

/// What an agent finds on its node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Facts {
    /// Equal for nodes that are one machine, as those of a test cluster are.
    pub machine: String,
    /// With `machine`, equal for nodes that share their addresses, or their mounts.
    pub network_namespace: u64,
    pub mount_namespace: u64,
    /// That of the interface that was asked for, or else of the usual one.
    pub address: Option<IpAddr>,
    pub rdma_addresses: Vec<IpAddr>,
    /// All but those of loopback, each with the first address of its subnet.
    pub subnets: BTreeMap<IpAddr, IpAddr>,
    /// One that is held for a monitor, or a dataset's proxy.
    pub port: u16,
    /// The physical cores that the daemons may use.
    pub cores: usize,
    /// The job's processors on this node, as its scheduler counts them.
    pub cpus: usize,
    pub memory_bytes: u64,
    pub drives: Vec<Drive>,
    /// Whether the scratch data of an earlier run is there.
    pub has_data: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Drive {
    /// With `machine`, equal for folders that share their free space.
    pub device: u64,
    pub free_bytes: u64,
    pub is_in_memory: bool,
}

/// A value as one line, with its end.
pub(super) fn line(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("paths were checked to be UTF-8") + "\n"
}

/// The lines of a stream until it ends or fails. An overlong one comes in parts.
pub(super) fn lines(stream: impl Read) -> impl Iterator<Item = String> {
    let mut reader = BufReader::new(stream);
    std::iter::from_fn(move || {
        let mut bytes = Vec::new();
        (&mut reader).take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut bytes).ok()?;
        let text = String::from_utf8_lossy(&bytes);
        (!bytes.is_empty()).then(|| text.trim_end_matches(['\n', '\r']).into())
    })
}

impl Report {
    pub fn pieces(&self, node: &str) -> Vec<String> {
        let (whole, mut pieces) = (line(self), Vec::new());
        let mut rest = whole.trim_end();
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(rest.floor_char_boundary(PIECE_BYTES));
            let sequel = if rest.is_empty() { "." } else { "+" };
            pieces.push(format!("{MARK} {node} {sequel} {piece}\n"));
        }
        pieces
    }
}

/// Puts the pieces of each node's reports together again.
pub(super) struct Assembly(BTreeMap<String, String>);

pub(super) enum Heard {
    Report(String, Report),
    Piece,
    /// Something that a launcher or a login script has printed.
    Noise,
}

impl Assembly {
    pub fn of(nodes: &[String]) -> Self {
        Self(nodes.iter().map(|node| (node.clone(), String::new())).collect())
    }

    pub fn take(&mut self, line: &str) -> Heard {
        let words: Vec<_> = line[line.find(MARK).unwrap_or(0)..].splitn(4, ' ').collect();
        let [MARK, node, sequel, piece] = words[..] else { return Heard::Noise };
        let Some(text) = self.0.get_mut(node) else { return Heard::Noise };
        text.push_str(piece);
        if sequel == "+" && text.len() < MAX_REPORT_BYTES {
            return Heard::Piece;
        }
        serde_json::from_str(&std::mem::take(text))
            .map_or(Heard::Noise, |report| Heard::Report(node.into(), report))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_reports_survive_being_interleaved() {
        let nodes = ["a".to_owned(), "b".to_owned()];
        let text = |node: &str| format!("{node} \"é\n ").repeat(500);
        let [a, b] =
            nodes.each_ref().map(|node| Report::Died(Task::Mount, text(node)).pieces(node));
        let stream: String = a.iter().zip(&b).map(|(a, b)| format!("{a}motd\nno end{b}")).collect();
        let (mut assembly, mut reports) = (Assembly::of(&nodes), 0);
        for line in lines(stream.as_bytes()) {
            assert!(line.len() < 1024);
            if let Heard::Report(node, Report::Died(_, found)) = assembly.take(&line) {
                assert_eq!(found, text(&node));
                reports += 1;
            }
        }
        assert_eq!(reports, 2);
    }
}
