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
    ($($name:ident: $test_cases:literal,)*) => {
        pub const TARGETS: &[Target] = &[$(Target {
            name: stringify!($name),
            seeds: $name::seeds,
            run: $name::run,
            test_cases: $test_cases,
        }),*];

        #[cfg(test)]
        mod survive_their_inputs {
            $(#[test]
            fn $name() {
                let mut targets = super::TARGETS.iter();
                crate::tests::check(targets.find(|it| it.name == stringify!($name)).unwrap());
            })*
        }
    };
}

// With the cases that the tests try, which take each target well under a second.
targets! {
    liop: 40,
    liop_reply: 1000,
    p9p: 30,
    p9p_reply: 2000,
    plain_9p: 20,
    handshake: 60,
    greeting: 60,
    seal: 1000,
    ticket: 200,
    capability: 1000,
    key_file: 200,
    tcp: 300,
    rdma: 2000,
    map: 300,
    increment: 300,
    orders: 60,
    monitor: 20,
    replication: 30,
    journal: 3,
    superblock: 50,
    log: 50,
    index: 50,
    crush: 200,
    config: 100,
    ior: 500,
    nodes: 300,
    words: 2000,
}
