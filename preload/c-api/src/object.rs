//! Objects.

use std::ffi::c_int;
use std::os::unix::ffi::OsStrExt;

use penstock_client::{Client, Object};

use crate::arguments::{Array, Handle, Text};
use crate::failure::{self, Failure, status};

#[unsafe(no_mangle)]
extern "C" fn penstock_object_open(
    client: Handle<Client>,
    pool: Text,
    name: Text,
) -> Handle<Object> {
    Handle::new(|| {
        let (pool, name) = (pool.get("pool")?.to_string_lossy(), name.get("name")?);
        let object = client.get()?.object(&pool, name.as_bytes());
        object.map_err(Failure::doing(format!("open the object {name:?}")))
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_object_read(
    object: Handle<Object>,
    mut data: Array<u8>,
    bytes: usize,
    offset: u64,
) -> isize {
    failure::or(-1, || {
        let read = object.get()?.read_at(data.room(bytes)?, offset);
        Ok(read.map_err(Failure::doing("read the object"))? as isize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_object_write(
    object: Handle<Object>,
    data: Array<u8>,
    bytes: usize,
    offset: u64,
) -> c_int {
    status(|| {
        object
            .get()?
            .write_at(data.input(bytes)?, offset)
            .map_err(Failure::doing("write the object"))
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_object_size(object: Handle<Object>) -> i64 {
    failure::or(-1, || {
        Ok(object.get()?.size().map_err(Failure::doing("measure the object"))? as i64)
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_object_remove(object: Handle<Object>) -> c_int {
    status(|| object.get()?.remove().map_err(Failure::doing("remove the object")))
}

#[unsafe(no_mangle)]
extern "C" fn penstock_object_close(object: Handle<Object>) {
    drop(object.release());
}
