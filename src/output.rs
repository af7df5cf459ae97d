//! What commands print. Unlike `println!`, none of it panics when the reader has gone, and no name
//! in it can begin a line or drive the terminal.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};
use penstock_cluster::shown;
use penstock_liop::ObjectName;
use serde_json::Value;

/// Prints the text as one line.
pub fn line(text: impl Display) -> Result<()> {
    verbatim(shown::line(text))
}

/// Prints the text and a line end, for a program to read: its maker has quoted what it holds. A
/// reader that wants no more, such as `head`, is no error.
pub fn verbatim(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// To standard error, and in one write, since the processes of a job share that.
pub fn complain(text: impl Display) {
    let _ = io::stderr().write_all(format!("penstock: {}\n", shown::message(text)).as_bytes());
}

pub fn json(value: &Value) -> Result<()> {
    verbatim(shown::json(format_args!("{value:#}")))
}

pub fn object_to_json(name: &ObjectName) -> Value {
    match name {
        ObjectName::Named(bytes) => bytes_to_json(bytes),
        ObjectName::File(_) => name.to_string().into(),
    }
}

pub fn path_to_json(path: &Path) -> Value {
    bytes_to_json(path.as_os_str().as_encoded_bytes())
}

/// A string, or an array of the bytes if they are not UTF-8.
fn bytes_to_json(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map_or_else(|_| bytes.into(), Value::from)
}

/// The items with spaces between them, or a dash for none.
pub fn words(items: impl IntoIterator<Item = impl Display>) -> String {
    let words = items.into_iter().map(|item| item.to_string());
    words.reduce(|all, word| all + " " + &word).unwrap_or("-".into())
}

/// Prints aligned columns.
pub fn table<const N: usize>(
    heads: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = rows.into_iter().map(|row| row.map(shown::line));
    let rows: Vec<_> = [heads.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        verbatim(cells.join("  ").trim_end())
    })
}
