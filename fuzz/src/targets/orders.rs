//! An administrator's orders, one in each part. Whichever are obeyed, the map stays sound.

use penstock_cluster::{ClusterMap, Order};
use penstock_runtime::Shard;

use crate::Outcome;
use crate::input::{decode, encode, join, parts};
use crate::rigs::maps::{self, SAMPLE};

pub fn seeds() -> Vec<Vec<u8>> {
    let orders = maps::orders();
    [0..1, 1..5, 5..13, 13..orders.len()].map(|some| join(orders[some].iter().map(encode))).into()
}

pub fn run(input: &[u8]) -> Outcome {
    let (shard, mut map, mut outcome) = (Shard::simulated(0), SAMPLE.clone(), Ok(()));
    for part in parts(input) {
        outcome = outcome.and(shard.block_on(obey(&mut map, part)));
    }
    map.check_tries().expect("followers take the map");
    maps::consult(&map);
    map.crush.validate().expect("the CRUSH map is sound");
    maps::assert_increment_leads(&SAMPLE, &map);
    let fetched: ClusterMap = decode(&encode(&map)).expect("followers can read the map");
    for group in map.group_ids().step_by(5) {
        assert_eq!(fetched.holders(group), map.holders(group), "a follower looks elsewhere");
    }
    outcome
}

async fn obey(map: &mut ClusterMap, part: &[u8]) -> Outcome {
    let order: Order = decode(part)?;
    if maps::is_laborious(&order) {
        return Err(order.into());
    }
    let mut draft = map.clone();
    draft.epoch.0 += 1;
    draft.administer(&order).await.map_err(|refusal| format!("cannot {order}: {refusal}"))?;
    *map = draft;
    Ok(())
}
