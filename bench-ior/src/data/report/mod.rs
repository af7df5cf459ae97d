//! IOR's three forms of output. Tables and CSV appear row by row; JSON comes whole at the end.

mod fields;
mod table;

use std::fs::File;
use std::io::{self, Write};
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use borsh::{BorshDeserialize, BorshSerialize};
use penstock_cluster::shown;
use serde_json::{Value, json};

pub use fields::Setup;

use super::Settings;
use super::measurement::{MIB, Measurement};
use crate::backend::Capacity;

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Format {
    Table,
    Json,
    Csv,
}

impl FromStr for Format {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        Ok(match name.to_ascii_lowercase().as_str() {
            "default" => Self::Table,
            "json" => Self::Json,
            "csv" => Self::Csv,
            _ => bail!("there is no format {name:?}; choose default, JSON or CSV"),
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Write,
    Read,
}

impl Direction {
    fn name(self) -> &'static str {
        match self {
            Self::Write => "write",
            Self::Read => "read",
        }
    }
}

/// On every rank but the leader no test is ever begun, and results are dropped.
pub struct Report {
    format: Format,
    output: Box<dyn Write>,
    header: Value,
    current: Option<Running>,
    tests: Vec<Value>,
    summaries: Vec<Value>,
}

struct Running {
    setup: Setup,
    description: Value,
    rows: Vec<Value>,
    measurements: Vec<(Direction, Measurement)>,
}

impl Report {
    pub fn discarded() -> Self {
        Self::new(Format::Table, Box::new(io::sink()))
    }

    fn new(format: Format, output: Box<dyn Write>) -> Self {
        let header = fields::header();
        Self { format, output, header, current: None, tests: Vec::new(), summaries: Vec::new() }
    }

    pub fn begin(settings: &Settings) -> Result<Self> {
        let output: Box<dyn Write> = match &settings.report_file {
            Some(path) => Box::new(
                File::create(path)
                    .with_context(|| format!("cannot create the summaryFile {path}"))?,
            ),
            None => Box::new(io::stdout()),
        };
        let mut report = Self::new(settings.format, output);
        report.print(Format::Table, &table::header(&report.header))?;
        report.print(Format::Csv, table::CSV_HEADER)?;
        Ok(report)
    }

    pub fn begin_test(&mut self, setup: Setup, capacity: &Capacity) -> Result<()> {
        let description = setup.describe(capacity);
        self.print(Format::Table, &table::test(&description, capacity))?;
        self.current =
            Some(Running { setup, description, rows: Vec::new(), measurements: Vec::new() });
        Ok(())
    }

    pub fn row(
        &mut self,
        direction: Direction,
        iteration: u32,
        measured: Measurement,
    ) -> Result<()> {
        let Some(test) = &mut self.current else {
            return Ok(());
        };
        let row = test.setup.row(direction, &measured);
        let csv = table::csv_row(&row, test.setup.tasks, iteration);
        test.measurements.push((direction, measured));
        test.rows.push(row.clone());
        self.print(Format::Table, &table::row(&row, iteration))?;
        self.print(Format::Csv, &csv)
    }

    pub fn removal(&mut self, iteration: u32, seconds: f64) -> Result<()> {
        let Some(test) = self.current.as_mut().filter(|test| test.setup.is_verbose()) else {
            return Ok(());
        };
        let row = json!({ "access": "remove", "totalTime": seconds });
        test.rows.push(row.clone());
        self.print(Format::Table, &table::row(&row, iteration))
    }

    pub fn end_test(&mut self) -> Result<()> {
        let Some(Running { setup, mut description, rows, measurements }) = self.current.take()
        else {
            return Ok(());
        };
        description["Results"] = rows.into();
        for direction in [Direction::Write, Direction::Read] {
            let of_direction = measurements.iter().filter(|(other, _)| *other == direction);
            let iterations: Vec<_> = of_direction.map(|&(_, measured)| measured).collect();
            let Some(summary) = setup.summary(direction, &iterations) else {
                continue;
            };
            if setup.is_verbose() {
                let mib = iterations.iter().map(Measurement::mib_per_s).fold(0.0, f64::max);
                let mb = mib * MIB / 1e6;
                description["max"][format!("{}MiB", direction.name())] = mib.into();
                description["max"][format!("{}MB", direction.name())] = mb.into();
                self.print(Format::Table, &table::best(direction, mib, mb))?;
            }
            self.summaries.push(summary);
        }
        self.tests.push(description);
        Ok(())
    }

    /// A test that failed keeps the rows it has, but gets no summary.
    pub fn end(mut self, failure: Option<&anyhow::Error>) -> Result<()> {
        if let Some(Running { mut description, rows, .. }) = self.current.take() {
            description["Results"] = rows.into();
            self.tests.push(description);
        }
        let finished = fields::now();
        if !self.summaries.is_empty() {
            self.print(Format::Table, &table::summary(&self.summaries, &finished))?;
        }
        let mut document = self.header.take();
        document["tests"] = std::mem::take(&mut self.tests).into();
        document["summary"] = std::mem::take(&mut self.summaries).into();
        document["Finished"] = finished.into();
        if let Some(failure) = failure {
            document["Error"] = format!("{failure:#}").into();
        }
        self.print(Format::Json, &shown::json(format_args!("{document:#}\n")))
    }

    /// Prints `text` if it belongs to the format in use.
    fn print(&mut self, format: Format, text: &str) -> Result<()> {
        if format == self.format {
            self.output.write_all(text.as_bytes()).context("cannot write the report")?;
        }
        Ok(())
    }
}
