//! A run of increments, one in each part, applied to a cluster map.

use penstock_cluster::Increment;

use crate::Outcome;
use crate::input::{decode, encode, join, parts};
use crate::rigs::maps::{self, SAMPLE};

pub fn seeds() -> Vec<Vec<u8>> {
    let history = maps::history();
    let steps = history.windows(2).take(7).map(|pair| encode(&pair[0].diff(&pair[1])));
    let leaps = history.iter().step_by(6).map(|later| encode(&SAMPLE.diff(later)));
    leaps.chain([join(steps)]).collect()
}

pub fn run(input: &[u8]) -> Outcome {
    let increments: Vec<Increment> = parts(input).map(decode).collect::<Outcome<_>>()?;
    let map = SAMPLE.apply_all(&increments)?;
    map.check_tries()?;
    maps::consult(&map);
    maps::assert_increment_leads(&SAMPLE, &map);
    Ok(())
}
