//! The pointers that C passes. Each type here is a pointer to C, and is checked as far as one can be.
//!
//! Only C makes them, so holding one stands for the header's demand that it is null or valid.

use std::any::type_name;
use std::ffi::{CStr, OsStr, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{process, ptr, slice};

use crate::failure::{self, Failure};

#[repr(transparent)]
pub struct Handle<T>(*mut Owned<T>);

struct Owned<T> {
    process: u32,
    value: T,
}

impl<T: Sync> Handle<T> {
    /// Null if `make` fails.
    pub fn new(make: impl FnOnce() -> Result<T, Failure>) -> Self {
        let boxed = |value| Box::into_raw(Box::new(Owned { process: process::id(), value }));
        Self(failure::or(ptr::null_mut(), || make().map(boxed)))
    }

    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    pub fn get(&self) -> Result<&T, Failure> {
        let kind = || type_name::<T>().rsplit("::").next().unwrap_or_default().to_lowercase();
        // SAFETY: it is null, or came from `new` and has not been released.
        match unsafe { self.0.as_ref() } {
            None => Err(Failure::invalid(format_args!("the {} is NULL", kind()))),
            Some(owned) if owned.process == process::id() => Ok(&owned.value),
            Some(_) => {
                let cure = "connect again in the child";
                Err(Failure::new(
                    libc::ECHILD,
                    format_args!("the {} is from before a fork; {cure}", kind()),
                ))
            }
        }
    }

    pub fn release(self) -> Result<T, Failure> {
        self.get()?;
        // SAFETY: it came from `new`, and C uses it no more.
        Ok(unsafe { Box::from_raw(self.0) }.value)
    }
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Handle<T> {}

// SAFETY: it is a shared reference, in effect.
unsafe impl<T: Sync> Send for Handle<T> {}

#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    pub fn optional(&self) -> Option<&OsStr> {
        // SAFETY: it is null, or ends with a zero byte.
        (!self.0.is_null()).then(|| OsStr::from_bytes(unsafe { CStr::from_ptr(self.0) }.to_bytes()))
    }

    pub fn get(&self, what: &str) -> Result<&OsStr, Failure> {
        self.optional().ok_or_else(|| Failure::invalid(format_args!("the {what} is NULL")))
    }

    pub fn path(&self) -> Result<&Path, Failure> {
        self.get("path").map(Path::new)
    }
}

/// Its length is the argument that comes with it.
#[repr(transparent)]
pub struct Array<T>(*mut T);

impl<T> Array<T> {
    fn start(&self, count: usize) -> Result<*mut T, Failure> {
        match count {
            0 => Ok(ptr::dangling_mut()),
            _ if self.0.is_null() => Err(Failure::new(libc::EFAULT, "the memory is NULL")),
            _ if count > isize::MAX as usize / size_of::<T>() => {
                Err(Failure::invalid(format_args!("no memory is {count} long")))
            }
            _ => Ok(self.0),
        }
    }

    pub fn input(&self, count: usize) -> Result<&[T], Failure> {
        // SAFETY: C lends that many, and has filled them.
        Ok(unsafe { slice::from_raw_parts(self.start(count)?, count) })
    }

    pub fn output(&mut self, count: usize) -> Result<&mut [MaybeUninit<T>], Failure> {
        // SAFETY: C lends that many, to this call alone.
        Ok(unsafe { slice::from_raw_parts_mut(self.start(count)?.cast(), count) })
    }
}

impl Array<u8> {
    pub fn room(&mut self, bytes: usize) -> Result<&mut [u8], Failure> {
        // SAFETY: as for `output`. The bytes are only written.
        Ok(unsafe { slice::from_raw_parts_mut(self.start(bytes)?, bytes) })
    }
}
