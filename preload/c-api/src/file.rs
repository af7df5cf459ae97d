//! Files.

use std::ffi::c_int;

use libc::{O_ACCMODE, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY, mode_t};
use penstock_client::{Client, File, OpenOptions};

use crate::arguments::{Array, Handle, Text};
use crate::failure::{self, Failure, status};

#[unsafe(no_mangle)]
extern "C" fn penstock_open(
    client: Handle<Client>,
    path: Text,
    flags: c_int,
    mode: mode_t,
) -> Handle<File> {
    Handle::new(|| {
        let (path, options) = (path.path()?, options(flags, mode & 0o7777)?);
        client.get()?.open(path, options).map_err(Failure::doing(format!("open {path:?}")))
    })
}

/// A flag that would be ignored is refused.
fn options(flags: c_int, permissions: u32) -> Result<OpenOptions, Failure> {
    let cure =
        "pass O_RDONLY, O_WRONLY or O_RDWR, with O_CREAT, O_CREAT | O_EXCL, or O_TRUNC to write";
    let refusal =
        || Failure::invalid(format_args!("cannot open with the flags {flags:#o}; {cure}"));
    let options = match (flags & O_ACCMODE, flags & O_TRUNC) {
        (O_RDONLY, 0) => OpenOptions::read_only(),
        (O_WRONLY, _) => OpenOptions::write_only(),
        (O_RDWR, _) => OpenOptions::read_write(),
        _ => return Err(refusal()),
    };
    let options = if flags & O_TRUNC == 0 { options } else { options.truncate() };
    match flags & !(O_ACCMODE | O_TRUNC) {
        0 => Ok(options),
        O_CREAT => Ok(options.create(permissions)),
        rest if rest == O_CREAT | O_EXCL => Ok(options.create_new(permissions)),
        _ => Err(refusal()),
    }
}

#[unsafe(no_mangle)]
extern "C" fn penstock_read(
    file: Handle<File>,
    mut data: Array<u8>,
    bytes: usize,
    offset: u64,
) -> isize {
    failure::or(-1, || {
        let read = file.get()?.read_at(data.room(bytes)?, offset);
        Ok(read.map_err(Failure::doing("read the file"))? as isize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_write(
    file: Handle<File>,
    data: Array<u8>,
    bytes: usize,
    offset: u64,
) -> c_int {
    status(|| {
        file.get()?.write_at(data.input(bytes)?, offset).map_err(Failure::doing("write the file"))
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_size(file: Handle<File>) -> i64 {
    failure::or(-1, || {
        Ok(file.get()?.stat().map_err(Failure::doing("measure the file"))?.size as i64)
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_truncate(file: Handle<File>, size: u64) -> c_int {
    status(|| file.get()?.set_size(size).map_err(Failure::doing("truncate the file")))
}

#[unsafe(no_mangle)]
extern "C" fn penstock_sync(file: Handle<File>) -> c_int {
    status(|| file.get()?.sync().map_err(Failure::doing("sync the file")))
}

#[unsafe(no_mangle)]
extern "C" fn penstock_close(file: Handle<File>) -> c_int {
    status(|| file.release()?.close().map_err(Failure::doing("close the file")))
}
