//! The functions that this library stands in front of: libc's, or another preloaded library's.

use std::ffi::{c_char, c_void};
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

pub struct Next {
    /// It ends with a zero byte.
    name: &'static str,
    address: AtomicPtr<c_void>,
}

impl Next {
    pub const fn named(name: &'static str) -> Self {
        Self { name, address: AtomicPtr::new(ptr::null_mut()) }
    }

    pub fn is_found(&self) -> bool {
        !self.address.load(Relaxed).is_null()
    }

    /// Null if there is none. Only calls from before this library's constructor have to search.
    pub fn find(&self) -> *mut c_void {
        if !self.is_found() {
            // SAFETY: the name ends with a zero byte.
            let found =
                unsafe { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr().cast::<c_char>()) };
            self.address.store(found, Relaxed);
        }
        self.address.load(Relaxed)
    }
}
