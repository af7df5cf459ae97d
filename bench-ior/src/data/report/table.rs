//! The fields of a report laid out in IOR's columns, which people's scripts parse.

use penstock_cluster::shown;
use serde_json::Value;

use super::Direction;
use crate::backend::Capacity;

pub const CSV_HEADER: &str = "access,bw(MiB/s),IOPS,Latency,block(KiB),xfer(KiB),open(s),wr/rd(s),\
    close(s),total(s),numTasks,iter\n";

/// Title, rule, key and width of each figure in a row of results.
const RESULT_COLUMNS: [(&str, usize, &str, usize); 9] = [
    ("bw(MiB/s)", 9, "bwMiB", 10),
    ("IOPS", 4, "iops", 10),
    ("Latency(s)", 10, "latency", 11),
    ("block(KiB)", 10, "blockKiB", 10),
    ("xfer(KiB)", 9, "xferKiB", 10),
    ("open(s)", 8, "openTime", 10),
    ("wr/rd(s)", 8, "wrRdTime", 10),
    ("close(s)", 8, "closeTime", 10),
    ("total(s)", 8, "totalTime", 10),
];

/// Title, key, width and decimal places of each column after the first in the summary.
const SUMMARY_COLUMNS: [(&str, &str, usize, usize); 26] = [
    ("Max(MiB)", "bwMaxMIB", 10, 2),
    ("Min(MiB)", "bwMinMIB", 10, 2),
    ("Mean(MiB)", "bwMeanMIB", 10, 2),
    ("StdDev", "bwStdMIB", 10, 2),
    ("Max(OPs)", "OPsMax", 10, 2),
    ("Min(OPs)", "OPsMin", 10, 2),
    ("Mean(OPs)", "OPsMean", 10, 2),
    ("StdDev", "OPsSD", 10, 2),
    ("Mean(s)", "MeanTime", 10, 5),
    ("Stonewall(s)", "StoneWallTime", 10, 2),
    ("Stonewall(MiB)", "StoneWallbwMeanMIB", 13, 2),
    ("Test#", "TestID", 5, 0),
    ("#Tasks", "numTasks", 6, 0),
    ("tPN", "tasksPerNode", 3, 0),
    ("reps", "repetitions", 4, 0),
    ("fPP", "filePerProc", 3, 0),
    ("reord", "reorderTasks", 5, 0),
    ("reordoff", "taskPerNodeOffset", 8, 0),
    ("reordrand", "reorderTasksRandom", 9, 0),
    ("seed", "reorderTasksRandomSeed", 4, 0),
    ("segcnt", "segmentCount", 6, 0),
    ("blksiz", "blockSize", 8, 0),
    ("xsize", "transferSize", 8, 0),
    ("aggs(MiB)", "xsizeMiB", 9, 1),
    ("API", "API", 5, 0),
    ("RefNum", "ReferenceNumber", 6, 0),
];

pub fn header(header: &Value) -> String {
    let title = format!("IOR-{}: MPI Coordinated Test of Parallel I/O\n", crate::VERSION);
    title + &["Began", "Command line", "Machine"].map(|key| labelled(key, &header[key])).concat()
}

pub fn test(test: &Value, capacity: &Capacity) -> String {
    let mut text = ["TestID", "StartTime"].map(|key| labelled(key, &test[key])).concat();
    text += &capacity.describe(&cell(&test["Path"], 0));
    text += "\nOptions: \n";
    let options = test["Options"].as_object().into_iter().flatten();
    text.extend(options.map(|(key, value)| labelled(key, value)));
    let titles = RESULT_COLUMNS.map(|(title, _, _, width)| format!("{title:<width$} ")).concat();
    let rules = RESULT_COLUMNS.map(|(_, rule, _, width)| format!("{:<width$} ", "-".repeat(rule)));
    text + &format!("\nResults: \n\naccess    {titles}iter\n------    {}----\n", rules.concat())
}

pub fn row(row: &Value, iteration: u32) -> String {
    let figures = RESULT_COLUMNS.map(|(_, _, key, width)| match row[key].as_f64() {
        None => format!("{:<width$} ", "-"),
        Some(figure @ ..1.0) => format!("{figure:<width$.6} "),
        Some(figure @ ..3600.0) => format!("{figure:<width$.2} "),
        Some(figure) => format!("{figure:<width$.0} "),
    });
    format!("{:<10}{}{iteration:<4}\n", cell(&row["access"], 0), figures.concat())
}

pub fn csv_row(row: &Value, tasks: u32, iteration: u32) -> String {
    let figures = RESULT_COLUMNS.map(|(_, _, key, _)| cell(&row[key], 4)).join(",");
    format!("{},{figures},{tasks},{iteration}\n", cell(&row["access"], 0))
}

pub fn best(direction: Direction, mib_per_s: f64, mb_per_s: f64) -> String {
    let label = if direction == Direction::Write { "Max Write:" } else { "Max Read: " };
    format!("{label} {mib_per_s:.2} MiB/sec ({mb_per_s:.2} MB/sec)\n")
}

pub fn summary(summaries: &[Value], finished: &str) -> String {
    let titles = SUMMARY_COLUMNS.map(|(title, _, width, _)| format!(" {title:>width$}"));
    let mut text = format!("\nSummary of all tests:\nOperation{}\n", titles.concat());
    for summary in summaries {
        let cells = SUMMARY_COLUMNS
            .map(|(_, key, width, places)| format!(" {:>width$}", cell(&summary[key], places)));
        text += &format!("{:<9}{}\n", cell(&summary["operation"], 0), cells.concat());
    }
    text + &labelled("Finished", &finished.into())
}

fn labelled(key: &str, value: &Value) -> String {
    format!("{key:<20}: {}\n", cell(value, 0))
}

fn cell(value: &Value, places: usize) -> String {
    match (value, value.as_f64()) {
        (Value::Null, _) => "NA".into(),
        (Value::String(text), _) => shown::line(text),
        (_, Some(figure)) if value.is_f64() => format!("{figure:.places$}"),
        _ => value.to_string(),
    }
}
