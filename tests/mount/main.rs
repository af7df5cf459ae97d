//! The mount, through the kernel, on a real cluster. `a` and `b` are two mounts, as on two nodes.

mod c_api;
mod conformance;
mod data;
mod everyday;
mod faults;
#[path = "../harness/mod.rs"]
mod harness;
mod layouts;
mod libraries;
mod library;
mod life;
mod locks;
mod mapping;
mod mpi;
mod names;
mod permissions;
mod preload;
mod rig;
mod schemes;
mod sparse;
