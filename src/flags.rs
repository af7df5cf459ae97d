//! What holds for the flags and variables of every command.

use std::env;

use clap::error::{ContextKind, ContextValue};
use clap::{Arg, Command, Parser};
use penstock_cluster::shown;

/// Exits if the command line is wrong, or asks for help.
pub fn parse<Cli: Parser>() -> Cli {
    let matches = lenient(Cli::command()).try_get_matches();
    let cli = matches.and_then(|matches| Cli::from_arg_matches(&matches));
    cli.unwrap_or_else(|error| escaped(error).exit())
}

fn lenient(command: Command) -> Command {
    command.mut_args(in_any_case).mut_args(without_empty_variable).mut_subcommands(lenient)
}

fn in_any_case(flag: Arg) -> Arg {
    let takes_values = flag.get_action().takes_values();
    flag.ignore_case(takes_values)
}

/// `NAME=` is how people unset a variable for one command.
fn without_empty_variable(flag: Arg) -> Arg {
    match flag.get_env().and_then(env::var_os) {
        Some(value) if value.is_empty() => flag.env(None),
        _ => flag,
    }
}

/// Clap repeats what was typed as it is.
fn escaped(mut error: clap::Error) -> clap::Error {
    for kind in [ContextKind::InvalidArg, ContextKind::InvalidValue, ContextKind::InvalidSubcommand]
    {
        if let Some(ContextValue::String(typed)) = error.get(kind)
            && let safe = shown::line(typed)
            && safe != *typed
        {
            error.insert(kind, ContextValue::String(safe));
            error.remove(ContextKind::Suggested);
        }
    }
    error
}
