//! The file layer, against a real monitor, OSD and proxy on one simulated shard.

mod appends;
mod encrypted;
mod locks;
mod model;
mod proar;
mod read_ahead;
mod wiretap;
mod world;
mod write_behind;
