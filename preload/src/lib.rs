//! `libpenstock_preload.so`: reads and writes on a Penstock mount, without the trip through FUSE.
//!
//! Every descriptor stays a real one on the mount, and any call may go through the kernel at any
//! time and be right. The library only offers two faster ways, while the mount allows them:
//!
//! - Writes are put in a *lane*, memory that is shared with the mount, which sends them on.
//! - Reads and long writes go *straight* to the OSDs, by a client in this process. Such a write is
//!   durable before it returns.
//!
//! So the process never holds the only copy of a byte, and can end in any way. It keeps no offsets,
//! sizes or flags, which are the kernel's, and no descriptors. The program's threads allocate
//! nothing here but to start the client, since they may be in a signal handler.

mod asynchrony;
mod call;
mod courier;
mod descriptor;
mod heat;
mod hooks;
mod next;
mod process;
mod reading;
mod settings;
mod slot;
mod writing;

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        hooks::find_next();
        settings::load();
    }
    on_load
};
