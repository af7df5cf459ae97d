//! One file for each target, with its `seeds` and its `run`.

use crate::Target;

mod capability;
mod config;
mod crush;
mod greeting;
mod handshake;
mod increment;
mod index;
mod ior;
mod journal;
mod key_file;
mod liop;
mod liop_reply;
mod log;
mod map;
mod monitor;
mod nodes;
mod orders;
mod p9p;
mod p9p_reply;
mod plain_9p;
mod rdma;
mod replication;
mod seal;
mod superblock;
mod tcp;
mod ticket;
mod words;

macro_rules! targets {
    ($($name:ident)*) => {
        &[$(Target { name: stringify!($name), seeds: $name::seeds, run: $name::run }),*]
    };
}

pub const TARGETS: &[Target] = targets! {
    liop liop_reply p9p p9p_reply plain_9p tcp rdma
    handshake greeting seal ticket capability key_file
    map increment orders monitor replication journal
    superblock log index
    crush config ior nodes words
};
