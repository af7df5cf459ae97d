//! The settings by name: one table serves the flags, `-O` and scripts.

use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use penstock_cluster::{nearest, parse_size};

use super::{Settings, quoting};
use crate::backend::API_HELP;
use crate::pattern::Signature;

pub struct Directive {
    pub key: &'static str,
    /// The letter or the long name of its flag; empty if it has none.
    pub flag: &'static str,
    /// What the help calls its value; empty for a switch.
    pub value_name: &'static str,
    pub help: &'static str,
    set: fn(&mut Settings, &str) -> Result<()>,
}

macro_rules! directives {
    ($($key:literal $flag:literal $value:literal: $($field:ident).+ = $parse:expr, $help:expr;)*) => {
        &[$(Directive {
            key: $key,
            flag: $flag,
            value_name: $value,
            help: $help,
            set: |settings, text| {
                settings.$($field).+ = $parse(text)?;
                Ok(())
            },
        }),*]
    };
}

pub const DIRECTIVES: &[Directive] = directives! {
    "api" "a" "API": backend.api = some, API_HELP;
    "testFile" "o" "PATH": test_file = String::from_str, "The file to use [default: testFile]";
    "blockSize" "b" "SIZE": block_bytes = parse_size,
        "A rank's contiguous bytes in each segment [default: 1m]";
    "transferSize" "t" "SIZE": transfer_bytes = parse_size,
        "Bytes in one read or write [default: 256k]";
    "segmentCount" "s" "N": segments = parse_size, "Blocks for each rank [default: 1]";
    "filePerProc" "F" "": file_per_process = switch, "Give each rank its own file";
    "writeFile" "w" "": write = switch, "Write [default: -w -r, if none of -w -r -W -R is given]";
    "readFile" "r" "": read = switch, "Read";
    "checkWrite" "W" "": check_write = switch, "Verify after writing, untimed";
    "checkRead" "R" "": check_read = switch, "Read, and verify within the timed read";
    "setTimeStampSignature" "G" "N": signature = signature,
        "Fix the data's signature, so that another run can verify it";
    "dataPacketType" "l" "PATTERN": pattern = str::parse,
        "offset, timestamp (IOR's default) or unique [default: offset]";
    "reorderTasksConstant" "C" "": reorder = switch, "Read what a rank of the next node wrote";
    "taskPerNodeOffset" "Q" "N": reorder_nodes = number, "Nodes that -C shifts by [default: 1]";
    "randomOffset" "z" "": shuffle = shuffle, "Shuffle the transfers within each segment";
    "random-offset-seed" "random-offset-seed" "N": shuffle_seed = number,
        "The seed of -z [default: 0]";
    "fsync" "e" "": fsync = switch, "Call fsync after the last write";
    "fsyncPerWrite" "Y" "": fsync_per_write = switch, "Call fsync after every write";
    "useO_DIRECT" "posix.odirect" "": backend.direct_io = switch, "Open with O_DIRECT";
    "intraTestBarriers" "g" "": barriers = switch, "Meet after opening and before closing";
    "keepFile" "k" "": keep = switch, "Leave the files in place";
    "keepFileWithError" "K" "": keep_damaged = switch, "Leave them if verification fails";
    "useExistingTestFile" "E" "": use_existing = switch, "Write over the files that are there";
    "repetitions" "i" "N": iterations = number, "Iterations [default: 1]";
    "multiFile" "m" "": file_per_iteration = switch, "Give each iteration its own files";
    "interTestDelay" "d" "SECONDS": delay_s = number, "Pause before each write and read phase";
    "maxTimeDuration" "T" "MINUTES": max_minutes = number, "Start no iteration after this long";
    "numTasks" "N" "N": tasks = tasks, "Use only the first N ranks";
    "deadlineForStonewalling" "D" "SECONDS": deadline_s = number,
        "Stop each write and read phase after this long";
    "refNum" "A" "N": reference = number, "A number to repeat in the summary";
    "verbose" "v" "": verbosity = number, "Report the signature, the best rates and removal";
    "stoneWallingWearOut" "" "0|1": wear_out = switch,
        "After -D, every rank catches up with the fastest";
    "stoneWallingWearOutIterations" "" "N": max_transfers = number,
        "Stop each rank after N transfers";
    "stoneWallingStatusFile" "" "FILE": status_file = some,
        "Carry that number from a run that writes to one that reads";
    "summaryFormat" "" "FORMAT": format = str::parse, "default, JSON or CSV";
    "summaryFile" "" "FILE": report_file = some, "Write the report there";
};

