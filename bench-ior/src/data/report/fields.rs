//! What a report says, under the keys of IOR's JSON. Keys for what this program lacks hold the
//! value that IOR gives them when that is off.

use serde_json::{Value, json};

use super::Direction;
use crate::backend::Capacity;
use crate::data::Settings;
use crate::data::measurement::Measurement;
use crate::job::Job;
use crate::pattern::Pattern;
use crate::statistics::Statistics;

/// A test, and the ranks that run it.
pub struct Setup {
    id: usize,
    test: Settings,
    pub(super) tasks: u32,
    nodes: usize,
    tasks_per_node: usize,
}

/// A JSON object. `json!` would pass the compiler's recursion limit on the longer ones.
macro_rules! object {
    ($($key:literal: $value:expr),* $(,)?) => {
        Value::from_iter([$(($key, Value::from($value))),*])
    };
}

impl Setup {
    pub fn new(id: usize, test: &Settings, job: &Job) -> Self {
        let tasks_per_node = job.tasks_on_first_node();
        Self { id, test: test.clone(), tasks: job.tasks(), nodes: job.nodes(), tasks_per_node }
    }

    pub(super) fn is_verbose(&self) -> bool {
        self.test.verbosity > 0
    }

    pub(super) fn describe(&self, capacity: &Capacity) -> Value {
        let [size, used, inodes, used_inodes] = capacity.figures();
        object! {
            "TestID": self.id,
            "StartTime": now(),
            "Path": self.test.path(0, 0),
            "Capacity": size,
            "Used Capacity": used,
            "Inodes": inodes,
            "Used Inodes": used_inodes,
            "Parameters": self.parameters(),
            "Options": self.options(),
        }
    }

    fn parameters(&self) -> Value {
        let test = &self.test;
        // IOR's numbers and letters, odd as the letters are; it has none for the last.
        let (pattern_number, pattern_letter) = match test.pattern {
            Pattern::Timestamp => (0, "g"),
            Pattern::Offset => (1, "t"),
            Pattern::Unique => (4, "u"),
        };
        let (system, host) = machine();
        object! {
            "testID": self.id,
            "refnum": test.reference,
            "api": test.backend.name(),
            "platform": format!("{host}({system})"),
            "testFileName": test.test_file.as_str(),
            "deadlineForStonewall": test.deadline_s,
            "stoneWallingWearOut": u8::from(test.wear_out),
            "maxTimeDuration": test.max_minutes,
            "outlierThreshold": 0,
            "options": "(null)",
            "dryRun": 0,
            "nodes": self.nodes,
            "memoryPerTask": 0,
            "memoryPerNode": 0,
            "tasksPerNode": self.tasks_per_node,
            "repetitions": test.iterations,
            "multiFile": u8::from(test.file_per_iteration),
            "interTestDelay": test.delay_s,
            "fsync": u8::from(test.fsync),
            "fsyncperwrite": u8::from(test.fsync_per_write),
            "useExistingTestFile": u8::from(test.use_existing),
            "uniqueDir": 0,
            "singleXferAttempt": 0,
            "readFile": u8::from(test.read),
            "writeFile": u8::from(test.write),
            "filePerProc": u8::from(test.file_per_process),
            "reorderTasks": u8::from(test.reorder),
            "reorderTasksRandom": 0,
            "reorderTasksRandomSeed": 0,
            "randomOffset": u8::from(test.shuffle),
            "checkWrite": u8::from(test.check_write),
            "checkRead": u8::from(test.check_read),
            "dataPacketType": pattern_number,
            "keepFile": u8::from(test.keep),
            "keepFileWithError": u8::from(test.keep_damaged),
            "warningAsErrors": 0,
            "verbose": test.verbosity,
            "data packet type": pattern_letter,
            "setTimeStampSignature/incompressibleSeed": test.signature.map_or(0, |given| given.0),
            "collective": 0,
            "segmentCount": test.segments,
            "transferSize": test.transfer_bytes,
            "blockSize": test.block_bytes,
        }
    }

