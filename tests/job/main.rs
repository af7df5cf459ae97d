//! `penstock job` under a real Slurm, as an ordinary user.

#[path = "../harness/mod.rs"]
mod harness;

mod configs;
mod endings;
mod modes;
mod nodes;
mod site;
mod staging;
mod starts;
