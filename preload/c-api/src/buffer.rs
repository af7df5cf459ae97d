//! Buffers. C keeps its handle while a request has the memory, and can then do no harm with it.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use penstock_client::{self as client, Client};

use crate::arguments::Handle;
use crate::failure::{self, Failure, status};

pub struct Buffer {
    address: usize,
    /// `None` while it is in a request.
    memory: Mutex<Option<client::Buffer>>,
}

impl Buffer {
    pub fn take(&self) -> Result<client::Buffer, Failure> {
        let busy = || Failure::new(libc::EBUSY, "the buffer is in a request; reap that first");
        self.lock().take().ok_or_else(busy)
    }

    pub fn put_back(&self, memory: client::Buffer) {
        *self.lock() = Some(memory);
    }

    fn lock(&self) -> MutexGuard<'_, Option<client::Buffer>> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[unsafe(no_mangle)]
extern "C" fn penstock_buffer_new(client: Handle<Client>, bytes: usize) -> Handle<Buffer> {
    Handle::new(|| {
        let mut memory = client.get()?.buffer(bytes).map_err(|_| {
            let cure = "free some, or raise `pool` under [client] in the configuration";
            Failure::new(
                libc::ENOMEM,
                format_args!("the pool has no buffer of {bytes} bytes; {cure}"),
            )
        })?;
        let address = memory.as_mut_ptr().expose_provenance();
        Ok(Buffer { address, memory: Mutex::new(Some(memory)) })
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_buffer_data(buffer: Handle<Buffer>) -> *mut c_void {
    failure::or(ptr::null_mut(), || Ok(ptr::with_exposed_provenance_mut(buffer.get()?.address)))
}

#[unsafe(no_mangle)]
extern "C" fn penstock_buffer_free(buffer: Handle<Buffer>) -> c_int {
    status(|| buffer.get()?.take().and_then(|_| buffer.release()).map(drop))
}
