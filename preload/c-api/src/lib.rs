//! `libpenstock.so`: the blocking Rust API, for C. `include/penstock.h` documents each function,
//! and says what it demands of its pointers.

mod arguments;
mod buffer;
mod client;
mod failure;
mod file;
mod object;
mod queue;
