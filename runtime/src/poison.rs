//! A switch for tests, which shows where a buffer's former contents would go.

use std::cell::Cell;

/// What fills a buffer when it is handed out, once [`poison_buffers`] has been called.
pub const POISON: [u8; 8] = *b"\xde\xadSTALE\xff";

thread_local! {
    static IS_ON: Cell<bool> = const { Cell::new(false) };
}

/// From now on, all the pages of each buffer that this thread allocates are full of [`POISON`].
pub fn poison_buffers() {
    IS_ON.set(true);
}

pub(crate) fn apply(pages: &mut [u8]) {
    if IS_ON.get() {
        pages.as_chunks_mut().0.fill(POISON);
    }
}