const SYNONYMS: [(&str, &str); 2] =
    [("reorderTasks", "reorderTasksConstant"), ("posix.odirect", "useO_DIRECT")];

/// IOR's settings that have no counterpart here, with their flags. A script may turn them off.
pub const ABSENT: &[(&str, Option<char>)] = &[
    ("collective", Some('c')),
    ("dualMount", Some('y')),
    ("interIODelay", None),
    ("memoryPerNode", Some('M')),
    ("memoryPerTask", None),
    ("minTimeDuration", None),
    ("outlierThreshold", Some('j')),
    ("reorderTasksRandom", Some('Z')),
    ("reorderTasksRandomSeed", Some('X')),
    ("savePerOpDataCSV", None),
    ("saveRankPerformanceDetailsCSV", None),
    ("singleXferAttempt", Some('x')),
    ("summaryAlways", None),
    ("uniqueDir", Some('u')),
    ("warningAsErrors", None),
];

impl Settings {
    /// Applies a list such as `blockSize=4m, fsync=1`.
    pub fn apply(&mut self, list: &str) -> Result<()> {
        for item in quoting::split(list, ',').map(str::trim).filter(|item| !item.is_empty()) {
            let (key, value) = item
                .split_once('=')
                .with_context(|| format!("{item:?} is not of the form key=value"))?;
            let key = key.trim();
            let applied = quoting::unquote(value.trim()).and_then(|value| self.set(key, value));
            applied.with_context(|| key.to_owned())?;
        }
        Ok(())
    }

    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let is_key = |name: &str| name.eq_ignore_ascii_case(key.trim_start_matches("--"));
        let synonym = SYNONYMS.iter().find(|(name, _)| is_key(name)).map(|&(_, usual)| usual);
        if let Some(found) = DIRECTIVES.iter().find(|d| is_key(d.key) || Some(d.key) == synonym) {
            ensure!(!value.is_empty(), "the value is missing");
            return (found.set)(self, value);
        }
        if ABSENT.iter().any(|(name, _)| is_key(name)) {
            ensure!(
                switch(value).is_ok_and(|is_on| !is_on),
                "penstock-ior lacks this option of IOR; leave it out"
            );
            return Ok(());
        }
        let keys = DIRECTIVES.iter().map(|directive| directive.key);
        match nearest(key, keys.chain(SYNONYMS.map(|(name, _)| name))) {
            Some(nearest) => bail!("unknown key; did you mean {nearest}?"),
            None => bail!("unknown key; penstock-ior --help lists the keys"),
        }
    }
}

fn some<T: FromStr>(text: &str) -> Result<Option<T>, T::Err> {
    text.parse().map(Some)
}

fn number<T: FromStr>(text: &str) -> Result<T> {
    text.parse().ok().with_context(|| format!("{text:?} is not a whole number, or is out of range"))
}

fn switch(text: &str) -> Result<bool> {
    Ok(match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => true,
        "false" | "no" | "off" => false,
        _ => number::<u32>(text).ok().with_context(|| format!("{text:?} is neither 0 nor 1"))? > 0,
    })
}

fn shuffle(text: &str) -> Result<bool> {
    ensure!(
        !text.parse().is_ok_and(|level: u32| level > 1),
        "penstock-ior lacks IOR's overlapping random offsets; use one -z, or randomOffset=1"
    );
    switch(text)
}

/// As in IOR, 0 stands for none.
fn signature(text: &str) -> Result<Option<Signature>> {
    Ok(some(text)?.filter(|&signature| signature != Signature(0)))
}

/// As in IOR, -1 stands for all.
fn tasks(text: &str) -> Result<Option<u32>> {
    if text == "-1" { Ok(None) } else { number(text).map(Some) }
}
