//! IOR's command line.

use anyhow::{Context, Result};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::directive::{ABSENT, DIRECTIVES, Directive};
use super::report::Format;
use super::{Settings, script};
use crate::backend::{CONFIG_HELP, CONFIG_VARIABLE};

const LIST: &str = "list";

/// The tests that a command line asks for: its own, or those of its script.
pub fn read_tests(words: &[String]) -> Result<Vec<Settings>> {
    let command = command();
    let matches = command.clone().try_get_matches_from(words)?;
    let mut settings = Settings::default();
    settings.backend.config = matches.get_one("config").cloned();
    for (flag, value) in settings_in_order(&command, &matches) {
        let applied = match flag.get_id().as_str() {
            LIST => settings.apply(&value),
            key => settings.set(key, &value),
        };
        applied.with_context(|| match flag.get_short() {
            Some(letter) => format!("-{letter}"),
            None => format!("--{}", flag.get_long().unwrap_or_default()),
        })?;
    }
    let mut tests = match matches.get_one::<String>("script") {
        Some(path) => script::read(path, settings)?,
        None => vec![settings.to_test()?],
    };
    if matches.get_flag("json") {
        tests.iter_mut().for_each(|test| test.format = Format::Json);
    }
    Ok(tests)
}

/// The flags that change a setting, as they were typed, so that the last one wins.
fn settings_in_order<'a>(command: &'a Command, matches: &ArgMatches) -> Vec<(&'a Arg, String)> {
    let mut given = Vec::new();
    for flag in command.get_arguments() {
        let id = flag.get_id().as_str();
        let values = match flag.get_action() {
            ArgAction::Count if matches.value_source(id) == Some(ValueSource::CommandLine) => {
                vec![matches.get_count(id).to_string()]
            }
            ArgAction::Append => matches.get_many(id).into_iter().flatten().cloned().collect(),
            _ => continue,
        };
        let places = matches.indices_of(id).into_iter().flatten();
        given.extend(places.zip(values).map(|(place, value)| (place, flag, value)));
    }
    given.sort_by_key(|&(place, ..)| place);
    given.into_iter().map(|(_, flag, value)| (flag, value)).collect()
}

fn command() -> Command {
    let mut keys = String::from("Keys for -O and scripts, besides those in parentheses above:\n");
    for Directive { key, value_name, help, .. } in DIRECTIVES.iter().filter(|d| d.flag.is_empty()) {
        keys += &format!("  {:<33} {help}\n", format!("{key}={value_name}"));
    }
    // Known only so that the refusal can say why.
    let absent = ABSENT.iter().filter_map(|&(key, letter)| {
        let flag = Arg::new(key).short(letter?).hide(true);
        Some(flag.action(ArgAction::Append).num_args(0..=1).default_missing_value("1"))
    });
    Command::new("penstock-ior")
        .version(env!("CARGO_PKG_VERSION"))
        .about("Measure and verify parallel I/O with IOR's flags, under mpirun or srun")
        .override_usage("penstock-ior [OPTIONS]\n       penstock-ior mdtest [OPTIONS]")
        .args(DIRECTIVES.iter().filter(|directive| !directive.flag.is_empty()).map(flag))
        .args(absent)
        .mut_arg("dataPacketType", |flag| flag.alias("dataPacketType"))
        .args([
            Arg::new(LIST)
                .short('O')
                .value_name("KEY=VALUE,...")
                .action(ArgAction::Append)
                .help("Set by key"),
            Arg::new("script").short('f').value_name("FILE").help("Run the tests of an IOR script"),
            Arg::new("config")
                .long("config")
                .value_name("FILE")
                .env(CONFIG_VARIABLE)
                .help(CONFIG_HELP),
            Arg::new("json").long("json").action(ArgAction::SetTrue).help("Report in IOR's JSON"),
        ])
        .after_help(keys)
}

fn flag(directive: &Directive) -> Arg {
    let flag = Arg::new(directive.key).help(format!("{} ({})", directive.help, directive.key));
    let flag = match directive.flag.parse::<char>() {
        Ok(letter) => flag.short(letter),
        Err(_) => flag.long(directive.flag),
    };
    match directive.value_name {
        "" => flag.action(ArgAction::Count),
        name => flag.action(ArgAction::Append).value_name(name).allow_negative_numbers(true),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pattern::{Pattern, Signature};

    fn parse(line: &str) -> Result<Settings> {
        let line = format!("penstock-ior -a posix {line}");
        let words: Vec<_> = line.split_whitespace().map(String::from).collect();
        Ok(read_tests(&words)?.remove(0))
    }

    #[test]
    fn a_test_that_names_no_phase_writes_and_reads() {
        let phases = |line| parse(line).map(|test| (test.write, test.read)).unwrap();
        assert_eq!(["", "-w", "-r"].map(phases), [(true, true), (true, false), (false, true)]);
        assert_eq!(phases("-R -G 1"), (false, false));
    }

    #[test]
    fn the_last_of_flag_and_directive_wins() {
        assert_eq!(parse("-b 2m -O blockSize=4m").unwrap().block_bytes, 4 << 20);
        assert_eq!(parse("-O blockSize=4m -b 2m").unwrap().block_bytes, 2 << 20);
        assert!(!parse("-k -O keepfile=0").unwrap().keep);
        assert!(parse("-O keepfile=0 -k").unwrap().keep);
    }

    #[test]
    fn the_spellings_in_peoples_command_lines_are_read() {
        let test = parse("-vvFe -t=4K -b8k -G -12 --dataPacketType=timestamp -o a,b#c").unwrap();
        assert_eq!((test.verbosity, test.file_per_process, test.fsync), (2, true, true));
        assert_eq!((test.transfer_bytes, test.block_bytes), (4096, 8192));
        assert_eq!((test.signature, test.pattern), (Some(Signature(-12)), Pattern::Timestamp));
        assert_eq!(test.test_file, "a,b#c");
    }

    #[test]
    fn what_cannot_work_is_refused_with_the_reason() {
        for (line, reason) in [
            ("-t 0", "multiple of 8"),
            ("-t 12 -b 24", "multiple of 8"),
            ("-t 4m", "multiple of the transfer size"),
            ("-t 1t -b 1t", "too much for one transfer"),
            ("-b 1,5g", "-b: \"1,5g\" is not a size"),
            ("-s 0", "(-s) must be at least 1"),
            ("-i 0", "(-i) must be at least 1"),
            ("-D -1", "-D: \"-1\" is not a whole number"),
            ("-r -R", "pass the -G"),
            ("-W -G 0", "pass the -G"),
            ("-z -t 1m", "make -b larger than -t"),
            ("-zz", "overlapping"),
            ("-a MPIIO", "choose POSIX or PENSTOCK"),
            ("-a PENSTOCK --config=", "needs a cluster"),
            ("-a PENSTOCK --config=c --posix.odirect", "no O_DIRECT"),
            ("-Z", "-Z: penstock-ior lacks"),
            ("-O stoneWallingWearOut=1", "set one with -D"),
            ("-O fsinc=1", "-O: fsinc: unknown key; did you mean fsync?"),
        ] {
            let message = format!("{:#}", parse(line).unwrap_err());
            assert!(message.contains(reason), "{line}: {message}");
        }
    }
}