    fn options(&self) -> Value {
        let test = &self.test;
        let cluster = test.backend.cluster();
        let mut options = object! {
            "api": test.backend.name(),
            "apiVersion": cluster.map_or("", |_| env!("CARGO_PKG_VERSION")),
            "cluster": cluster,
            "test filename": test.test_file.as_str(),
            "access": if test.file_per_process { "file-per-process" } else { "single-shared-file" },
            "type": "independent",
            "segments": test.segments,
            "ordering in a file": if test.shuffle { "random" } else { "sequential" },
            "ordering inter file": if test.reorder { "constant task offset" } else { "no tasks offsets" },
            "task offset": test.reorder.then_some(test.reorder_nodes),
            "nodes": self.nodes,
            "tasks": self.tasks,
            "clients per node": self.tasks_per_node,
            "memoryBuffer": "CPU",
            "dataAccess": "CPU",
            "GPUDirect": "0",
            "repetitions": test.iterations,
            "xfersize": size(test.transfer_bytes),
            "blocksize": size(test.block_bytes),
            "aggregate filesize": size(test.block_bytes * test.segments * u64::from(self.tasks)),
            "verbose": self.is_verbose().then_some(test.verbosity),
            "stonewallingTime": (test.deadline_s > 0).then_some(test.deadline_s),
            "stoneWallingWearOut": (test.deadline_s > 0).then_some(u8::from(test.wear_out)),
        };
        drop_nulls(&mut options);
        options
    }

    pub(super) fn row(&self, direction: Direction, measured: &Measurement) -> Value {
        object! {
            "access": direction.name(),
            "bwMiB": measured.mib_per_s(),
            "blockKiB": self.test.block_bytes as f64 / 1024.0,
            "xferKiB": self.test.transfer_bytes as f64 / 1024.0,
            "iops": measured.iops(),
            "latency": measured.latency_s,
            "openTime": measured.open_s,
            "wrRdTime": measured.transfer_s,
            "closeTime": measured.close_s,
            "totalTime": measured.total_s,
        }
    }

    pub(super) fn summary(
        &self,
        direction: Direction,
        iterations: &[Measurement],
    ) -> Option<Value> {
        let test = &self.test;
        let first = iterations.first()?;
        let over = |figure: fn(&Measurement) -> f64| Statistics::of(iterations.iter().map(figure));
        let bandwidth = over(Measurement::mib_per_s);
        let operations = over(|measured| measured.transfers / measured.total_s);
        let wall_s = over(|measured| measured.wall_s).mean;
        let wall_mib = over(|measured| measured.mib_per_rank_at_wall).mean;
        let mut summary = object! {
            "operation": direction.name(),
            "API": test.backend.name(),
            "TestID": self.id,
            "ReferenceNumber": test.reference,
            "segmentCount": test.segments,
            "blockSize": test.block_bytes,
            "transferSize": test.transfer_bytes,
            "numTasks": self.tasks,
            "tasksPerNode": self.tasks_per_node,
            "repetitions": iterations.len(),
            "filePerProc": u8::from(test.file_per_process),
            "reorderTasks": u8::from(test.reorder),
            "taskPerNodeOffset": test.reorder_nodes,
            "reorderTasksRandom": 0,
            "reorderTasksRandomSeed": 0,
            "bwMaxMIB": bandwidth.max,
            "bwMinMIB": bandwidth.min,
            "bwMeanMIB": bandwidth.mean,
            "bwStdMIB": bandwidth.population_deviation(),
            "OPsMax": operations.max,
            "OPsMin": operations.min,
            "OPsMean": operations.mean,
            "OPsSD": operations.population_deviation(),
            "MeanTime": over(|measured| measured.total_s).mean,
            "StoneWallTime": test.wear_out.then_some(wall_s),
            "StoneWallbwMeanMIB": test.wear_out.then_some(wall_mib / wall_s),
            "xsizeMiB": first.mib,
        };
        drop_nulls(&mut summary);
        Some(summary)
    }
}

pub fn header() -> Value {
    let (system, host) = machine();
    json!({
        "Version": crate::VERSION,
        "Began": now(),
        "Command line": crate::plan::command_line(),
        "Machine": format!("{system} {host}"),
    })
}

pub fn now() -> String {
    chrono::Local::now().format("%a %b %e %T %Y").to_string()
}

fn machine() -> (String, String) {
    let names = rustix::system::uname();
    (names.sysname().to_string_lossy().into(), names.nodename().to_string_lossy().into())
}

fn drop_nulls(object: &mut Value) {
    if let Value::Object(fields) = object {
        fields.retain(|_, value| !value.is_null());
    }
}

/// IOR's wording of a size, which has no KiB.
fn size(bytes: u64) -> String {
    let units = [(1 << 40, "TiB"), (1 << 30, "GiB"), (1 << 20, "MiB")];
    match units.into_iter().find(|&(unit, _)| bytes >= unit) {
        None => format!("{bytes} bytes"),
        Some((unit, name)) if bytes.is_multiple_of(unit) => format!("{} {name}", bytes / unit),
        Some((unit, name)) => format!("{:.2} {name}", bytes as f64 / unit as f64),
    }
}
