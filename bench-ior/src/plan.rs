//! What the command line asks for.

use anyhow::{Result, anyhow, bail};
use borsh::{BorshDeserialize, BorshSerialize};
use penstock_cluster::shown;

use crate::{data, metadata};

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Plan {
    /// The help or the version was asked for, and has been printed.
    Nothing,
    Data(Vec<data::Settings>),
    Metadata(metadata::Flags),
}

impl Plan {
    pub fn from_command_line() -> Result<Self> {
        let words = std::env::args_os()
            .map(|word| word.into_string().map_err(|word| anyhow!("{word:?} is not UTF-8")))
            .collect::<Result<Vec<_>>>()?;
        let plan = match words.get(1).map(String::as_str) {
            Some("mdtest") => metadata::Flags::read(&words[1..]).map(Self::Metadata),
            _ => data::read_tests(&words).map(Self::Data),
        };
        plan.or_else(|error| {
            let answer = error.downcast::<clap::Error>()?;
            if answer.use_stderr() {
                bail!("{}", answer.to_string().trim_start_matches("error: ").trim_end());
            }
            answer.print()?;
            Ok(Self::Nothing)
        })
    }
}

/// For a report's header, as a shell would take it again.
pub fn command_line() -> String {
    Vec::from_iter(std::env::args_os().map(|word| shown::word(word.as_encoded_bytes()))).join(" ")
}
