//! A cluster's configuration, as any editor may have saved it. One that is read can be founded.

use std::hint::black_box;

use penstock_cluster::{ClusterMap, Config, text};

use crate::Outcome;
use crate::rigs::maps;

const TEXTS: [&str; 4] = [
    maps::CONFIG,
    include_str!("../../../cluster-configs/infiniband.toml"),
    include_str!("../../../cluster-configs/laptop.toml"),
    include_str!("../../../cluster-configs/tcp-testbed.toml"),
];

pub fn seeds() -> Vec<Vec<u8>> {
    // Mutations would be wasted on the comments.
    let bare = TEXTS.map(|text| {
        String::from_iter(text.split_inclusive('\n').filter(|line| !line.starts_with('#')))
    });
    let wide = format!("\u{feff}{}", bare[2].replace('\n', "\r\n"));
    let wide = wide.encode_utf16().flat_map(u16::to_le_bytes).collect();
    bare.map(Vec::from).into_iter().chain([wide]).collect()
}

pub fn run(input: &[u8]) -> Outcome {
    let config = Config::parse(&text::decode(input)?)?;
    let mut map = ClusterMap::new([7; 16], &config);
    for pool in &config.pools {
        map.add_pool(pool).expect("the pools of a configuration can be placed");
    }
    maps::consult(&map);
    for osd in &config.osds {
        black_box((osd.shard_address(osd.shards - 1), osd.replication_address(osd.shards - 1)));
    }
    Ok(())
}
