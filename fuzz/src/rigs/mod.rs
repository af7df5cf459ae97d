//! What several targets run on.

pub mod disk;
pub mod keys;
pub mod maps;
pub mod proxies;
pub mod stage;
