//! The log, on standard error. An event is one line, whatever names it holds.

use std::fmt::Debug;
use std::io;

use penstock_cluster::shown;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, dispatcher};
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::fmt::format::{Writer, debug_fn};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Level {
    Off,
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

pub fn start(level: Level) {
    dispatcher::set_global_default(log(level, io::stderr)).expect("the log is started once");
}

fn log(level: Level, into: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) -> Dispatch {
    let filter = match level {
        Level::Off => LevelFilter::OFF,
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
        Level::Trace => LevelFilter::TRACE,
    };
    tracing_subscriber::fmt()
        .with_max_level(filter)
        .with_target(false)
        .with_writer(into)
        .log_internal_errors(false)
        .fmt_fields(debug_fn(write_field).delimited(" "))
        .into()
}

fn write_field(line: &mut Writer, field: &Field, value: &dyn Debug) -> std::fmt::Result {
    let value = shown::line(format_args!("{value:?}"));
    match field.name() {
        "message" => line.write_str(&value),
        name => write!(line, "{name}={value}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_forges_no_line_in_a_message_a_field_or_a_span() {
        let (file, name) = (tempfile::NamedTempFile::new().unwrap(), "a\nERROR \x1b[2J");
        dispatcher::with_default(&log(Level::Info, file.reopen().unwrap()), || {
            let _span = tracing::info_span!("request", %name).entered();
            tracing::warn!(%name, "no {name}");
        });
        let (text, name) = (std::fs::read_to_string(&file).unwrap(), r"a\nERROR \u{1b}[2J");
        let expected = format!("WARN request{{name={name}}}: no {name} name={name}\n");
        assert!(text.lines().count() == 1 && text.ends_with(&expected), "{text}");
    }
}
