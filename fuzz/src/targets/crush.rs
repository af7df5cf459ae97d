//! A CRUSH map in Ceph's text. One that is read prints as itself, and its rules can be run.

use std::collections::BTreeSet;
use std::hint::black_box;

use penstock_crush::Map;

use crate::Outcome;
use crate::input::{decode, encode};
use crate::rigs::maps::SAMPLE;

const TEXTS: [&str; 5] = [
    include_str!("../../../crush/tests/sample.map"),
    include_str!("../../../crush/tests/fixtures/random-34.map"),
    include_str!("../../../crush/tests/fixtures/random-62.map"),
    include_str!("../../../crush/tests/fixtures/random-89.map"),
    include_str!("../../../crush/tests/fixtures/random-98.map"),
];
const WANTED: usize = 3;

pub fn seeds() -> Vec<Vec<u8>> {
    TEXTS.map(Vec::from).into_iter().chain([SAMPLE.crush.to_string().into()]).collect()
}

pub fn run(input: &[u8]) -> Outcome {
    let map = Map::parse(input)?;
    map.validate().expect("a map that was read is sound");
    assert_eq!(Map::parse(map.to_string().as_bytes()).as_ref(), Ok(&map));
    assert_eq!(decode::<Map>(&encode(&map)).ok().as_ref(), Some(&map));
    for &rule in map.rules.keys().take(4) {
        let devices = map.place(rule, input.len() as u32, WANTED);
        assert!(devices.len() <= WANTED && BTreeSet::from_iter(&devices).len() == devices.len());
        assert!(devices.iter().all(|device| map.devices.contains_key(device)));
        black_box((map.explain(rule, WANTED), map.domains(rule), map.fair_shares(rule, WANTED)));
    }
    // The monitors make this of a map that an administrator offers.
    let _ = SAMPLE.check_crush(&map);
    Ok(())
}
