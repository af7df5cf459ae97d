//! Scenarios on a simulated cluster. The simulator's seeds cover what these do not foresee.

mod buffers;
mod detection;
mod drives;
mod erasure;
mod failover;
mod growth;
mod operations;
mod proar;
mod recovery;
mod rig;
mod scrub;
