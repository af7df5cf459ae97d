//! mdtest's table, and the same figures as JSON.

use penstock_cluster::shown;
use serde_json::{Value, json};

use super::Flags;
use super::operation::Operation;
use super::phase::Measurement;
use crate::backend::Capacity;
use crate::job::Job;
use crate::plan::command_line;
use crate::statistics::Statistics;

type Figure = fn(&Measurement) -> f64;

const RATE: Figure = |measured| measured.operations as f64 / measured.seconds;
const SECONDS: Figure = |measured| measured.seconds;

pub struct Report<'a> {
    job: &'a Job,
    flags: &'a Flags,
    measurements: Vec<Measurement>,
}

impl<'a> Report<'a> {
    pub fn new(job: &'a Job, flags: &'a Flags) -> Self {
        Self { job, flags, measurements: Vec::new() }
    }

    pub fn add(&mut self, measurement: Measurement) {
        self.measurements.push(measurement);
    }

    pub fn header(&self, capacity: &Capacity) -> String {
        let Self { job, flags, .. } = self;
        if flags.json {
            return String::new();
        }
        let (tasks, nodes) = (job.tasks(), job.nodes());
        let kinds = [(flags.files, "files"), (flags.directories, "directories")];
        let kinds: Vec<_> = kinds.iter().filter(|(on, _)| *on).map(|&(_, name)| name).collect();
        let mut text = format!("-- started at {} --\n\n", now());
        text += &format!(
            "mdtest-{} was launched with {tasks} total task(s) on {nodes} node(s)\n",
            crate::VERSION
        );
        text += &format!("Command line used: {}\n", command_line());
        text += &format!("{:<20}: {}\n", "api", flags.backend().name());
        text += &capacity.describe(&flags.directory);
        let items = flags.items.saturating_mul(tasks.into());
        text + &format!("{tasks} tasks, {items} {}\n", kinds.join("/"))
    }

    pub fn results(&self) -> String {
        if self.flags.json {
            return shown::json(format_args!("{:#}\n", self.json()));
        }
        let mut text = self.table("rate (in ops/sec)", RATE);
        if self.flags.print_times {
            text += &self.table("time", SECONDS);
        }
        text + &format!("-- finished at {} --\n", now())
    }

    fn table(&self, title: &str, figure: Figure) -> String {
        let mut text = format!("\nSUMMARY {title}: (of {} iterations)\n", self.flags.iterations);
        text +=
            "   Operation                     Max            Min           Mean        Std Dev\n";
        text +=
            "   ---------                     ---            ---           ----        -------\n";
        for operation in self.rows() {
            let figures = self.figures(operation, figure).map(|figure| format!(" {figure:14.3}"));
            text += &format!("   {:<22}{}\n", operation.name(), figures.concat());
        }
        text
    }

    fn json(&self) -> Value {
        let Self { job, flags, .. } = self;
        let spread = |operation, figure| {
            let [max, min, mean, deviation] = self.figures(operation, figure);
            json!({ "max": max, "min": min, "mean": mean, "stdDev": deviation })
        };
        let summary = self.rows().filter(|operation| operation.is_run(flags)).map(|operation| {
            json!({
                "operation": operation.name(),
                "operations": self.of(operation).next().map(|measured| measured.operations),
                "rate": spread(operation, RATE),
                "seconds": spread(operation, SECONDS),
            })
        });
        json!({
            "Version": crate::VERSION,
            "Command line": command_line(),
            "API": flags.backend().name(),
            "Path": flags.directory,
            "nodes": job.nodes(),
            "tasks": job.tasks(),
            "itemsPerTask": flags.items,
            "iterations": flags.iterations,
            "summary": summary.collect::<Value>(),
        })
    }

    /// The tree comes last.
    fn rows(&self) -> impl Iterator<Item = Operation> {
        let mut rows = Operation::IN_ORDER;
        rows.sort_by_key(|operation| operation.is_on_tree());
        rows.into_iter().filter(|operation| operation.is_listed(self.flags))
    }

    fn of(&self, operation: Operation) -> impl Iterator<Item = &Measurement> + Clone {
        self.measurements.iter().filter(move |measured| measured.operation == operation)
    }

    fn figures(&self, operation: Operation, figure: Figure) -> [f64; 4] {
        let spread = Statistics::of(self.of(operation).map(figure));
        [spread.max, spread.min, spread.mean, spread.sample_deviation()]
    }
}

fn now() -> String {
    chrono::Local::now().format("%m/%d/%Y %T").to_string()
}
