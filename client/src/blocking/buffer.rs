//! Memory from the client's pinned pool, in the hands of a program.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use futures::channel::oneshot;
use penstock_runtime as runtime;

/// Memory that the network sends from as it is. [`Client::buffer`](super::Client::buffer) gives
/// one, and dropping it gives it back.
///
/// It starts on a page, and its address never changes.
#[derive(Debug)]
pub struct Buffer {
    memory: runtime::Buffer,
    len: usize,
}

impl Buffer {
    pub(super) fn new(memory: runtime::Buffer) -> Self {
        Self { len: memory.len(), memory }
    }

    /// The length that it was asked for with.
    pub fn capacity(&self) -> usize {
        self.memory.len()
    }

    /// Sets how much of it a request reads or writes. The bytes stay as they are.
    ///
    /// # Panics
    /// If `len` exceeds the capacity.
    pub fn set_len(&mut self, len: usize) {
        assert!(len <= self.capacity(), "a buffer of {} bytes cannot hold {len}", self.capacity());
        self.len = len;
    }

    /// The buffer comes back when the loan is dropped, wherever that happens.
    pub(super) fn lend(self) -> (Loan, impl Future<Output = Self> + Send) {
        let (lender, returned) = oneshot::channel();
        (Loan(Some((self, lender))), async { returned.await.expect("a loan is always returned") })
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[..self.len]
    }
}

/// `None` only while it is being dropped.
pub(super) struct Loan(Option<(Buffer, oneshot::Sender<Buffer>)>);

impl Loan {
    /// The loan ends with the last handle, and so not while the kernel or a NIC may be reading.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], |(buffer, _)| buffer)
    }
}

impl AsMut<[u8]> for Loan {
    fn as_mut(&mut self) -> &mut [u8] {
        self.0.as_mut().map_or(&mut [], |(buffer, _)| buffer)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some((buffer, lender)) = self.0.take() {
            let _ = lender.send(buffer);
        }
    }
}
