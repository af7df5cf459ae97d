//! Connecting, and names.

use std::env;
use std::ffi::c_int;
use std::path::PathBuf;

use libc::mode_t;
use nix::sys::signal::{SigSet, SigmaskHow};
use penstock_client::{Client, Config};

use crate::arguments::{Handle, Text};
use crate::failure::{self, Failure, status};

#[unsafe(no_mangle)]
extern "C" fn penstock_connect(config: Text, filesystem: Text) -> Handle<Client> {
    Handle::new(|| {
        let named = || env::var_os("PENSTOCK_CONFIG").filter(|file| !file.is_empty());
        let file = config.optional().map(Into::into).or_else(named).map(PathBuf::from);
        let cure = "there is no configuration; pass its path, or set PENSTOCK_CONFIG";
        let config = Config::load(&file.ok_or_else(|| Failure::invalid(cure))?);
        let config = config.map_err(Failure::invalid)?;
        // The client's thread inherits the mask, and so takes none of the program's signals.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
        let client = match filesystem.optional() {
            Some(name) => Client::connect_to(&config, &name.to_string_lossy()),
            None => Client::connect(&config),
        };
        let _ = mask.map(|mask| mask.thread_set_mask());
        client.map_err(Failure::doing("connect"))
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_disconnect(client: Handle<Client>) {
    drop(client.release());
}

#[unsafe(no_mangle)]
extern "C" fn penstock_copied_bytes(client: Handle<Client>) -> i64 {
    failure::or(-1, || Ok(client.get()?.copied_bytes().map_err(Failure::doing("count"))? as i64))
}

#[unsafe(no_mangle)]
extern "C" fn penstock_mkdir(client: Handle<Client>, path: Text, mode: mode_t) -> c_int {
    status(|| {
        let path = path.path()?;
        client.get()?.mkdir(path, mode & 0o7777).map_err(Failure::doing(format!("make {path:?}")))
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_rmdir(client: Handle<Client>, path: Text) -> c_int {
    status(|| {
        let path = path.path()?;
        client.get()?.rmdir(path).map_err(Failure::doing(format!("remove {path:?}")))
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_unlink(client: Handle<Client>, path: Text) -> c_int {
    status(|| {
        let path = path.path()?;
        client.get()?.unlink(path).map_err(Failure::doing(format!("remove {path:?}")))
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_rename(client: Handle<Client>, from: Text, to: Text) -> c_int {
    status(|| {
        let (from, to) = (from.path()?, to.path()?);
        client.get()?.rename(from, to).map_err(Failure::doing(format!("rename {from:?} to {to:?}")))
    })
}
