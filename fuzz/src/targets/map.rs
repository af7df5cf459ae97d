//! A whole cluster map, as a follower fetches it from a monitor or an OSD.

use penstock_cluster::ClusterMap;

use crate::Outcome;
use crate::input::{decode, encode};
use crate::rigs::maps::{self, SAMPLE};

pub fn seeds() -> Vec<Vec<u8>> {
    maps::history().iter().step_by(6).map(encode).collect()
}

pub fn run(input: &[u8]) -> Outcome {
    let map: ClusterMap = decode(input)?;
    map.check_tries()?;
    maps::consult(&map);
    let mut earlier = SAMPLE.clone();
    (earlier.id, earlier.name, earlier.epoch) = (map.id, map.name.clone(), map.epoch);
    maps::assert_increment_leads(&earlier, &map);
    Ok(())
}
