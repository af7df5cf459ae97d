//! The hosts of an `mpirun` host file, reached as `mpirun` reaches them: through a remote shell.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use penstock_cluster::{nearest, text};

use super::Launch;
use super::node_list::{MAX_NODES, is_name};
use crate::Error;
use crate::job::{portable, quoted};

/// What Open MPI and MPICH let a line say of its host. It is all for `mpirun`, and none for a job.
const KEYS: &str = "slots cpu count max_slots max_cpu max_count slots_max cpu_max count_max user \
    username user_name port boards sockets sockets_per_board cores cores_per_socket ifhn binding";

pub(in crate::job) struct Hosts {
    pub names: Vec<String>,
    file: PathBuf,
    remote_shell: Vec<String>,
}

impl Hosts {
    pub fn read(file: &Path, remote_shell: &str) -> Result<Self, Error> {
        let text = text::read(file).map_err(Error::at("read the host file", file))?;
        let names = parse_file(file, &text)?;
        let remote_shell = shlex::split(remote_shell).filter(|words| !words.is_empty());
        let remote_shell = remote_shell.ok_or_else(|| {
            Error::Options("--rsh must be a command, such as \"ssh -p 2222\"".into())
        })?;
        Ok(Self { names, file: portable(file)?, remote_shell })
    }

    pub fn launch(&self, node: &str, words: &[OsString]) -> Launch {
        if ["localhost", "127.0.0.1", &own_name()].iter().any(|it| it.eq_ignore_ascii_case(node)) {
            return launch_here(node, words);
        }
        let words: Vec<_> = words.iter().map(quoted).collect();
        let mut command = Command::new(&self.remote_shell[0]);
        command.args(&self.remote_shell[1..]).arg(node);
        command.arg(format!("exec {} --node {node}", words.join(" ")));
        Launch { command, nodes: vec![node.into()] }
    }

    /// Those that name these hosts again.
    pub fn flags(&self) -> String {
        let shell: Vec<_> = self.remote_shell.iter().map(quoted).collect();
        format!("--hostfile {} --rsh {}", quoted(&self.file), quoted(shell.join(" ")))
    }
}

pub(super) fn launch_here(node: &str, words: &[OsString]) -> Launch {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).args(["--node", node]);
    Launch { command, nodes: vec![node.into()] }
}

/// This machine's, without its domain.
pub(super) fn own_name() -> String {
    let full = rustix::system::uname().nodename().to_string_lossy().into_owned();
    full.split('.').next().filter(|name| is_name(name)).unwrap_or("localhost").into()
}

/// Reads the text of a host file.
pub fn parse(text: &str) -> Result<Vec<String>, Error> {
    parse_file(Path::new("hosts"), text)
}

/// Takes Open MPI's `host slots=4`, MPICH's `host:4`, and a host named once for each slot.
fn parse_file(file: &Path, text: &str) -> Result<Vec<String>, Error> {
    let refuse = |cause: String| Err(Error::Options(format!("{}{cause}", file.display())));
    let mut names = Vec::<String>::new();
    for (number, line) in (1..).zip(text.lines()) {
        match host_of(line.split('#').next().unwrap_or_default()) {
            Err(cause) => return refuse(format!(":{number}: {cause}")),
            Ok(Some(name)) if !names.iter().any(|known| known.eq_ignore_ascii_case(&name)) => {
                names.push(name)
            }
            Ok(_) => {}
        }
        if names.len() > MAX_NODES {
            return refuse(format!(" names over {MAX_NODES} hosts, too many for one job"));
        }
    }
    if names.is_empty() {
        refuse(" names no host; write one on each line".into())
    } else {
        Ok(names)
    }
}

fn host_of(line: &str) -> Result<Option<String>, String> {
    const CURE: &str = "write one host on each line, as in \"node1 slots=4\"";
    let line = Vec::from_iter(line.split('=').map(str::trim)).join("=");
    let mut words = line.split_whitespace();
    let Some(word) = words.next() else { return Ok(None) };
    let name = match word.split_once(':') {
        Some((name, slots)) if slots.starts_with(|it: char| it.is_ascii_digit()) => name,
        _ => word,
    };
    if !is_name(name) || word.matches(':').count() > 2 {
        return Err(format!("{word:?} is not a host's name or IPv4 address; {CURE}"));
    }
    for word in words.filter(|word| word.parse::<u32>().is_err()) {
        let (key, _) = word.split_once('=').ok_or(format!("{word:?} follows {name}; {CURE}"))?;
        if !KEYS.split(' ').any(|known| known.eq_ignore_ascii_case(&key.replace('-', "_"))) {
            return Err(match nearest(key, KEYS.split(' ')) {
                Some(nearest) => format!("unknown key {key:?}; did you mean {nearest}?"),
                None => format!("unknown key {key:?}; {CURE}"),
            });
        }
    }
    Ok(Some(name.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_forms_of_open_mpi_and_mpich_are_read() {
        let text = "# ours\n a slots=4 max_slots=8\n\nb:2 # two\na\n\t10.0.0.1\nc.example:4:ifhn=c";
        assert_eq!(parse(text).unwrap(), ["a", "b", "10.0.0.1", "c.example"]);
    }

    #[test]
    fn case_and_spacing_make_no_other_host() {
        assert_eq!(parse("a\u{a0}Slots = 4\tmax-slots=8 \nA\nb 4").unwrap(), ["a", "b"]);
    }

    #[test]
    fn a_bad_line_is_named() {
        let refusal = |text: &str| parse(text).unwrap_err().to_string();
        for line in ["-oProxyCommand=x", "slots=4", "2001:db8::1", "b,c", "b c", "b slots=2 c"] {
            assert!(refusal(&format!("a\n{line}")).starts_with("hosts:2: "), "{line}");
        }
        assert_eq!(refusal("a slot=4"), "hosts:1: unknown key \"slot\"; did you mean slots?");
        assert!(refusal("# nothing\n").contains("no host"));
    }
}
