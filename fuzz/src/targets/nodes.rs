//! A list of nodes as Slurm writes it, or a host file. What either gives reads the same as both.

use penstock_cluster::text;
use penstock_launch::job::{expand_node_list, parse_hosts};

use crate::Outcome;

pub fn seeds() -> Vec<Vec<u8>> {
    ["n[01-04,7],gpu1", "r[1-2]n[8-10] a", "a slots=4 # first\r\nb:2\n10.0.0.1\n"]
        .map(Vec::from)
        .into()
}

pub fn run(input: &[u8]) -> Outcome {
    let text = text::decode(input)?;
    let readings = [expand_node_list(&text), parse_hosts(&text)];
    for names in readings.iter().flatten() {
        assert_eq!(expand_node_list(&names.join(",")).ok().as_ref(), Some(names));
        assert_eq!(parse_hosts(&names.join("\n")).ok().as_ref(), Some(names));
    }
    let [list, hosts] = readings;
    Ok(list.or(hosts).map(drop)?)
}
